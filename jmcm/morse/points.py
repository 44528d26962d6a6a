"""Sets of critical points on the host."""

from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jmcm._types import AnyArray, Points
from jmcm.device.precision import working_eps
from jmcm.morse.newton import Search
from jmcm.morse.space import Space

SAME_POINT = 0.05  # in deviations
_SAME_HEIGHT = 0.1
_NEAR_COPIES = 8

_Record = TypeVar("_Record")


def take(records: _Record, index: Any) -> _Record:
    """Select entries from every field of a batched record."""
    return jax.tree.map(lambda leaf: leaf[index], records)


def join(first: _Record, second: _Record) -> _Record:
    """Concatenate two batched records."""
    return jax.tree.map(lambda a, b: np.concatenate([a, b]), first, second)


def rounding(points: Float[AnyArray, "n d"]) -> Float[np.ndarray, " n"]:
    return 8 * working_eps() * np.abs(points).max(axis=1)


def representatives(points: Points, length_scale: float) -> Int[np.ndarray, " n"]:
    """Return, for each point, the earliest one that is very near it."""
    radii, tree = SAME_POINT * length_scale + rounding(points), KDTree(points)
    leader = np.full(len(points), -1)
    for index in range(len(points)):
        if leader[index] < 0:
            near = np.asarray(tree.query_ball_point(points[index], radii[index]))
            leader[near[leader[near] < 0]] = index
    return leader


def _crowded(places: Points, metric: AnyArray, radii: np.ndarray) -> Int[np.ndarray, " c"]:
    """Return the points that have another within their radius, or that lie within another's."""
    flattest = np.linalg.svd(np.nan_to_num(metric), compute_uv=False)[:, -1]
    distances, nearest = KDTree(places).query(places, range(1, _NEAR_COPIES + 2))
    with np.errstate(invalid="ignore"):
        close = distances * flattest[:, None] <= radii[:, None]
    return np.union1d(np.flatnonzero(close[:, 1]), nearest[close & close[:, 1:2]])


def first_copies(found: Search, n_known: int, space: Space) -> Int[np.ndarray, " n"]:
    """Return the earliest copy of each critical point; the first ``n_known`` are distinct.

    Two are one if they are close by the curvature at both, so groups may have any width.
    """
    points, heights, metric = found.point, found.log_density, found.metric
    slack = np.linalg.norm(np.abs(metric) @ (8 * working_eps() * np.abs(points))[..., None], axis=1)
    radii = SAME_POINT + 2 * np.sqrt(np.minimum(found.shortfall, 1)) + slack[:, 0]
    copies = np.arange(len(points))
    if len(points) == n_known:
        return copies
    crowd = _crowded(space.embedded(points), metric, radii)
    points, heights, metric, radii = take((points, heights, metric, radii), crowd)
    leader = np.where(crowd < n_known, crowd, -1)
    for index in np.flatnonzero(leader < 0):
        if leader[index] >= 0:
            continue
        level = np.abs(heights - heights[index]) <= _SAME_HEIGHT + 1e-3 * abs(heights[index])
        level[index] = True
        others = np.flatnonzero(level)
        gaps = space.between(points[index], points[others])
        limits = np.maximum(radii[others], radii[index])
        close = np.linalg.norm(gaps @ metric[index].T, axis=1) <= limits
        others, gaps, limits = others[close], gaps[close], limits[close]
        others = others[np.linalg.norm(metric[others] @ gaps[..., None], axis=1)[:, 0] <= limits]
        earliest = leader[others[0]] if len(others) and leader[others[0]] >= 0 else crowd[index]
        leader[others[leader[others] < 0]] = leader[index] = earliest
    copies[crowd] = leader
    return copies
