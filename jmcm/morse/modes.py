"""The modes that ascents reach: polished, checked and deduplicated (paper, section 5.2)."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jmcm._types import Points
from jmcm.morse.ascent import Ending, Targets, climb
from jmcm.morse.newton import LONG_WALK, Outcome, Search, blank_searches, newton_search
from jmcm.morse.objective import Objective
from jmcm.morse.points import SAME_POINT, first_copies, join, representatives, rounding, take

MOST_MODES = 2048
"""Of an unknown density, in which a flat ridge would give modes without end."""

Review = Callable[[Points, Search], tuple[Search, Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]]
"""From the starts and ends of walks to better ends, which are modes, and which are kinks."""


def capture_radii(modes: Points, saddles: Points) -> Float[np.ndarray, " m"]:
    """Return, among standard normals, radii under half way to the next critical point."""
    distances, _ = KDTree(np.concatenate([modes, saddles])).query(modes, k=2)
    return np.maximum(np.minimum(0.4 * distances[:, 1], 1), SAME_POINT + rounding(modes))


class ModeSet:
    """The modes found so far. It grows whenever an ascent ends somewhere new."""

    def __init__(
        self, objective: Objective, n_features: int, review: Review, most: int | None = None
    ) -> None:
        self.objective, self.review, self.most = objective, review, most or MOST_MODES
        self.found, self.kinks = blank_searches((0,), n_features), np.empty(0, bool)
        self.full = False  # whether a mode was left out for want of room

    def __len__(self) -> int:
        return len(self.kinks)

    @property
    def points(self) -> Points:
        return np.asarray(self.found.point)

    def assign(self, points: Points) -> Int[np.ndarray, " n"]:
        """Climb from ``points``, and return their modes; -1 where none is reached."""
        objective = self.objective
        arrival = climb(objective, points, self._targets(points))
        modes = np.where(arrival.ending == Ending.CAPTURED, arrival.mode, -1)
        loose = (modes < 0) & (arrival.ending != Ending.NOT_FINITE)
        if loose.any():
            ends = objective.space.canonical(arrival.point[loose])
            nearby = representatives(ends, objective.length_scale)
            leaders, inverse = np.unique(nearby, return_inverse=True)
            # A walk finishes an ascent that stalled on a ridge, or that stopped on a saddle.
            search = newton_search(objective, ends[leaders], ends.shape[1], LONG_WALK)
            modes[loose] = self._add(*self.review(ends[leaders], search))[inverse]
        return modes

    def _targets(self, points: Points) -> Targets:
        if not len(self):
            return Targets(points[:1], np.zeros(1))
        # Until the saddles are known, only a mode's immediate surroundings are certain.
        narrowest = 1 / (np.abs(self.found.metric).max(axis=(1, 2)) + 1e-300)
        widths = np.minimum(narrowest, self.objective.length_scale)
        return Targets(self.points, 2 * SAME_POINT * widths + rounding(self.points))

    def _add(self, ends: Search, genuine: np.ndarray, kinks: np.ndarray) -> Int[np.ndarray, " n"]:
        known, every = len(self), join(self.found, take(ends, genuine))
        leaders, numbers = np.unique(
            first_copies(every, known, self.objective.space), return_inverse=True
        )
        self.full |= len(leaders) > self.most
        self.found = take(every, leaders[: self.most])
        self.kinks = np.append(self.kinks, kinks[genuine])[leaders[: self.most]]
        modes = np.full(len(genuine), -1)
        modes[genuine] = np.where(numbers < self.most, numbers, -1)[known:]
        return modes

    def refuse_if_full(self) -> None:
        if self.full:
            raise ValueError(
                f"The density has more than {self.most} modes, or a flat ridge or plateau. "
                "Use a smoother density, such as one with a larger bandwidth."
            )


def converged(search: Search) -> Bool[np.ndarray, " n"]:
    return np.asarray(search.outcome == Outcome.CONVERGED)
