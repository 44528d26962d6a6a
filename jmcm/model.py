"""The fitted model as a pytree."""

import dataclasses
import functools
import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jmcm._types import AnyArray, Point, PyTree, record
from jmcm.coordinates.embedding import Embedding
from jmcm.coordinates.frame import Frame
from jmcm.core.starts import most_components
from jmcm.density.local import LocalMixture
from jmcm.density.neighbourhoods import Density, Index, Members, indexed
from jmcm.density.placed import AnyMixture
from jmcm.density.shared.mixture import ScaledMixture
from jmcm.device.padding import coarse_capacity, pad
from jmcm.device.precision import usual_promotion
from jmcm.device.programs import is_traced
from jmcm.device.turns import in_turns
from jmcm.fitted import Fitted
from jmcm.labels.basins import BasinFinder, basins_of, cluster_logs
from jmcm.rows.dlpack import as_jax
from jmcm.rows.validation import check_parameters


@record
class Model:
    """A fitted clustering for JAX pipelines: ``MCM.model_``, or the result of ``fit_model``.

    Its methods take one row ``(D,)`` or a batch ``(..., D)``, in the units of the training data,
    and return JAX arrays on the rows' device. They work under ``jit``, ``vmap``, ``scan``,
    ``shard_map`` and ``jax.export``. Every leaf is a float, so ``jax.grad`` accepts a whole model.

    Attributes
    ----------
    mixture : callable pytree with ``centres`` (l, d) and ``log_weights`` (l,)
        The density of ``transform(X)``: a ``LocalMixture``, or for the paper's mixture one in
        which every component is a standard normal. It is padded with components whose log-weight is
        minus infinity, so that a refit has the same shapes.
    n_clusters : integer array of shape ()
    converged : boolean array of shape ()
        Whether the fit and its searches ended as they should. The other fields are internal.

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
    status: Float[AnyArray, " 2"]

    @property
    def n_clusters(self) -> Int[AnyArray, "..."]:
        return self.status[..., 0].astype(np.int32)

    @property
    def converged(self) -> Bool[AnyArray, "..."]:
        return self.status[..., 1] > 0

    def transform(self, X: ArrayLike) -> Float[Array, "*n d"]:
        """Return the rows in the coordinates of ``mixture``."""
        return self._each_row(X, _transform)

    def log_density(self, X: ArrayLike) -> Float[Array, "*n"]:
        """Return the fitted log-density; differentiable in the rows and in the model."""
        return self._each_row(X, _log_density)

    def predict_proba(self, X: ArrayLike) -> Float[Array, "*n k"]:
        """Return each cluster's probability; differentiable in the rows and in the model."""
        return self._each_row(X, _probabilities)

    def predict_log_proba(self, X: ArrayLike, temperature: ArrayLike = 1.0) -> Float[Array, "*n k"]:
        """Return the log of each cluster's probability, which is finite, as is its gradient.

        The logs are divided by ``temperature`` and normalised again, so above 1 they are softer.
        """
        if not isinstance(temperature, jax.core.Tracer):
            check_parameters({"temperature": np.asarray(temperature).tolist()})
        whole = dataclasses.replace(self, index=None)  # a distant cluster's figure is wanted too
        return whole._each_row(X, _log_probabilities, temperature)

    @usual_promotion()
    def sample(self, key: Array, n: int, cluster: ArrayLike | None = None) -> Float[Array, "n D"]:
        """Draw ``n`` rows from the density, or from the components of one ``cluster``.

        Under a transformation, a cluster that does not exist gives NaN.
        """
        return _rows_of(self, draw_points(self, key, n, cluster))

    def predict(self, X: ArrayLike) -> Int[Array, "*n"]:
        """Return the cluster that each row climbs to, or -1 for a row with NaN or infinity."""
        return self._each_row(X, _label)

    @property
    def _n_features(self) -> int:
        return len(self.frame.offset if self.embedding is None else self.embedding.reduction.mean)

    def _checked(self, X: ArrayLike) -> Array:
        X, n_features = as_jax(X), self._n_features
        if X.shape[-1:] != (n_features,):
            raise ValueError(f"X has shape {X.shape}, but the model expects {n_features} features.")
        return X

    @usual_promotion()
    def _each_row(self, X: ArrayLike, function: "_Answer", *extra: PyTree) -> Array:
        X = self._checked(X)
        sharding = jax.typeof(X).sharding
        if sharding.mesh.explicit_axes:
            return _sharded_answer(function, sharding, self, X, *extra)
        return _answer(function, self, X, *extra)


def assemble_model(
    mixture: AnyMixture,
    neighbours: Members,
    basins: BasinFinder,
    clusters: Int[np.ndarray, " m"],
    frame: Frame,
    embedding: Embedding | None,
    n_columns: int,
    converged: bool,
) -> Model:
    """Pad a fit as ``basins`` is, and to ``n_columns`` of probabilities."""
    local, slots = mixture.scaled().as_local(), len(basins.component_modes)
    model = Model(
        mixture=mixture.padded(slots).scaled(),
        embedding=embedding,
        frame=frame,
        index=Index.of(local, neighbours, slots),
        basins=basins,
        mode_clusters=pad(clusters, slots).astype(float),
        cluster_slots=np.zeros(n_columns),
        status=np.array([len(np.unique(clusters)), converged], float),
    )
    # A Python number is of another type to ``jit`` than the array that a loaded model has.
    return jax.tree.map(np.asarray, model)


def model_of(fitted: Fitted) -> Model:
    clusters = fitted.mode_clusters(None)
    count = max(len(fitted.component_modes), len(fitted.graph.modes))
    # Room for twice the largest start, since that and growth's counts vary from fit to fit.
    room = 2 * most_components(len(fitted.summary.points))
    slots = room if count <= room else coarse_capacity(count)
    return assemble_model(
        fitted.mixture,
        fitted.neighbours,
        basins_of(fitted.mixture.scaled().as_local(), *fitted.basin_rule, slots),
        clusters,
        fitted.scaled_frame,
        fitted.embedding,
        n_columns=clusters.max() + 1,
        converged=fitted.converged,
    )


@usual_promotion()
def draw_points(model: Model, key: Array, n: int, cluster: ArrayLike | None) -> Float[Array, "n d"]:
    """Draw in the coordinates of ``model.mixture``."""
    if not isinstance(n, numbers.Integral) or n < 0:
        raise ValueError(f"n must be a whole number of rows, and static under jit, not {n!r}.")
    if cluster is not None and np.shape(cluster) != ():
        raise ValueError(f"cluster must be one number, but its shape is {np.shape(cluster)}.")
    if not (cluster is None or isinstance(cluster, jax.core.Tracer) or is_traced(model)):
        known = np.unique(model.mode_clusters).astype(int)
        if np.asarray(cluster).dtype.kind not in "iu" or cluster not in known:
            raise ValueError(f"There is no cluster {cluster!r} among the model's {len(known)}.")
    return _drawn(int(n), model, key, cluster)


@functools.partial(jax.jit, static_argnums=0)
def _drawn(n: int, model: Model, key: Array, cluster: Array | None) -> Array:
    mixture, (choose, scatter) = model.mixture, jax.random.split(key)
    chances = jnp.exp(mixture.log_weights)
    if cluster is not None:
        chances *= model.mode_clusters[model.basins.component_modes.astype(int)] == cluster
    chosen = jax.random.choice(choose, len(chances), (n,), p=chances / (chances.sum() + 1e-30))
    gaps = jax.random.normal(scatter, (n, mixture.centres.shape[1]))
    if isinstance(mixture, LocalMixture):
        eye = jnp.broadcast_to(jnp.eye(gaps.shape[1]), mixture.whiteners.shape)
        roots = jax.scipy.linalg.solve_triangular(mixture.whiteners, eye, lower=True)

        def coloured(chosen: Array, gaps: Array) -> Array:
            return jnp.sum(roots[chosen] * gaps[:, None, :], axis=2)

        gaps = in_turns(coloured, gaps.shape[1] ** 2, chosen, gaps)
    return jnp.where(chances.any(), mixture.centres[chosen] + gaps, jnp.nan)


@jax.jit
def _rows_of(model: Model, points: Array) -> Array:
    def to_user(points: Array) -> Array:
        rows = model.frame.to_user(points)
        return rows if model.embedding is None else model.embedding.to_user(rows)

    return in_turns(to_user, model._n_features, points)


_Answer = Callable[..., Array]
"""Takes a model, its density as kernels take it, a row after any embedding, and its point."""


def _transform(_model: Model, _density: Density, _row: Array, point: Point) -> Array:
    return point


def _log_density(model: Model, density: Density, row: Array, point: Point) -> Array:
    return density(point) + model.frame.log_volume(row[None])[0]


def _log_probabilities(
    model: Model, density: Density, _row: Array, point: Point, temperature: Array | float = 1.0
) -> Array:
    clusters = model.mode_clusters, model.cluster_slots
    return cluster_logs(model.basins, density, *clusters, temperature, point)


def _probabilities(model: Model, density: Density, row: Array, point: Point) -> Array:
    return jnp.exp(_log_probabilities(model, density, row, point))


def likeliest_components(model: Model, X: ArrayLike) -> Int[Array, "*n"]:
    return model._each_row(X, _component)


def _component(model: Model, density: Density, _row: Array, point: Point) -> Array:
    home, count = density.home_of(point), len(model.mixture.centres)
    return density.of_members(jnp.arange(count), home)[
        density.around(home).log_joint(point).argmax()
    ]


def _label(model: Model, density: Density, row: Array, point: Point) -> Array:
    basins, density, point = jax.lax.stop_gradient((model.basins, density, point))
    cluster = model.mode_clusters.astype(int)[basins.mode_of(density, point)]
    return jnp.where(jnp.isfinite(row).all(), cluster, -1)


def _cost(model: Model) -> int:
    """Return the size of the largest array in answering for one row."""
    slots, d = model.mixture.centres.shape
    of_density = slots * d if model.index is None else slots + model.index.members.shape[1] * d**2
    climb = None if model.embedding is None else model.embedding.climb
    n_anchors = 0 if climb is None else climb.anchors.keys.shape[1]
    return max(of_density, n_anchors, model._n_features, len(model.cluster_slots))


@functools.partial(jax.jit, static_argnums=0)
def _answer(function: _Answer, model: Model, X: Array, *extra: Array) -> Array:
    model = jax.tree.map(functools.partial(jnp.asarray, dtype=float), model)
    each = functools.partial(function, model, indexed(model.mixture.gaussians(), model.index))

    def answer(rows: Array) -> Array:
        rows = rows.astype(float)
        if model.embedding is not None:
            rows = jax.vmap(model.embedding)(rows)[0]
        return jax.vmap(lambda *row: each(*row, *extra))(rows, model.frame.trace_to_working(rows))

    result = in_turns(answer, _cost(model), X.reshape(-1, X.shape[-1]))
    return result.reshape(X.shape[:-1] + result.shape[1:])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sharded_answer(
    function: _Answer, sharding: PyTree, model: Model, X: Array, *extra: Array
) -> Array:
    """Rows are independent, so each device answers for its own, and they keep their sharding."""
    batch = PartitionSpec(*tuple(sharding.spec)[: X.ndim - 1])
    return jax.shard_map(
        functools.partial(_answer, function),
        mesh=sharding.mesh,
        in_specs=(PartitionSpec(), batch, *[PartitionSpec()] * len(extra)),
        out_specs=batch,
        axis_names=set(sharding.mesh.explicit_axes),
    )(model, jax.sharding.reshard(X, sharding.update(spec=batch)), *extra)
