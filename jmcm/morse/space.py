"""The manifold that a density lives on, as the host sees it: flat, periodic, or a sphere."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jmcm._types import AnyArray, Points
from jmcm.periodic import wrapped

_MOST_BOX_DIMENSIONS = 3


@dataclasses.dataclass(frozen=True)
class Space:
    """Kernels work in the flat space that covers or surrounds it, and this brings points back."""

    periods: np.ndarray | None = None  # zero for a plain axis
    centre: np.ndarray | float = 0.0  # of the window that angles are given in
    sphere: bool = False

    @classmethod
    def of(cls, periods: AnyArray | None) -> "Space":
        return cls(None if periods is None else np.asarray(periods))

    def canonical(self, points: Float[AnyArray, "n d"]) -> Points:
        points = np.asarray(points, float)
        if self.sphere:
            return points / np.maximum(np.linalg.norm(points, axis=-1, keepdims=True), 1e-300)
        return points if self.periods is None else self.centre + self.between(self.centre, points)

    def between(self, starts: AnyArray | float, ends: AnyArray) -> Points:
        return wrapped(np.subtract(ends, starts), self.periods)

    def embedded(self, points: Float[AnyArray, "n d"]) -> Points:
        """Return coordinates in which near points are near in the plain sense."""
        if self.periods is None:
            return np.asarray(points)
        angular = self.periods > 0
        radii = self.periods[angular] / (2 * np.pi)
        angles = points[:, angular] / radii
        return np.hstack([points[:, ~angular], radii * np.cos(angles), radii * np.sin(angles)])

    def near(self, points: Points, anchors: Points, margin: float) -> np.ndarray:
        """Return whether each point is in the region of the anchors."""
        low, high = anchors.min(axis=0), anchors.max(axis=0)
        margin += float(np.linalg.norm(high - low)) / 2
        inside = (points > low - margin) & (points < high + margin)
        closed = self.sphere if self.periods is None else self.periods > 0
        return np.all(inside | closed, axis=1)

    def random_starts(self, anchors: Points, count: int, rng: np.random.Generator) -> Points:
        """Draw from the box around ``anchors``, or in high dimension from their hull."""
        n_anchors, n_features = anchors.shape
        if n_features <= _MOST_BOX_DIMENSIONS:
            low, high = anchors.min(axis=0), anchors.max(axis=0)
            margin = 0.05 * (high - low)
            starts = rng.uniform(low - margin, high + margin, (count, n_features))
            if self.periods is not None:
                turns = rng.uniform(size=starts.shape) * self.periods
                starts = np.where(self.periods > 0, turns, starts)
            return self.canonical(rng.normal(size=starts.shape) if self.sphere else starts)
        # Flat weights over all anchors would crowd the centre of the hull, so mix three at a time.
        corners = anchors[rng.integers(n_anchors, size=(count, 3))]
        gaps = self.between(corners[:, :1], corners)
        shares = rng.dirichlet(np.ones(3), count)
        return self.canonical(corners[:, 0] + np.einsum("nc,ncd->nd", shares, gaps))
