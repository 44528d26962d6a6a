"""Which two modes a saddle joins (paper, section 5.4), and links where no saddle was found."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jmcm._types import Points
from jmcm.morse.modes import ModeSet
from jmcm.morse.newton import Search
from jmcm.morse.objective import Objective, log_densities
from jmcm.morse.points import rounding
from jmcm.morse.space import Space
from jmcm.spanning import closest_links

_MOST_WIDENINGS = 3
_POINTS_PER_PATH = 13
REFINEMENTS = 4  # a deep valley is so sharp that a search must start on its very floor

Pairs = Int[np.ndarray, "s 2"]


def modes_beside(modes: ModeSet, saddles: Search, least_offset: float = 0.0) -> Pairs:
    """Climb from both sides of each saddle, widening the offset until the sides differ.

    Both sides may truly reach one mode, as round a ring, so the widening is capped.
    """
    sides, space = np.zeros((len(saddles.point), 2), int), modes.objective.space
    if not len(sides):
        return sides
    lengths = np.linalg.norm(saddles.rising, axis=1)
    offsets = (0.2 + 2 * np.sqrt(saddles.shortfall)) * lengths / np.sqrt(saddles.curvatures[:, -1])
    nearest = KDTree(space.embedded(modes.points)).query(space.embedded(saddles.point))[0]
    offsets = np.maximum(np.minimum(offsets, 0.2 * nearest), least_offset) + rounding(saddles.point)
    for widening in range(_MOST_WIDENINGS):
        pending = np.flatnonzero((sides[:, 0] == sides[:, 1]) | (sides.min(axis=1) < 0))
        if not len(pending):
            break
        offset = (3**widening * offsets / lengths)[pending, None] * saddles.rising[pending]
        centre = saddles.point[pending]
        reached = modes.assign(np.concatenate([centre - offset, centre + offset]))
        sides[pending] = reached.reshape(2, -1).T
    return np.sort(sides, axis=1)


def pieces(n_modes: int, adjacency: Pairs) -> Int[np.ndarray, " m"]:
    """Return the connected piece of the mode graph that each mode lies in."""
    links = coo_array((np.ones(len(adjacency)), tuple(adjacency.T)), shape=(n_modes, n_modes))
    return connected_components(links, directed=False)[1]


def lowest_points(
    objective: Objective, starts: Points, ends: Points
) -> tuple[Points, Float[np.ndarray, " n"]]:
    """Return the lowest point on each straight path, and the log-density there."""
    paths, space = np.arange(len(starts)), objective.space
    fractions = np.linspace(0, 1, _POINTS_PER_PATH)[None, :, None]
    for _ in range(REFINEMENTS):
        points = starts[:, None] + fractions * space.between(starts, ends)[:, None]
        if space.sphere:  # The chord between opposite points would pass through the centre.
            points += 1e-3 * fractions * (1 - fractions) * np.cos(np.arange(1, starts.shape[1] + 1))
        points = space.canonical(points)
        heights = log_densities(objective, points.reshape(-1, starts.shape[1]))
        heights = np.where(np.isnan(heights), -np.inf, heights).reshape(len(paths), -1)
        lowest = heights.argmin(axis=1)
        starts = points[paths, np.maximum(lowest - 1, 0)]
        ends = points[paths, np.minimum(lowest + 1, _POINTS_PER_PATH - 1)]
    return points[paths, lowest], heights[paths, lowest].astype(float)


def borders_on_paths(modes: ModeSet, pairs: Pairs) -> Points:
    """Return a point wherever the straight path between two modes passes into another basin."""
    (starts, ends), space = modes.points[pairs.T], modes.objective.space
    fractions = np.linspace(0, 1, _POINTS_PER_PATH * REFINEMENTS)[None, :, None]
    points = space.canonical(starts[:, None] + fractions * space.between(starts, ends)[:, None])
    basins = modes.assign(points.reshape(-1, starts.shape[1])).reshape(len(pairs), -1)
    crossed = np.diff(basins, axis=1) != 0
    return np.concatenate([points[:, :-1][crossed], points[:, 1:][crossed]])


def missing_links(modes: Points, adjacency: Pairs, space: Space) -> Pairs:
    """Return the closest pairs of modes that connect the pieces of the mode graph."""
    return closest_links(space.embedded(modes), pieces(len(modes), adjacency))
