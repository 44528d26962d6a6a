"""Rows that take few values: the sites of a lattice, or a handful of categories."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jmcm.coordinates.spreads import rounding_steps
from jmcm.rows.sample import Sample

_MOST_LATTICE_COLUMNS = 16
_MOST_CATEGORIES, _FEWEST_REPEATS = 32, 5


def lattice_neighbours(rows: Float[np.ndarray, "n D"]) -> np.ndarray | None:
    """Return each row's nearest other row, if most are next to one on a lattice."""
    rows = rows[:, np.ptp(rows, axis=0) > 0]
    if rows.shape[1] > _MOST_LATTICE_COLUMNS:
        return None
    sites = (rows - rows.min(axis=0)) / rounding_steps(rows)
    if np.abs(sites - sites.round()).mean() > 0.05:
        return None
    distances, nearest = KDTree(sites).query(sites, [2], p=1, distance_upper_bound=1.1)
    adjacent = np.isfinite(distances[:, 0])
    return (
        np.column_stack([np.arange(len(rows)), nearest])[adjacent]
        if adjacent.mean() > 0.5
        else None
    )


def are_categories(sample: Sample) -> bool:
    """Return whether there are only a few distinct rows, which recur, and are no rounded scale."""
    rows, weights = sample.rows, sample.weights
    if not 1 < len(rows) <= _MOST_CATEGORIES or (weights % 1).any():
        return False
    most_values = max(len(np.unique(column)) for column in rows.T)
    on_a_scale = most_values > 2 and lattice_neighbours(rows) is not None
    return bool(np.median(weights) >= _FEWEST_REPEATS) and not on_a_scale
