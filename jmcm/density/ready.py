"""Ready-made densities for ``cluster_density``."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from sklearn.utils.validation import check_is_fitted

from jmcm._types import AnyArray, LogDensity, Point, Scalar, record
from jmcm.density.gaussians import Gaussians
from jmcm.density.shared.mixture import Mixture


def kde_density(
    X: ArrayLike, bandwidth: ArrayLike | None = None, *, sample_weight: ArrayLike | None = None
) -> Mixture:
    """Return the Gaussian kernel density estimate of ``X``, differentiable in every argument.

    ``bandwidth`` is the kernel's standard deviation: one number, or one for each column. The
    default is Scott's rule for each column.

    Examples
    --------
    >>> import jmcm
    >>> X, _ = jmcm.datasets.make_quadrimodal(200, random_state=0)
    >>> jmcm.cluster_density(jmcm.kde_density(X), X).modes.shape[1]
    2
    """
    rows = jnp.asarray(X, float)
    if rows.ndim != 2:
        raise ValueError(f"X must be a matrix of rows, but its shape is {rows.shape}.")
    weights = jnp.ones(len(rows)) if sample_weight is None else jnp.asarray(sample_weight, float)
    shares = weights / weights.sum()
    if bandwidth is None:
        mean = jnp.sum(shares[:, None] * rows, axis=0, keepdims=True)
        variance = jnp.sum(shares[:, None] * (rows - mean) ** 2, axis=0)
        spread = jnp.sqrt(jnp.where(variance > 0, variance, 1))
        bandwidth = spread * jnp.sum(shares**2) ** (1 / (rows.shape[1] + 4))
    scales = jnp.broadcast_to(jnp.asarray(bandwidth, float), rows.shape[1:])
    if not isinstance(scales, jax.core.Tracer) and not np.all(np.asarray(scales) > 0):
        raise ValueError(f"bandwidth must be positive, not {bandwidth}.")
    log_weights = jnp.where(shares > 0, jnp.log(jnp.where(shares > 0, shares, 1)), -jnp.inf)
    return Mixture(rows, log_weights, scales)


@record
class _UnequalMixture:
    log_weights: Float[AnyArray, " l"]
    means: Float[AnyArray, "l d"]
    precisions_cholesky: Float[AnyArray, "l d d"]  # upper triangles

    def __call__(self, x: Point) -> Scalar:
        whiteners = jnp.asarray(self.precisions_cholesky).swapaxes(1, 2)
        return Gaussians.of(jnp.asarray(self.means), self.log_weights, whiteners)(x)


def gaussian_mixture_density(estimator: Any) -> LogDensity:
    """Return the log-density of a fitted scikit-learn ``GaussianMixture``, of any covariance type.

    It is a pytree with ``log_weights``, ``means`` and ``precisions_cholesky``.

    Examples
    --------
    >>> import jmcm
    >>> from sklearn.mixture import GaussianMixture
    >>> X, _ = jmcm.datasets.make_quadrimodal(random_state=0)
    >>> density = jmcm.gaussian_mixture_density(GaussianMixture(1).fit(X))
    >>> len(jmcm.cluster_density(density, X).modes)
    1
    """
    check_is_fitted(estimator, "precisions_cholesky_")
    n_components, n_features = estimator.means_.shape
    factors = estimator.precisions_cholesky_
    if estimator.covariance_type in ("diag", "spherical"):
        factors = factors.reshape(n_components, -1, 1) * np.eye(n_features)
    factors = np.broadcast_to(factors, (n_components, n_features, n_features)).copy()
    return _UnequalMixture(np.log(estimator.weights_), estimator.means_.copy(), factors)
