"""The fitted model as a pytree."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jmcm._types import AnyArray, Point, PyTree, record
from jmcm.coordinates.embedding import Embedding
from jmcm.coordinates.frame import Frame
from jmcm.density.local.mixture import LocalMixture
from jmcm.density.neighbourhoods import Density, Index, indexed
from jmcm.density.shared.mixture import ScaledMixture
from jmcm.fitted import Fitted
from jmcm.labels.basins import BasinFinder, basins_of, cluster_shares

_ROWS_AT_ONCE = 2048  # each meets every anchor


@record
class Model:
    """A fitted clustering for JAX pipelines: ``MCM.model_``.

    Its methods take one row ``(D,)`` or a batch ``(..., D)``, in the units of the training data,
    and return JAX arrays on the rows' device. They work under ``jit``, ``vmap``, ``scan``,
    ``shard_map`` and ``jax.export``. Every leaf is a float, so ``jax.grad`` accepts a whole model.

    Attributes
    ----------
    mixture : callable pytree with ``centres`` (l, d) and ``log_weights`` (l,)
        The density of ``transform(X)``: a ``LocalMixture``, or for the paper's mixture one in
        which every component is a standard normal. The other fields are internal.

    Examples
    --------
    >>> import jax, jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> model = jmcm.MCM(n_clusters=3).fit(X).model_
    >>> jax.jit(jmcm.Model.predict)(model, X[:5]).shape
    (5,)
    """

    mixture: ScaledMixture | LocalMixture
    embedding: Embedding | None
    frame: Frame
    index: Index | None
    basins: BasinFinder
    mode_clusters: Float[AnyArray, " m"]
    cluster_slots: Float[AnyArray, " k"]  # zeros; its length is what ``jit`` must know

    def transform(self, X: ArrayLike) -> Float[Array, "*n d"]:
        """Return the rows in the coordinates of ``mixture``."""
        return self._each_row(X, _transform)

    def log_density(self, X: ArrayLike) -> Float[Array, "*n"]:
        """Return the fitted log-density; differentiable in the rows and in the model."""
        return self._each_row(X, _log_density)

    def predict_proba(self, X: ArrayLike) -> Float[Array, "*n k"]:
        """Return each cluster's probability; differentiable in the rows and in the model."""
        return self._each_row(X, _probabilities)

    def predict(self, X: ArrayLike) -> Int[Array, "*n"]:
        """Return the cluster that each row climbs to, or -1 for a row with NaN or infinity."""
        return self._each_row(X, _label)

    def _each_row(self, X: ArrayLike, function: "_Answer") -> Array:
        columns = self.frame.offset if self.embedding is None else self.embedding.reduction.mean
        X, n_features = jnp.asarray(X), len(columns)
        if X.shape[-1:] != (n_features,):
            raise ValueError(f"X has shape {X.shape}, but the model expects {n_features} features.")
        sharding = jax.typeof(X).sharding
        if sharding.mesh.explicit_axes:
            return _sharded_answer(function, sharding, self, X)
        return _answer(function, self, X)


def model_of(fitted: Fitted) -> Model:
    clusters = fitted.mode_clusters(None)
    scaled = fitted.mixture.scaled()
    return Model(
        mixture=scaled,
        embedding=fitted.embedding,
        frame=fitted.scaled_frame,
        index=Index.of(scaled.as_local(), fitted.neighbours),
        basins=basins_of(scaled.as_local(), *fitted.basin_rule),
        mode_clusters=clusters.astype(float),
        cluster_slots=np.zeros(clusters.max() + 1),
    )


_Answer = Callable[[Model, Density, Array, Point], Array]
"""Takes a model, its density as kernels take it, a row after any embedding, and its point."""


def _transform(_model: Model, _density: Density, _row: Array, point: Point) -> Array:
    return point


def _log_density(model: Model, density: Density, row: Array, point: Point) -> Array:
    return density(point) + model.frame.log_volume(row[None])[0]


def _probabilities(model: Model, density: Density, _row: Array, point: Point) -> Array:
    return cluster_shares(model.basins, density, model.mode_clusters, model.cluster_slots, point)


def _label(model: Model, density: Density, row: Array, point: Point) -> Array:
    basins, density, point = jax.lax.stop_gradient((model.basins, density, point))
    cluster = model.mode_clusters.astype(int)[basins.mode_of(density, point)]
    return jnp.where(jnp.isfinite(row).all(), cluster, -1)


@functools.partial(jax.jit, static_argnums=0)
def _answer(function: _Answer, model: Model, X: Array) -> Array:
    model = jax.tree.map(functools.partial(jnp.asarray, dtype=float), model)
    rows = X.reshape(-1, X.shape[-1]).astype(float)
    if model.embedding is not None:
        rows = jax.lax.map(model.embedding, rows, batch_size=_ROWS_AT_ONCE)[0]
    each = functools.partial(function, model, indexed(model.mixture.gaussians(), model.index))
    result = jax.vmap(each)(rows, model.frame.trace_to_working(rows))
    return result.reshape(X.shape[:-1] + result.shape[1:])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sharded_answer(function: _Answer, sharding: PyTree, model: Model, X: Array) -> Array:
    """Rows are independent, so each device answers for its own, and they keep their sharding."""
    batch = PartitionSpec(*tuple(sharding.spec)[: X.ndim - 1])
    return jax.shard_map(
        functools.partial(_answer, function),
        mesh=sharding.mesh,
        in_specs=(PartitionSpec(), batch),
        out_specs=batch,
        axis_names=set(sharding.mesh.explicit_axes),
    )(model, jax.sharding.reshard(X, sharding.update(spec=batch)))
