"""How much evidence a heavy row is.

A survey weight, or a shared address, makes one observation heavy. Rounding makes many
observations coincide, and so does a category. The first is one observation; the second fills a
lattice; the third leaves few distinct rows.
"""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jmcm._types import Weights
from jmcm.coordinates.spreads import rounding_steps
from jmcm.rows.sample import Sample

_MOST_LATTICE_COLUMNS = 16
_UNTRIMMED = 0.95
_MOST_CATEGORIES, _FEWEST_REPEATS = 32, 5


def _lattice_neighbours(rows: Float[np.ndarray, "n D"]) -> np.ndarray | None:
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
    on_a_scale = most_values > 2 and _lattice_neighbours(rows) is not None
    return bool(np.median(weights) >= _FEWEST_REPEATS) and not on_a_scale


def typical_weight(weights: Weights) -> float:
    return float(np.minimum(weights, np.quantile(weights, _UNTRIMMED)).mean())


def count_observations(sample: Sample) -> tuple[Weights, float]:
    """Return the independent observations in each row, and the weight of one typical row.

    On a lattice, neighbouring weights differ as Poisson counts do, which gives the weight of one
    observation: the quasi-Poisson dispersion Σ(w − w')² / Σ(w + w').
    """
    if are_categories(sample):
        return sample.weights, 1.0
    weights, typical = sample.weights, typical_weight(sample.weights)
    pairs = None if weights.min() == weights.max() else _lattice_neighbours(sample.rows)
    if pairs is None:
        return np.ones(len(weights)), typical
    first, second = weights[pairs.T] / typical
    squares = (first - second) ** 2
    usual = squares <= np.quantile(squares, _UNTRIMMED, method="higher")
    dispersion = max(typical * squares[usual].sum() / (first + second)[usual].sum(), weights.min())
    return np.maximum(weights / dispersion, 1), min(float(dispersion), typical)
