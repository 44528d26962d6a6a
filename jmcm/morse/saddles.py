"""Repeated Newton searches under the paper's stopping rule (sections 5.3 and 7)."""

from collections.abc import Callable

import numpy as np

from jmcm.morse.newton import Outcome, Search, newton_search
from jmcm.morse.points import join, novel, take
from jmcm.morse.starts import random_starts
from jmcm.morse.terrain import Terrain

FEWEST_STARTS = 256
MOST_STARTS = 32768
_CURIOUS_STARTS = 2048


def distinct_finds(
    terrain: Terrain, starts: np.ndarray, index: int, known: np.ndarray, anchors: np.ndarray
) -> tuple[Search, np.ndarray]:
    """Return the new critical points near ``anchors``, and the start that found each."""
    search = newton_search(terrain, starts, index)
    # Near an inflection a step can leap any distance, and a periodic density has a point there.
    low, high = anchors.min(axis=0), anchors.max(axis=0)
    margin = np.linalg.norm(high - low) / 2 + terrain.length_scale
    near = np.all((search.point > low - margin) & (search.point < high + margin), axis=1)
    runs = np.flatnonzero((search.outcome == Outcome.CONVERGED) & near)
    if len(runs):
        runs = runs[novel(known, search.point[runs], terrain.length_scale)]
    return take(search, runs), runs


def collect_critical_points(
    terrain: Terrain,
    index: int,
    seeds: np.ndarray,
    anchors: np.ndarray,
    rng: np.random.Generator | None,
    review: Callable[[Search], tuple[bool, bool]],
) -> tuple[Search, bool]:
    """Search from ``seeds``, then from random starts among ``anchors`` unless ``rng`` is None.

    ``review`` is shown each batch of finds, and says whether those so far suffice and whether
    this batch matters. The random search ends when they suffice, it has made a minimum of runs,
    and it has made as many again since its last find. Many dimensions hold countless low
    saddles, so in a long search only finds that matter count. Return the points, and whether
    the search ended before its cap.
    """
    seeds = seeds if len(seeds) else anchors[:1]
    found, _ = distinct_finds(terrain, seeds, index, anchors[:0], anchors)
    enough, _ = review(found)
    if rng is None:
        return found, enough
    n_runs = last_find = 0
    while n_runs < MOST_STARTS:
        starts = random_starts(anchors, max(n_runs, FEWEST_STARTS), rng)
        new, runs = distinct_finds(terrain, starts, index, found.point, anchors)
        if len(runs):
            found, (enough, matters) = join(found, new), review(new)
            if matters or n_runs < _CURIOUS_STARTS // 2:
                last_find = n_runs + int(runs.max()) + 1
        n_runs += len(starts)
        if enough and n_runs >= 2 * last_find:
            return found, True
    return found, False
