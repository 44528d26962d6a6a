"""Leaning towards the clusters that stand, so that a near tie does not flicker."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array

from jmcm._types import Weights
from jmcm.hierarchy.forest import Forest
from jmcm.hierarchy.judge import Judge, Shapes
from jmcm.hierarchy.rule import calibrated

# In log-odds. A first split needs only -0.6, so with these it ends at -2.6 and begins at 2.6.
_FOR, _AGAINST = 2.0, 3.2
_AGAINST_AFTER_GROWTH = 0.5  # since more rows often show a real split


def commonest(shared: coo_array) -> tuple[Int[np.ndarray, " m"], Weights]:
    """Return the earlier cluster that has most of each mode, or -1, and its weight there."""
    (modes, old), order = shared.coords, np.argsort(shared.data, kind="stable")
    labels, weights = np.full(shared.shape[0], -1), np.zeros(shared.shape[0])
    labels[modes[order]], weights[modes[order]] = old[order], shared.data[order]
    return labels, weights


class Loyal(Judge):
    """Adds prior odds: for a link between two earlier clusters, and against one within.

    ``shared`` is the weight of each mode in each earlier cluster, and ``expected`` what a mode
    would have in all, were it as old as the rest. One with under half is new, and stands apart too.
    """

    def __init__(
        self,
        forest: Forest,
        shapes: Shapes,
        shared: coo_array,
        expected: Weights,
        grown: bool,
    ) -> None:
        super().__init__(forest, shapes, calibrated())
        self.together = _AGAINST_AFTER_GROWTH if grown else _AGAINST
        self.label, self.held = commonest(shared)
        self.known, self.expected = shared.sum(axis=1), expected.copy()

    def lean(self, links: np.ndarray) -> Float[np.ndarray, " e"]:
        sides = self.forest.sides[links].T
        old, labels = 2 * self.known[sides] > self.expected[sides], self.label[sides]
        lean = np.where(old.all(axis=0) & (labels[0] == labels[1]), -self.together, _FOR)
        return lean * old.any(axis=0)

    def absorb(self, child: int, parent: int, level: float) -> None:
        if self.label[child] == self.label[parent]:
            self.held[parent] += self.held[child]
        elif self.held[child] > self.held[parent]:
            self.label[parent], self.held[parent] = self.label[child], self.held[child]
        self.known[parent] += self.known[child]
        self.expected[parent] += self.expected[child]
        super().absorb(child, parent, level)
