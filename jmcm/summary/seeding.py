"""Points that spread over the rows: greedy k-means++ (Arthur and Vassilvitskii 2007)."""

import numpy as np
from jaxtyping import Int

from jmcm._types import Points, Weights

K_MEANS_STEPS = 3  # that settle the seeds
_TRIALS = 4


class Seeding:
    """A growing list of seeds, each prefix of which is a k-means++ start.

    Squared distance ignores tight groups beside a wide one, so every fourth seed is the trial
    that most lowers the *log* of the distances, with half of the trials drawn by weight alone.
    """

    def __init__(self, points: Points, weights: Weights, rng: np.random.Generator) -> None:
        self.points, self.weights, self.rng = points, weights / weights.sum(), rng
        squares = np.einsum("nd,nd->n", points, points)[:, None]
        self.left = np.hstack([-2 * points, squares, np.ones_like(squares)])
        self.right = np.hstack([points, np.ones_like(squares), squares]).T.copy()
        self.chosen = self._draw(self.weights, 1).tolist()
        self.nearest = self._distances(np.array(self.chosen))[0]
        self.nearest[self.chosen] = 0

    def first(self, count: int) -> Int[np.ndarray, " l"]:
        """Return the positions of ``count`` seeds, or of fewer if every point is one."""
        while len(self.chosen) < count and self.nearest.any():
            self._add()
        return np.array(self.chosen[:count])

    def reaching(self, far: float, most: int) -> Int[np.ndarray, " l"]:
        """Add a seed wherever it reaches two points that no other does, and return all the seeds.

        A seed reaches to a squared distance of ``far``.
        """
        for point in np.argsort(-self.nearest)[: np.sum(self.nearest > far)]:
            if self.nearest[point] > far and len(self.chosen) < most:
                distances = self._distances(point[None])[0]
                if np.sum((distances < far) & (self.nearest > far)) > 1:
                    self._keep(point, np.minimum(distances, self.nearest))
        return np.array(self.chosen)

    def _draw(self, chances: Weights, count: int) -> np.ndarray:
        running = np.cumsum(chances)
        return np.searchsorted(running, self.rng.uniform(size=count) * running[-1])

    def _distances(self, seeds: np.ndarray) -> np.ndarray:
        return np.maximum(self.left[seeds] @ self.right, 1e-30)

    def _add(self) -> None:
        scale_free = len(self.chosen) % _TRIALS == 0
        trials = self._draw(self.weights * self.nearest, _TRIALS)
        if scale_free:
            trials[::2] = self._draw(self.weights * (self.nearest > 0), _TRIALS // 2)
        after = np.minimum(self._distances(trials), self.nearest)
        if scale_free:
            after[np.arange(_TRIALS), trials] = self.nearest[trials]
        best = np.argmin((np.log(after + 1e-30) if scale_free else after) @ self.weights)
        self._keep(trials[best], after[best])

    def _keep(self, seed: int, nearest: np.ndarray) -> None:
        self.chosen.append(int(seed))
        self.nearest = nearest
        self.nearest[seed] = 0
