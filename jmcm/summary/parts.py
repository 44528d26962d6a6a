"""Points that stand for rows whose clusters are known."""

import numpy as np
from jaxtyping import Int

from jmcm._types import AnyArray, Points, Weights, record
from jmcm.periodic import wrapped


@record
class Parts:
    """Weighted points in working coordinates, and the part that each belongs to."""

    points: Points
    weights: Weights
    labels: Int[np.ndarray, " n"]

    def take(self, some: np.ndarray) -> "Parts":
        return Parts(self.points[some], self.weights[some], self.labels[some])

    def means(self, origin: AnyArray, periods: AnyArray | None) -> tuple[Points, Weights]:
        """Return each part's mean gap from ``origin``, and its weight."""
        members = self.weights * (self.labels == np.unique(self.labels)[:, None])
        sizes = members.sum(axis=1)
        return members @ wrapped(self.points - origin, periods) / sizes[:, None], sizes

    def middles(self) -> Points:
        """Return the medians of each part, the most numerous first."""
        counts, order = np.bincount(self.labels), np.argsort(self.labels, kind="stable")
        each = np.split(self.points[order], np.cumsum(counts)[:-1])
        largest = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        return np.array([np.median(each[part], axis=0) for part in largest])
