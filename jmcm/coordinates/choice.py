"""Choosing coordinates: centre, scale, drop what carries nothing, and reduce many columns."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jmcm._types import Weights
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.units import AUTO_DIMENSIONS, share_a_unit
from jmcm.coordinates.warp import choose_warp
from jmcm.device.precision import FAR, working_dtype
from jmcm.exceptions import ClusteringWarning
from jmcm.rows.sample import Sample
from jmcm.rows.validation import MOST_DIMENSIONS, check_dimensions

ROWS_PER_DIMENSION = 10
_FLAT_SPECTRUM = 0.5
_TAIL = 0.01
_MOST_COMPARED = 2048
_RANKED_VALUES = 1 << 17
_FEWEST_RANKED_ROWS = 512

_Rows = Float[np.ndarray, "n D"]


def _some(rows: _Rows) -> slice:
    """Return enough rows, evenly spaced, for the order statistics of each column."""
    return slice(
        None, None, -(-len(rows) // max(_RANKED_VALUES // rows.shape[1], _FEWEST_RANKED_ROWS))
    )


def rounding_steps(rows: Float[Any, "n D"]) -> Float[Any, " D"]:
    """Return the typical gap between a column's distinct values, in NumPy or JAX."""
    xp = rows.__array_namespace__()
    values = xp.sort(rows, axis=0)
    gaps = xp.sort(xp.diff(values, axis=0, prepend=values[:1]), axis=0)
    # The lower median, so that with three values an outlier does not set the step.
    middle = len(gaps) - 1 - xp.count_nonzero(gaps, axis=0) // 2
    return gaps[middle, np.arange(rows.shape[1])]


def hidden_by_rounding(rows: Float[Any, "n D"], shares: Float[Any, " n"]) -> Float[Any, " D"]:
    """Return Sheppard's variance, but at most the column's own, which for a rare flag is less."""
    own = shares @ (rows - (shares @ rows)[None]) ** 2
    return rows.__array_namespace__().minimum(rounding_steps(rows) ** 2 / 12, own)


def _standardise(rows: _Rows, weights: Weights) -> tuple[np.ndarray, np.ndarray, _Rows]:
    """Return each column's mean and spread, and the standardised rows, with tails pulled in."""
    low, high = np.quantile(rows[_some(rows)], [_TAIL, 1 - _TAIL], axis=0, method="inverted_cdf")
    tied = high <= low
    low[tied], high[tied] = rows[:, tied].min(axis=0), rows[:, tied].max(axis=0)
    shares, extent = weights / weights.sum(), np.where(high > low, high - low, 1)
    tame = np.clip(rows, low, high)
    mean = shares @ tame
    tame -= mean
    tame /= extent  # so that squares neither overflow nor vanish
    spread = np.sqrt(np.einsum("n,ni,ni->i", shares, tame, tame))
    spread[spread == 0] = 1
    tame /= spread
    return mean, spread * extent, tame


def _originals(correlations: np.ndarray) -> np.ndarray:
    """Return, for each column, the first one that it copies up to sign; often itself."""
    original = np.argmax(np.abs(correlations) > 1 - 1e-9, axis=0)
    return original[original]


def _axes_worth_keeping(eigenvalues: np.ndarray, count: int, most: int) -> int:
    """A flat spectrum, as of many equal groups, gives no reason to stop at ``count``."""
    flat = eigenvalues[:count][-1] > _FLAT_SPECTRUM * eigenvalues[0]
    return min(most if flat else count, int(np.sum(eigenvalues > 1e-10 * eigenvalues[0])))


def _principal_axes(
    weighted: _Rows, correlations: np.ndarray | None, scales: np.ndarray, count: int, most: int
) -> Float[np.ndarray, "D d"]:
    """Return ``count`` leading axes of ``weighted * scales``, or up to ``most``."""
    if correlations is None:  # A matrix of columns × columns might not fit in memory.
        vectors, roots, _ = scipy.linalg.svd((weighted * scales).T, full_matrices=False)
        eigenvalues = roots**2
    else:
        leading = (max(len(scales) - most, 0), len(scales) - 1)
        covariances = correlations * np.outer(scales, scales)
        eigenvalues, vectors = scipy.linalg.eigh(covariances, subset_by_index=leading)
        eigenvalues, vectors = eigenvalues[::-1], vectors[:, ::-1]
    axes = vectors[:, : _axes_worth_keeping(eigenvalues, count, most)]
    # An eigenvector's sign is arbitrary; fix it so that results repeat.
    return axes * np.sign(np.arange(1.0, len(axes) + 1) @ axes + 1e-9)


def _dimensions_to_keep(
    n_dimensions: int | str | None, n_columns: int, n_rows: int
) -> tuple[int, int] | None:
    """Return the usual and the greatest number of principal components; None keeps the columns."""
    if not isinstance(n_dimensions, str):
        return None if n_dimensions is None else (n_dimensions, n_dimensions)
    if n_columns <= AUTO_DIMENSIONS:
        return None
    room = max(n_rows // ROWS_PER_DIMENSION, 2)
    return min(room, AUTO_DIMENSIONS), min(room, MOST_DIMENSIONS)


def axes_to_keep(n_dimensions: int | str | None, eigenvalues: np.ndarray, n_rows: int) -> int:
    """Return how many of some principal components a frame would keep."""
    counts = _dimensions_to_keep(n_dimensions, len(eigenvalues), n_rows)
    return len(eigenvalues) if counts is None else _axes_worth_keeping(eigenvalues, *counts)


def choose_frame(
    sample: Sample,
    periods: np.ndarray,
    standardize: bool | str,
    n_dimensions: int | str | None,
    unskew: bool,
    input_eps: float,
) -> Frame:
    """Return coordinates of spread about 1. Periodic columns come last, and are never mixed."""
    rows, weights, n_columns = sample.rows, sample.weights, sample.rows.shape[1]
    low, high = rows.min(axis=0), rows.max(axis=0)
    varies = high - low > 8 * input_eps * np.maximum(-low, high)
    columns, angles = (np.flatnonzero(varies & kind) for kind in (periods == 0, periods > 0))
    some = _some(rows)
    if standardize == "auto":
        seen = rows[:, columns] if len(columns) <= 4 * AUTO_DIMENSIONS else rows[some, columns]
        fractions = (seen - low[columns]) / (high - low)[columns]
        spreads = fractions.std(axis=0) * (high - low)[columns]
        standardize = not (
            spreads.any() and share_a_unit(spreads[spreads > 0], fractions[:, spreads > 0])
        )
    # Principal components rest on second moments, so for them a column is judged as one group.
    n_groups = 1 if len(columns) > AUTO_DIMENSIONS else 4
    warp = choose_warp(rows[some], weights[some], periods, unskew and bool(standardize), n_groups)
    warped = warp.apply_on_host(rows)
    offset, spread, standard = _standardise(warped, weights)
    offset[periods > 0], spread[periods > 0] = 0, periods[periods > 0] / np.sqrt(12)
    measured = np.zeros(n_columns)
    if not varies.any():
        nothing = np.zeros((n_columns, 1))
        return Frame(warp, offset, nothing, nothing.T, 0.0, measured)

    _warn_if_blurred(rows[some], (warped[some] - offset) / spread, columns)
    weighted = standard if len(columns) == n_columns else standard[:, columns]
    weighted *= np.sqrt(weights / weights.sum())[:, None]
    # Past that many columns there are too many pairs, and a copy hardly sways so many.
    compared = 0 < len(columns) <= _MOST_COMPARED
    correlations = weighted.T @ weighted if compared else None
    original = np.arange(len(columns)) if correlations is None else _originals(correlations)
    kept, signs = np.unique(original), np.ones(len(columns))
    if correlations is not None:
        signs = np.sign(correlations[original, np.arange(len(columns))])
        correlations = correlations[np.ix_(kept, kept)]
    units = spread.copy()
    counts = _dimensions_to_keep(n_dimensions, len(kept), len(rows)) if len(kept) else None
    if not standardize and len(kept):
        leading = np.sort(spread[columns[kept]])[::-1][: counts[0] if counts else None]
        units[columns] = leading[0] * np.sqrt(np.mean((leading / leading[0]) ** 2))
    relative = (spread / units)[columns[kept]]
    if counts is None:
        axes, measured[columns[kept]] = np.eye(len(kept)), 1
    else:  # Principal components have no units, so a reduced density stays in theirs.
        axes = _principal_axes(weighted, correlations, relative, *counts)
    measured[angles], n_axes = 1, axes.shape[1] + len(angles)
    check_dimensions(n_axes)

    forward, backward = np.zeros((n_columns, n_axes)), np.zeros((n_axes, n_columns))
    plain, last = slice(axes.shape[1]), np.arange(axes.shape[1], n_axes)
    forward[columns[kept], plain] = axes / units[columns[kept], None]
    to_standard = (axes / relative[:, None])[np.searchsorted(kept, original)]
    backward[plain, columns] = to_standard.T * signs * spread[columns]
    forward[angles, last], backward[last, angles] = 1 / units[angles], units[angles]
    return Frame(warp, offset, forward, backward, -np.log(units) @ measured, measured)


def _warn_if_blurred(rows: _Rows, standard: _Rows, columns: np.ndarray) -> None:
    """Warn of a column that is left with only a few values at the working precision."""
    left = _count_distinct(np.clip(standard[:, columns], -FAR, FAR).astype(working_dtype()))
    few = columns[left < 16]
    for column in few[4 * left[left < 16] < _count_distinct(rows[:, few])]:
        warnings.warn(
            f"Column {column} spans too many orders of magnitude for {working_dtype()}, so "
            "only its largest gaps are seen. If it holds codes for missing values, remove "
            "them; otherwise transform it, or enable jax_enable_x64.",
            ClusteringWarning,
            stacklevel=2,
        )


def _count_distinct(rows: _Rows) -> np.ndarray:
    return 1 + np.count_nonzero(np.diff(np.sort(rows, axis=0), axis=0), axis=0)


def rounding_variance(sample: Sample, frame: Frame) -> Float[np.ndarray, " d"]:
    """Return the variance that rounding of the columns hides, along each working axis.

    Counting it stops a column with few distinct values from driving its scale to zero.
    """
    some, scales = _some(sample.rows), np.abs(frame.forward).max(axis=1)
    rows, weights = frame.warp.apply_on_host(sample.rows[some]) * scales, sample.weights[some]
    axes = frame.forward / np.where(scales > 0, scales, 1)[:, None]  # so that no square overflows
    variance = hidden_by_rounding(rows, weights / weights.sum()) @ axes**2
    return np.where(frame.forward.any(axis=0), variance, 1.0)
