"""Which cluster merges next. In either order, empty clusters go first and then small ones."""

import heapq
from collections.abc import Iterator

import numpy as np

from jmcm.hierarchy.forest import Forest
from jmcm.hierarchy.judge import Judge

_TIER = 2000  # more than the range of a float's logarithm
_SWAY = 20  # so a rare group outlasts a ripple in a large one, though that is better separated

Merge = tuple[int, int]
"""The cluster that merges, and the link that it merges across."""


def tiers(sizes: np.ndarray, min_size: float) -> np.ndarray:
    """Return 0 for an empty cluster, 1 for a small one, and 2 for the rest."""
    return (sizes > 0) * (1 + (sizes >= min_size))


def by_loss(forest: Forest, min_size: float, judge: Judge | None = None) -> Iterator[Merge]:
    """Algorithm 1: the least significant joins the most significant at its highest saddle."""

    def rank(cluster: int) -> tuple:
        # Of equals, the lowest peak goes first, and then the last mode.
        tier = tiers(forest.size[cluster : cluster + 1], min_size)[0]
        return tier, forest.significance(cluster), forest.peak[cluster], -cluster

    ranks = {cluster: rank(cluster) for cluster in range(len(forest.size))}
    queue = sorted(ranks.values())
    while len(ranks) > 1:
        least = heapq.heappop(queue)
        if ranks.get(child := -least[-1]) != least:  # it has changed since it was queued
            continue
        links = forest.links(child)
        highest = np.sort(links[forest.level[links] == forest.level[links].max()])
        neighbours = forest.across(highest, child).tolist()
        parent = max(neighbours, key=ranks.__getitem__)
        link = highest[neighbours.index(parent)]
        if judge is not None:  # for the choice of k alone
            judge.assess(np.array([link]), forest.overlaps(child)[[parent]])
        yield child, link
        del ranks[child]
        ranks[parent] = rank(parent)
        heapq.heappush(queue, ranks[parent])


def by_separation(
    forest: Forest, min_size: float, judge: Judge | None = None, kept: np.ndarray | None = None
) -> Iterator[Merge]:
    """The two neighbours of least rank merge, the smaller into the larger.

    The rank is log(separation) + 20 min(P, ½), where P is the ``judge``'s probability that they are
    different groups. Large clusters that any of the nested ``kept`` cuts parts merge last, and
    the splits below those are ranked without regard to size, and so disturb them least.
    """
    ranks = np.full(len(forest.level), np.inf)

    def rank(links: np.ndarray, overlap: np.ndarray) -> None:
        first, second = sides = forest.sides[links].T
        scores = forest.separations(links, overlap)
        tier = tiers(forest.size[sides].min(axis=0), min_size)
        large = tier == 2
        if kept is not None:
            tier += large * np.sum(kept[:, first] != kept[:, second], axis=0)
            scores /= np.maximum(forest.counts(sides).min(axis=0), 1) ** 2
        scores = np.log(scores + 1e-300)
        if judge is not None:
            judge.assess(links, overlap)
            scores += _SWAY * np.minimum(judge.probability(links, has_groups=True), 0.5)
            scores += judge.lean(links)  # It must also order the splits that are beyond doubt.
        ranks[links] = _TIER * tier + scores

    links = np.flatnonzero(forest.is_link & (forest.sides[:, 0] != forest.sides[:, 1]))
    links = forest.highest(links)
    rank(links, forest.overlaps_across(links))
    for left in reversed(range(len(forest.size) - 1)):
        links = np.flatnonzero(ranks == ranks.min())
        link = links[forest.level[links].argmax()]
        parent = forest.sides[link].sum() - (child := forest.smaller(link))
        ranks[forest.links(child)] = np.inf
        yield child, link
        if left:
            ranks[links := forest.links(parent)] = np.inf
            links = forest.highest(links)
            rank(links, forest.overlaps(parent)[forest.across(links, parent)])


def along(forest: Forest, links: np.ndarray, judge: Judge | None) -> Iterator[Merge]:
    """The two sides of each of a tree's ``links`` merge in turn, the smaller into the larger."""
    for link in links.tolist():
        parent = forest.sides[link].sum() - (child := forest.smaller(link))
        if judge is not None:
            judge.assess(np.array([link]), forest.overlaps(child)[[parent]])
        yield child, link
