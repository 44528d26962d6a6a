"""The modes that ascents reach: polished, checked and deduplicated (paper, section 5.2)."""

import numpy as np
from scipy.spatial import KDTree

from jmcm.morse.ascent import Ending, Targets, climb
from jmcm.morse.newton import Outcome, newton_search
from jmcm.morse.points import novel, representatives, resolution
from jmcm.morse.terrain import Terrain

MOST_MODES = 2048
_MOST_RESTARTS = 4
_NUDGE = 0.1  # in length scales


def capture_radii(modes: np.ndarray, saddles: np.ndarray, length_scale: float) -> np.ndarray:
    """Return a radius inside each mode's basin: under half way to the next critical point."""
    distances, _ = KDTree(np.concatenate([modes, saddles])).query(modes, k=2)
    radii = np.minimum(0.4 * distances[:, 1], length_scale)
    return np.maximum(radii, resolution(modes, length_scale))


class ModeAtlas:
    """The modes found so far. It grows whenever an ascent ends somewhere new."""

    def __init__(self, terrain: Terrain, n_features: int) -> None:
        self.terrain = terrain
        self.points = np.empty((0, n_features))
        self.log_density = np.empty(0)
        self.n_unfinished = 0

    def assign(self, points: np.ndarray) -> np.ndarray:
        """Climb from ``points``, and return their modes; -1 where the density is not finite."""
        modes = np.full(len(points), -1)
        pending = np.arange(len(points))
        for restarts_left in reversed(range(_MOST_RESTARTS)):
            if not len(pending):
                break
            arrival = climb(self.terrain, points, self._targets(points))
            captured = arrival.ending == Ending.CAPTURED
            modes[pending[captured]] = arrival.mode[captured]
            loose = ~captured & (arrival.ending != Ending.NOT_FINITE)
            if not loose.any():
                break
            pending = pending[loose]
            modes[pending], points = self._settle(arrival.point[loose], last=not restarts_left)
            if not restarts_left:
                self.n_unfinished += int(np.sum(arrival.ending == Ending.OUT_OF_STEPS))
            stuck = modes[pending] < 0
            pending, points = pending[stuck], points[stuck]
        return modes

    def _targets(self, points: np.ndarray) -> Targets:
        if not len(self.points):
            return Targets(points[:1], np.zeros(1))
        # Until the saddles are known, only a mode's immediate surroundings are certain.
        return Targets(self.points, resolution(self.points, self.terrain.length_scale))

    def _settle(self, ends: np.ndarray, last: bool) -> tuple[np.ndarray, np.ndarray]:
        """Polish the ends of ascents. Return their modes, or -1 and a point to restart from."""
        scale = self.terrain.length_scale
        leaders, inverse = np.unique(representatives(ends, scale), return_inverse=True)
        ends = ends[leaders]
        search = newton_search(self.terrain, ends, index=ends.shape[1])
        # From a shoulder, Newton's method can leap to a distant mode in another basin.
        nearby = np.linalg.norm(search.point - ends, axis=1) < 10 * resolution(ends, scale)
        polished = (search.outcome == Outcome.CONVERGED) & nearby
        settled = polished | last
        tops = np.where(polished[:, None], search.point, ends)
        self._add(tops[settled], search.log_density[settled])

        modes = np.full(len(ends), -1)
        if settled.any():
            modes[settled] = KDTree(self.points).query(tops[settled])[1]
        # An ascent that stopped on a saddle leaves it along the rising direction.
        return modes[inverse], (ends + _NUDGE * scale * search.rising)[inverse]

    def _add(self, points: np.ndarray, log_density: np.ndarray) -> None:
        if not len(points):
            return
        new = novel(self.points, points, self.terrain.length_scale)
        self.points = np.concatenate([self.points, points[new]])
        self.log_density = np.concatenate([self.log_density, log_density[new]])
        if len(self.points) > MOST_MODES:
            raise ValueError(
                f"The density has more than {MOST_MODES} modes, or a flat ridge or plateau. "
                "Use a smoother density, such as one with a larger bandwidth."
            )
