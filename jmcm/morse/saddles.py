"""Repeated Newton searches under the paper's stopping rule (sections 5.3 and 7)."""

from collections.abc import Callable

import numpy as np

from jmcm.morse.newton import Outcome, Search, newton_search
from jmcm.morse.points import join, novel, take
from jmcm.morse.starts import random_starts
from jmcm.morse.terrain import Terrain

FEWEST_STARTS = 256
MOST_STARTS = 32768


def distinct_finds(
    terrain: Terrain, starts: np.ndarray, index: int, known: np.ndarray
) -> tuple[Search, np.ndarray]:
    """Return the new critical points that ``starts`` lead to, and the start that found each."""
    search = newton_search(terrain, starts, index)
    runs = np.flatnonzero(search.outcome == Outcome.CONVERGED)
    if len(runs):
        runs = runs[novel(known, search.point[runs], terrain.length_scale)]
    return take(search, runs), runs


def collect_critical_points(
    terrain: Terrain,
    index: int,
    seeds: np.ndarray,
    anchors: np.ndarray,
    rng: np.random.Generator | None,
    suffices: Callable[[Search], bool],
) -> tuple[Search, bool]:
    """Search from ``seeds``, then from random starts among ``anchors`` unless ``rng`` is None.

    The random search ends when it has made a minimum of runs, has made as many again since its
    last find, and ``suffices``, which is shown each batch of finds, is content. Return the
    points, and whether that happened before the cap.
    """
    seeds = seeds if len(seeds) else anchors[:1]
    found, _ = distinct_finds(terrain, seeds, index, anchors[:0])
    enough = suffices(found)
    if rng is None:
        return found, enough
    n_runs = last_find = 0
    while n_runs < MOST_STARTS:
        starts = random_starts(anchors, max(n_runs, FEWEST_STARTS), rng)
        new, runs = distinct_finds(terrain, starts, index, found.point)
        if len(runs):
            last_find = n_runs + int(runs.max()) + 1
            found, enough = join(found, new), suffices(new)
        n_runs += len(starts)
        if enough and n_runs >= 2 * last_find:
            return found, True
    return found, False
