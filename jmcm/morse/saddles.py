"""Repeated Newton searches under the paper's stopping rule (sections 5.3 and 7)."""

from collections.abc import Callable

import numpy as np

from jmcm._types import Points
from jmcm.morse.modes import converged
from jmcm.morse.newton import Search, blank_searches, newton_search
from jmcm.morse.objective import Objective
from jmcm.morse.points import first_copies, join, take

FEWEST_STARTS = 256
MOST_STARTS = 32768
_CURIOUS_STARTS = 1024


class CriticalPoints:
    """The distinct points of one index that searches have found in the region of ``anchors``."""

    def __init__(self, objective: Objective, index: int, anchors: Points) -> None:
        self.objective, self.index, self.anchors = objective, index, anchors
        self.found = blank_searches((0,), anchors.shape[1])

    def search(self, starts: Points, walk: int) -> tuple[Search, np.ndarray]:
        """Return the new points, and the start that found each."""
        if not len(starts):
            return take(self.found, np.empty(0, int)), np.empty(0, int)
        return self.add(newton_search(self.objective, starts, self.index, walk))

    def add(self, search: Search) -> tuple[Search, np.ndarray]:
        space, known = self.objective.space, len(self.found.point)
        # Near an inflection a step can leap any distance, and a periodic density has a point there.
        near = space.near(np.asarray(search.point), self.anchors, self.objective.length_scale)
        runs = np.flatnonzero(converged(search) & near)
        copies = first_copies(join(self.found, take(search, runs)), known, space)[known:]
        runs = runs[copies == known + np.arange(len(runs))]
        new = take(search, runs)
        self.found = join(self.found, new)
        return new, runs


def search_at_random(
    points: CriticalPoints,
    rng: np.random.Generator,
    review: Callable[[Search], bool],
    suffice: Callable[[], bool],
) -> bool:
    """Make the paper's search from random starts, and return whether it ended before its cap.

    It ends when the finds ``suffice``, it has made a minimum of runs, and it has made as many
    again since its last find. Many dimensions hold countless low saddles, so in a long search
    a batch of finds counts only if ``review`` says that it matters.
    """
    n_runs = last_find = 0
    while n_runs < MOST_STARTS:
        count = max(n_runs, FEWEST_STARTS)
        starts = points.objective.space.random_starts(points.anchors, count, rng)
        new, runs = points.search(starts, walk=0)
        if len(runs) and (review(new) or n_runs < _CURIOUS_STARTS):
            last_find = n_runs + int(runs.max()) + 1
        n_runs += count
        if n_runs >= 2 * last_find and suffice():
            return True
    return False
