"""Which cluster merges next. In either order, empty clusters go first and then small ones."""

import heapq
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jmcm._types import record
from jmcm.hierarchy.forest import Forest
from jmcm.hierarchy.voids import Ripples

UNSEEN_ROWS = 3  # the "rule of three": the 95% bound on a count that was seen to be zero
_TIER = 2000  # more than the range of a float's logarithm

Merge = tuple[int, int]
"""The cluster that merges, and the link that it merges across."""


def tiers(sizes: np.ndarray, min_size: float) -> np.ndarray:
    """Return 0 for an empty cluster, 1 for a small one, and 2 for the rest."""
    return (sizes > 0) * (1 + (sizes >= min_size))


def by_loss(forest: Forest, min_size: float) -> Iterator[Merge]:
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
        yield child, highest[neighbours.index(parent)]
        del ranks[child]
        ranks[parent] = rank(parent)
        heapq.heappush(queue, ranks[parent])


def separation(
    first: np.ndarray, second: np.ndarray, prominence: np.ndarray, overlap: np.ndarray
) -> np.ndarray:
    """Return how clearly two clusters stand apart; sizes and overlap are in observations.

        n · log(1 + p²/2) / ((overlap + 3) / n),  n = n₁n₂ / (n₁ + n₂)

    The numerator is about the paper's loss for a peak p nats above the saddle, in the plane of
    the split: in many dimensions no row lies near a peak, so the loss itself can be zero. The
    logarithm stops a remote scrap from outranking a group. The denominator is the share of the
    rows that lie on the border, raised to the most that a count of none could hide.
    """
    size = first * second / np.maximum(first + second, 1e-300)
    return size**2 * np.log1p(np.minimum(prominence, 1e100) ** 2 / 2) / (overlap + UNSEEN_ROWS)


@record
class Kept:
    """Nested partitions of the modes, which a tree must have at its top."""

    cuts: Int[np.ndarray, "c m"]
    # If so, the splits below are ranked without regard to size, and so disturb the cuts least.
    lightly: bool = False


def by_separation(
    forest: Forest, min_size: float, kept: Kept | None = None, ripples: Ripples | None = None
) -> Iterator[Merge]:
    """The two neighbours that are least separated merge, the smaller into the larger.

    Large clusters that any ``kept`` cut parts merge last. Islands outrank any ``ripples``.
    """
    ranks = np.full(len(forest.level), np.inf)

    def rank(links: np.ndarray, overlap: np.ndarray) -> None:
        first, second = forest.sides[links].T
        peaks = np.minimum(forest.peak[first], forest.peak[second])
        prominence = np.maximum(peaks - forest.level[links], 0)
        counts = forest.counts(first), forest.counts(second)
        scores = separation(*counts, prominence, overlap / forest.observation_weight)
        if ripples is not None:
            smaller = np.where(forest.size[first] < forest.size[second], first, second)
            scores = ripples.lifted(scores, np.minimum(forest.void[smaller], prominence))
        tier = tiers(np.minimum(forest.size[first], forest.size[second]), min_size)
        if kept is not None:
            tier += (tier == 2) * np.sum(kept.cuts[:, first] != kept.cuts[:, second], axis=0)
            scores /= np.maximum(np.minimum(*counts), 1) ** 2 if kept.lightly else 1
        ranks[links] = _TIER * tier + np.log(scores + 1e-300)

    links = np.flatnonzero(forest.is_link & (forest.sides[:, 0] != forest.sides[:, 1]))
    rank(links, forest.first_overlaps(links))
    for _ in range(len(forest.size) - 1):
        links = np.flatnonzero(ranks == ranks.min())
        link = links[forest.level[links].argmax()]
        child, parent = sorted(
            forest.sides[link].tolist(), key=lambda c: (forest.size[c], forest.peak[c], -c)
        )
        ranks[forest.links(child)] = np.inf
        yield child, link
        links = forest.links(parent)
        rank(links, forest.overlaps(parent)[forest.across(links, parent)])
