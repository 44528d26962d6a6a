"""How well fits from different starts reproduce each other's cuts."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array

from jmcm._types import Weights
from jmcm.hierarchy.tree import MergeTree


@dataclasses.dataclass(frozen=True)
class Refit:
    """Another fit's tree, and the observations in each pair of a mode and one of its own."""

    tree: MergeTree
    overlap: coo_array

    @classmethod
    def of(cls, tree: MergeTree, modes: np.ndarray, own: np.ndarray, weights: Weights) -> "Refit":
        overlap = coo_array((weights, (modes.astype(int), own.astype(int))))
        overlap.sum_duplicates()
        return cls(tree, overlap)

    def agreement(self, tree: MergeTree, most: int) -> Float[np.ndarray, " most-1"]:
        """Return, for k from 2 to ``most``, the clusters' mean Jaccard index with their matches.

        It is Hennig's (2007) measure. All the cuts are compared at once, as one sparse table.
        """
        if most < 2:
            return np.empty(0)
        # Each cut's clusters get numbers of their own.
        offsets, shape = most * np.arange(most - 1)[:, None], (most * (most - 1),) * 2
        ours = (_cuts(tree, most)[:, self.overlap.row] + offsets).ravel()
        theirs = (_cuts(self.tree, most)[:, self.overlap.col] + offsets).ravel()
        both = coo_array((np.tile(self.overlap.data, most - 1), (ours, theirs)), shape).tocsr()
        sizes, rows = both.sum(axis=1), np.arange(shape[0]).repeat(np.diff(both.indptr))
        either = sizes[rows] + both.sum(axis=0)[both.indices] - both.data
        best = np.zeros(len(sizes))
        np.maximum.at(best, rows, both.data / np.maximum(either, 1e-300))
        # A cluster too rare for the summary to show says nothing either way.
        return best.reshape(-1, most).sum(axis=1) / (sizes > 0).reshape(-1, most).sum(axis=1)


def _cuts(tree: MergeTree, most: int) -> Int[np.ndarray, "most-1 m"]:
    """Return each mode's cluster for k from 2 to ``most``, or for as many as the tree has."""
    finest = min(most, tree.n_occupied)
    cuts = np.tile(tree.cut(finest), (most - 1, 1))
    for k in range(finest - 1, 1, -1):
        cuts[k - 2] = np.where(cuts[k - 1] == k, tree.parent[k - 1], cuts[k - 1])
    return cuts


def most_typical(trees: Sequence[MergeTree], modes: Sequence[np.ndarray], weights: Weights) -> int:
    """Return the fit whose cuts the others reproduce best, given the mode of each row in each.

    A cut at k counts for 1/k, so that each doubling of k has the same say.
    """
    most, totals = int(np.median([tree.n_large for tree in trees])), np.zeros(len(trees))
    say = 1 / np.arange(2, most + 1)
    for own, other in itertools.permutations(range(len(trees)), 2):
        refit = Refit.of(trees[other], modes[own], modes[other], weights)
        totals[[own, other]] += refit.agreement(trees[own], most) @ say
    return int(totals.argmax())
