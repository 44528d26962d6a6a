"""How well another fit of the same rows reproduces a cut."""

import dataclasses

import numpy as np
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

    def agreement(self, tree: MergeTree, k: int) -> float:
        """Return the mean Jaccard index of each cluster with its best match (Hennig 2007)."""
        ours, theirs = tree.cut(k), self.tree.cut(min(k, self.tree.n_occupied))
        both = coo_array((self.overlap.data, (ours[self.overlap.row], theirs[self.overlap.col])))
        both.sum_duplicates()
        sizes = both.sum(axis=1)
        either = sizes[both.row] + both.sum(axis=0)[both.col] - both.data
        best = np.zeros(len(sizes))
        np.maximum.at(best, both.row, both.data / np.maximum(either, 1e-300))
        # A cluster too rare for the summary to show says nothing either way.
        return float(best[sizes > 0].mean())
