"""The fitted model as a pytree."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jmcm._types import Leaf, record
from jmcm.density.frame import Frame
from jmcm.density.mixture import UnitMixture, responsibilities
from jmcm.device.precision import matmul
from jmcm.morse.ascent import Targets
from jmcm.morse.basins import basin_of_one
from jmcm.morse.terrain import Stride


def cluster_shares(mixture: UnitMixture, membership: jax.Array, point: jax.Array) -> jax.Array:
    """Return the share of the density at ``point`` that each cluster's components hold."""
    return matmul(responsibilities(point, mixture.centres, mixture.log_weights)[0], membership)


@record
class Model:
    """A fitted clustering for JAX pipelines: ``MCM.model_``.

    Its methods take one row ``(D,)`` or a batch ``(..., D)``, in the units of the training data,
    and return JAX arrays on the rows' device. They work under ``jit``, ``vmap``, ``scan`` and
    ``jax.export``. Every leaf is a float, so ``jax.grad`` accepts a whole model.

    Attributes
    ----------
    mixture : callable pytree with ``centres`` (l, d) and ``log_weights`` (l,)
        The density of ``transform(X)``, in which every component is a unit Gaussian. The other
        fields are internal.

    Examples
    --------
    >>> import jax, jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> model = jmcm.MCM(n_clusters=3).fit(X).model_
    >>> jax.jit(jmcm.Model.predict)(model, X[:5]).shape
    (5,)
    """

    mixture: UnitMixture
    frame: Frame
    stride: Stride
    targets: Targets
    mode_membership: Leaf  # (m, k) ones and zeros
    component_membership: Leaf  # (l, k)

    def transform(self, X: ArrayLike) -> jax.Array:
        """Return the rows in the coordinates of ``mixture``."""
        return self._each_row(X, lambda _model, _row, point: point)

    def log_density(self, X: ArrayLike) -> jax.Array:
        """Return the fitted log-density; differentiable in the rows and in the model."""
        return self._each_row(
            X, lambda model, row, point: model.mixture(point) + model.frame.log_volume(row[None])[0]
        )

    def predict_proba(self, X: ArrayLike) -> jax.Array:
        """Return each cluster's probability; differentiable in the rows and in the model."""
        return self._each_row(
            X,
            lambda model, _, point: cluster_shares(
                model.mixture, model.component_membership, point
            ),
        )

    def predict(self, X: ArrayLike) -> jax.Array:
        """Return the cluster that each row climbs to, or -1 for a row with NaN or infinity."""

        def label(model: Model, row: jax.Array, point: jax.Array) -> jax.Array:
            mode = basin_of_one(
                *jax.lax.stop_gradient((model.mixture, model.stride, model.targets, point))
            )
            return jnp.where(jnp.isfinite(row).all(), jnp.argmax(model.mode_membership[mode]), -1)

        return self._each_row(X, label)

    def _each_row(self, X: ArrayLike, function: Callable[..., jax.Array]) -> jax.Array:
        X, n_features = jnp.asarray(X), len(self.frame.offset)
        if X.shape[-1:] != (n_features,):
            raise ValueError(f"X has shape {X.shape}, but the model expects {n_features} features.")
        model = jax.tree.map(functools.partial(jnp.asarray, dtype=float), self)
        rows = X.reshape(-1, n_features).astype(float)
        result = jax.vmap(functools.partial(function, model))(
            rows, model.frame.trace_to_working(rows)
        )
        return result.reshape(X.shape[:-1] + result.shape[1:])
