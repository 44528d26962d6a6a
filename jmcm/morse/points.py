"""Sets of critical points on the host."""

from typing import TypeVar

import jax
import numpy as np
from scipy.spatial import KDTree

from jmcm.device.precision import working_dtype

_SAME_POINT = 0.05  # in length scales

_Record = TypeVar("_Record")


def take(records: _Record, index: np.ndarray) -> _Record:
    """Select entries from every field of a batched record."""
    return jax.tree.map(lambda leaf: leaf[index], records)


def join(first: _Record, second: _Record) -> _Record:
    """Concatenate two batched records."""
    return jax.tree.map(lambda a, b: np.concatenate([a, b]), first, second)


def resolution(points: np.ndarray, length_scale: float) -> np.ndarray:
    """Return the distance from each point within which another counts as the same."""
    rounding = 8 * np.finfo(working_dtype()).eps * np.abs(points).max(axis=1)
    return _SAME_POINT * length_scale + rounding


def representatives(points: np.ndarray, length_scale: float) -> np.ndarray:
    """Return, for each point, the index of the earliest point that it duplicates."""
    radii = resolution(points, length_scale)
    tree = KDTree(points)
    leader = np.full(len(points), -1)
    for index in range(len(points)):
        if leader[index] < 0:
            near = np.asarray(tree.query_ball_point(points[index], radii[index]))
            leader[near[leader[near] < 0]] = index
    return leader


def novel(known: np.ndarray, found: np.ndarray, length_scale: float) -> np.ndarray:
    """Return the indices of the ``found`` points that repeat neither ``known`` nor each other."""
    leader = representatives(np.concatenate([known, found]), length_scale)[len(known) :]
    return np.flatnonzero(leader == len(known) + np.arange(len(found)))
