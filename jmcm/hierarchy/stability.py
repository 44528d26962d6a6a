"""How well the trees of other starts hold a tree's clusters."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.sparse import coo_array

from jmcm._types import Weights
from jmcm.hierarchy.tree import MergeTree

Refits = Float[np.ndarray, "m starts nodes"]
"""The weight of each mode's rows in each node of the trees of other starts."""


def by_node(tree: MergeTree, values: np.ndarray) -> np.ndarray:
    """Extend the modes' values with their sum in each merge, in the order of the linkage."""
    sums = np.concatenate([values, values[1:]])
    for node, pair in enumerate(tree.linkage()[:, :2].astype(int), len(values)):
        sums[node] = sums[pair].sum(axis=0)
    return sums


def refits_of(trees: Sequence[MergeTree], modes: Sequence[np.ndarray], weights: Weights) -> Refits:
    """Count the first tree's modes in the others, given the mode of each row in each."""
    sizes = [len(tree.order) for tree in trees]
    refits = np.zeros((sizes[0], len(trees) - 1, 2 * max(sizes) - 1))
    for other in range(1, len(trees)):
        places = modes[other].astype(int), modes[0].astype(int)
        held = by_node(
            trees[other], coo_array((weights, places), (sizes[other], sizes[0])).toarray()
        )
        refits[:, other - 1, : len(held)] = held.T
    return refits


def found_again(held: Refits, node_sizes: np.ndarray) -> Float[np.ndarray, " m"]:
    """Return each cluster's Jaccard index with its best match, as a mean over the other starts.

    It is Hennig's (2007) measure, but a match may be any node of a tree.
    """
    sizes = held.max(axis=2, keepdims=True)  # the root holds all
    return (held / (sizes + node_sizes - held + 1e-300)).max(axis=2).mean(axis=1)


def agreement(tree: MergeTree, refits: Refits) -> Float[np.ndarray, " m-1"]:
    """Return, for each k from 2, the mean of ``found_again`` over the clusters of that cut."""
    if not refits.size:
        return np.full(len(tree.parent), np.nan)
    held, parts = by_node(tree, refits), tree.linkage()[::-1, :2].astype(int)

    def over_cuts(values: np.ndarray) -> np.ndarray:
        return values[-1] + np.cumsum(values[parts].sum(axis=1) - values[: len(refits) - 1 : -1])

    # A cluster too rare for the summary to show says nothing either way.
    shown = held.any(axis=(1, 2)).astype(float)
    return over_cuts(found_again(held, refits.sum(axis=0))) / over_cuts(shown)


def most_typical(
    trees: Sequence[MergeTree],
    modes: Sequence[np.ndarray],
    weights: Weights,
    ks: Sequence[int] | None = None,
) -> int:
    """Return the fit whose cuts the others reproduce best, given the mode of each row in each.

    A cut at k counts for 1/k, so that each doubling of k has the same say. If ``ks`` gives the k
    that each fit would choose, only those of the commonest can win.
    """
    most, totals = int(np.median([tree.n_large for tree in trees])), np.zeros(len(trees))
    for own, other in itertools.permutations(range(len(trees)), 2):
        refits = refits_of([trees[own], trees[other]], [modes[own], modes[other]], weights)
        shares = agreement(trees[own], refits)[: most - 1]
        totals[[own, other]] += np.sum(shares / np.arange(2, len(shares) + 2))
    votes = np.ones(len(trees)) if ks is None else np.equal.outer(ks, ks).sum(axis=1)
    return int(np.where(votes == votes.max(), totals, -np.inf).argmax())
