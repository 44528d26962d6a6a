"""Choosing coordinates: centre, scale, drop what carries nothing, and reduce many columns."""

from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jmcm._types import Weights
from jmcm.coordinates.discrete import are_categories
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.spreads import plain_groups, rounding_steps, stretches
from jmcm.coordinates.units import AUTO_DIMENSIONS, distinct_columns, odds_of_one_unit
from jmcm.coordinates.varying import varying_columns
from jmcm.coordinates.warp import Warp, choose_warp
from jmcm.rows.sample import Sample
from jmcm.rows.validation import MOST_DIMENSIONS, check_dimensions

ROWS_PER_DIMENSION = 10
_FLAT_SPECTRUM = 0.5
_TAIL = 0.01
_MOST_COMPARED = 2048
_RANKED_VALUES = 1 << 17
_FEWEST_RANKED_ROWS = 512
_JUDGED_ROWS = 1024
_MOST_STRETCH = 1e4  # past which float32 would blur the groups anyway

_Rows = Float[np.ndarray, "n D"]


def some_rows(rows: _Rows) -> slice:
    """Return enough rows, evenly spaced, for the order statistics of each column."""
    return slice(
        None, None, -(-len(rows) // max(_RANKED_VALUES // rows.shape[1], _FEWEST_RANKED_ROWS))
    )


def _judged(rows: _Rows) -> _Rows:
    return rows[:: -(-len(rows) // _JUDGED_ROWS)]


def hidden_by_rounding(rows: Float[Any, "n D"], shares: Float[Any, " n"]) -> Float[Any, " D"]:
    """Return Sheppard's variance, but at most the column's own, which for a rare flag is less."""
    own = shares @ (rows - (shares @ rows)[None]) ** 2
    return rows.__array_namespace__().minimum(rounding_steps(rows) ** 2 / 12, own)


def standardise(rows: _Rows, weights: Weights) -> tuple[np.ndarray, np.ndarray, _Rows]:
    """Return each column's mean and spread, and the standardised rows, with tails pulled in."""
    low, high = np.quantile(
        rows[some_rows(rows)], [_TAIL, 1 - _TAIL], axis=0, method="inverted_cdf"
    )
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


def _own_scales(
    sample: Sample, columns: np.ndarray, periods: np.ndarray, standardize: bool | str, unskew: bool
) -> tuple[Warp, np.ndarray | None]:
    """Return a warp, and each standardised column's stretch; None if the columns share a unit."""
    rows, weights = (each[some_rows(sample.rows)] for each in (sample.rows, sample.weights))
    straight, judged = choose_warp(rows, weights, periods, False, 1), _judged(rows)
    if not standardize:
        return straight, None
    given, stretch = judged[:, columns], np.ones(len(periods))
    distinct = distinct_columns(given)
    # Principal components rest on second moments, so for them a column is judged as one group.
    warp = choose_warp(rows, weights, periods, unskew, 1 if len(distinct) > AUTO_DIMENSIONS else 4)
    if not len(distinct):
        return warp, stretch
    warped, alike = warp.apply_on_host(judged)[:, columns], np.ones(len(judged))
    scaled = warped / standardise(warped, alike)[1]
    groups = plain_groups(scaled[:, distinct])
    stretch[columns] = np.minimum(stretches(scaled, groups), _MOST_STRETCH)
    if standardize == "auto":
        given, own = given[:, distinct], stretch[columns][distinct]
        spreads = standardise(given, alike)[1] / own
        if odds_of_one_unit(given, scaled[:, distinct] * own, spreads, groups) > 0:
            return straight, None
    return warp, stretch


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
    varies = varying_columns(rows, input_eps)
    columns, angles = (np.flatnonzero(varies & kind) for kind in (periods == 0, periods > 0))
    warp, stretch = _own_scales(sample, columns, periods, standardize, unskew)
    warped = warp.apply_on_host(rows)
    offset, spread, standard = standardise(warped, weights)
    offset[periods > 0], spread[periods > 0] = 0, periods[periods > 0] / np.sqrt(12)
    measured = np.zeros(n_columns)
    if not varies.any():
        nothing = np.zeros((n_columns, 1))
        return Frame(warp, offset, nothing, nothing.T, 0.0, measured)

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
    units = spread / (1 if stretch is None else stretch)
    n_rows = int(weights.sum()) if are_categories(sample) else len(rows)
    counts = _dimensions_to_keep(n_dimensions, len(kept), n_rows) if len(kept) else None
    if stretch is None and len(kept):
        leading = np.sort(spread[columns[kept]])[::-1][: counts[0] if counts else None]
        common = leading[0] * np.sqrt(np.mean((leading / leading[0]) ** 2))
        units[columns] = min(common, _MOST_STRETCH * np.median(leading))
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


def rounding_variance(sample: Sample, frame: Frame) -> Float[np.ndarray, " d"]:
    """Return the variance that rounding of the columns hides, along each working axis.

    Counting it stops a column with few distinct values from driving its scale to zero.
    """
    some, scales = some_rows(sample.rows), np.abs(frame.forward).max(axis=1)
    rows, weights = frame.warp.apply_on_host(sample.rows[some]) * scales, sample.weights[some]
    axes = frame.forward / np.where(scales > 0, scales, 1)[:, None]  # so that no square overflows
    variance = hidden_by_rounding(rows, weights / weights.sum()) @ axes**2
    return np.where(frame.forward.any(axis=0), variance, 1.0)
