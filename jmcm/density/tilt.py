"""A full shared covariance, for groups whose columns are strongly correlated."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from jmcm.density.mixture import Mixture
from jmcm.density.summary import Summary

# In nats per row for each axis after the first; in two dimensions, 0.5 is a correlation of 0.8.
# Below it, diagonal components tile the groups well, and cluster real tables better.
_LEAST_GAIN = 0.5
_HOPELESS_GAIN = 0.02
_EM_STEPS = 8


def _full_covariances(mixture: Mixture, summary: Summary) -> Iterator[np.ndarray]:
    """Yield the shared covariance, in bandwidths, after each step of unconstrained EM."""
    points, centres = summary.points / mixture.scales, mixture.unit().centres
    row_shares, weights = summary.weights / summary.weights.sum(), np.exp(mixture.log_weights)
    whiten = np.eye(summary.n_features)
    for _ in range(_EM_STEPS):
        logs = np.log(weights) - 0.5 * cdist(points @ whiten, centres @ whiten, "sqeuclidean")
        shares = softmax(logs, axis=1) * row_shares[:, None]
        weights = shares.sum(axis=0) + 1e-300
        centres = shares.T @ points / weights[:, None]
        row, component = np.nonzero(shares > 1e-4 * row_shares[:, None])
        gaps = points[row] - centres[component]
        covariance = gaps.T * shares[row, component] @ gaps
        covariance += np.diag(summary.hidden_variance / mixture.scales**2 + 1e-6)
        yield covariance
        whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T


def tilted_axes(mixture: Mixture, summary: Summary) -> np.ndarray | None:
    """Return a map of determinant ±1 that decorrelates rows about their components, if it pays.

    A diagonal covariance along the new axes is a full one along the old.
    """
    for covariance in _full_covariances(mixture, summary):
        variances, axes = np.linalg.eigh(covariance)
        gain = 0.5 * np.log(np.diag(covariance) / variances).sum() / max(len(axes) - 1, 1)
        if gain < _HOPELESS_GAIN:
            break
    if gain <= _LEAST_GAIN:
        return None
    return axes / mixture.scales[:, None] * np.exp(np.log(mixture.scales).mean())


def tilt(summary: Summary, axes: np.ndarray) -> Summary:
    """Return the summary of ``points @ axes``."""
    return dataclasses.replace(
        summary,
        points=summary.points @ axes,
        cell_variance=summary.cell_variance @ axes**2,
        rounding_variance=summary.rounding_variance @ axes**2,
    )
