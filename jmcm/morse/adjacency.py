"""Which two modes a saddle joins (paper, section 5.4), and links where no saddle was found."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from jmcm.morse.modes import ModeAtlas
from jmcm.morse.newton import Search, probe
from jmcm.morse.points import resolution
from jmcm.morse.terrain import Terrain

_MOST_DOUBLINGS = 4
_POINTS_PER_PATH = 17
_REFINEMENTS = 2


def modes_beside(atlas: ModeAtlas, saddles: Search) -> np.ndarray:
    """Climb from both sides of each saddle, doubling the radius until the sides differ.

    Both sides may truly reach one mode, as round a ring, so the doubling is capped.
    """
    radius = resolution(saddles.point, atlas.terrain.length_scale)
    sides = np.zeros((len(radius), 2), int)
    for doubling in range(_MOST_DOUBLINGS):
        pending = np.flatnonzero((sides[:, 0] == sides[:, 1]) | (sides.min(axis=1) < 0))
        if not len(pending):
            break
        offset = (2**doubling * radius[pending])[:, None] * saddles.rising[pending]
        centre = saddles.point[pending]
        reached = atlas.assign(np.concatenate([centre - offset, centre + offset]))
        sides[pending] = reached.reshape(2, -1).T
    return np.sort(sides, axis=1)


def pieces(n_modes: int, adjacency: np.ndarray) -> np.ndarray:
    """Return the connected piece of the mode graph that each mode lies in."""
    links = coo_array((np.ones(len(adjacency)), tuple(adjacency.T)), shape=(n_modes, n_modes))
    return connected_components(links, directed=False)[1]


def lowest_points(
    terrain: Terrain, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest point on each straight path, and the log-density there."""
    paths = np.arange(len(starts))
    fractions = np.linspace(0, 1, _POINTS_PER_PATH)[None, :, None]
    for _ in range(_REFINEMENTS):
        points = starts[:, None] + fractions * (ends - starts)[:, None]
        heights = probe(terrain, points.reshape(-1, starts.shape[1])).log_density
        heights = np.where(np.isnan(heights), -np.inf, heights).reshape(len(paths), -1)
        lowest = heights.argmin(axis=1)
        starts = points[paths, np.maximum(lowest - 1, 0)]
        ends = points[paths, np.minimum(lowest + 1, _POINTS_PER_PATH - 1)]
    return points[paths, lowest], heights[paths, lowest].astype(float)


def missing_links(modes: np.ndarray, adjacency: np.ndarray) -> np.ndarray:
    """Return the closest pairs of modes that connect the pieces of the mode graph."""
    piece = pieces(len(modes), adjacency)
    # Pairs within a piece are cheapest, so the spanning tree crosses between pieces least often.
    cost = np.where(piece[:, None] == piece, 1.0, 2 + cdist(modes, modes))
    links = np.column_stack(minimum_spanning_tree(cost).nonzero())
    return np.sort(links[piece[links[:, 0]] != piece[links[:, 1]]], axis=1)
