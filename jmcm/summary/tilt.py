"""New axes for groups whose columns are strongly correlated.

k-means and diagonal covariances both miss groups that lie side by side across a thin direction.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from jmcm.coordinates.choice import ROWS_PER_DIMENSION
from jmcm.summary.summary import Summary

# In nats per row for each axis after the first; in two dimensions, a correlation of 0.74.
# Below it, components tile the groups well as they are.
_LEAST_GAIN = 0.4
_CELLS = 8  # many small cells would hide a tilt
_MOST_STRETCH = 30

_Matrix = Float[np.ndarray, "d d"]


def tilt_of_cells(summary: Summary, k_means: Callable[[int], np.ndarray]) -> _Matrix | None:
    """Return axes that make the points round within a few cells of k-means, if that pays."""
    points, shares, d = summary.points, summary.weights / summary.weights.sum(), summary.n_features
    if d == 1 or len(points) < _CELLS + ROWS_PER_DIMENSION * d:
        return None
    centres = k_means(_CELLS)
    gaps = points - centres[cdist(points, centres, "sqeuclidean").argmin(axis=1)]
    # Only directions count, or one wide group or a few outliers would decide.
    squares = np.einsum("ni,ni->n", gaps, gaps)
    scatter = gaps.T * (shares / np.maximum(squares / (np.median(squares) + 1e-300), 1)) @ gaps
    return whitening_axes(scatter + np.diag(summary.hidden_variance))


def whitening_axes(scatter: _Matrix) -> _Matrix | None:
    """Return a map of determinant 1 that makes ``scatter`` round, if it is strongly correlated."""
    variances, axes = np.linalg.eigh(scatter)
    variances = np.maximum(variances, variances[-1] / _MOST_STRETCH**2)
    if (
        0.5 * np.sum(np.log(np.diag(scatter)) - np.log(variances))
        <= _LEAST_GAIN * (len(axes) - 1) + 1e-9
    ):
        return None
    return axes * np.exp(0.5 * (np.log(variances).mean() - np.log(variances)))


def tilt(summary: Summary, axes: _Matrix) -> Summary:
    """Return the summary of ``points @ axes``."""
    return dataclasses.replace(
        summary,
        points=summary.points @ axes,
        rounding_variance=summary.rounding_variance @ axes**2,
    )
