"""Modal clustering of any log-density, and its losses as differentiable functions."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jmcm._types import LogDensity, PyTree, record
from jmcm.any_density.draws import Layout, flatten_draws
from jmcm.any_density.geometry import Geometry, InGeometry
from jmcm.any_density.searches import connect
from jmcm.any_density.stages import basins_of_rows, merge_clusters, posed
from jmcm.any_density.tracing import trace
from jmcm.any_density.tracking import track_kernel
from jmcm.device.precision import usual_promotion
from jmcm.hierarchy.tree import MergeTree
from jmcm.morse.graph import ModeGraph, reorder_modes, warn_if_incomplete
from jmcm.morse.newton import LONG_WALK
from jmcm.rows.validation import check_parameters, draw_seed


@record
class DensityClustering:
    """The result of ``cluster_density``: a pytree of NumPy arrays.

    Attributes
    ----------
    graph : ModeGraph
        Mode ``i`` lies in cluster ``i`` of every cut that has one.
    tree : MergeTree
    row_modes : array of shape (n,)
        The mode that each row climbs to, or -1 if it reaches none.
    """

    graph: ModeGraph
    tree: MergeTree
    row_modes: Int[np.ndarray, " n"]
    geometry: Geometry | None = None
    layout: Layout | None = None
    by_loss: bool = True  # whether the paper's loss ranked the merges

    @property
    def modes(self) -> np.ndarray:
        """The modes, of shape ``(m, d)``."""
        return self.graph.modes

    @property
    def saddles(self) -> np.ndarray:
        """The saddles that join two modes, of shape ``(s, d)``, highest first."""
        return self.graph.saddles

    @property
    def adjacency(self) -> np.ndarray:
        """The two modes that each saddle joins."""
        return self.graph.adjacency

    @property
    def linkage(self) -> np.ndarray:
        """SciPy's linkage matrix over the modes; a height is a cumulative loss."""
        return self.tree.linkage()

    def cut(self, n_clusters: int) -> np.ndarray:
        """Return the labels of the rows at any number of clusters."""
        return np.append(self.tree.cut(n_clusters), -1)[self.row_modes]

    def unflatten(self, points: np.ndarray) -> PyTree:
        """Return flat points, such as ``modes`` or ``saddles``, in the form that the draws had."""
        return points if self.layout is None else self.layout.unflatten(points)


def cluster_density(
    log_density: LogDensity,
    X: PyTree,
    *,
    sample_weight: ArrayLike | None = None,
    min_cluster_size: float = 1,
    merge_order: str = "loss",
    scales: ArrayLike | None = None,
    period: Any = None,
    sphere: bool = False,
    random_state: Any = 0,
) -> DensityClustering:
    """Cluster the rows of ``X`` by the modes of any log-density, normalised or not.

    Parameters
    ----------
    log_density : callable
        A JAX function from one point ``(d,)`` to a scalar, or from one draw if ``X`` is a
        pytree. It compiles once for all values of the arrays that it holds or closes over.
    X : array of shape (n, d) or (chains, draws, d), or a pytree of arrays of length n
        Draws from the density. They start the ascents, and weigh the clusters.
    sample_weight, min_cluster_size, merge_order, random_state
        As in ``MCM``, but with the paper's defaults.
    scales : array of shape (d,), optional
        The gradient flow is that of ``x / scales``. The default is a ``Mixture``'s own scales,
        or ones, unless the density is so ill-conditioned that it needs to be whitened.
    period : float or sequence, optional
        The period of every column, or of each, with None for a plain one.
    sphere : bool
        Whether the density lives on the sphere of radius 1, as the rows then must.

    Examples
    --------
    >>> import jax.numpy as jnp, jmcm
    >>> result = jmcm.cluster_density(lambda x: -jnp.sum((x**2 - 1) ** 2), [[-1.1], [-0.8], [1.2]])
    >>> result.modes.round(3).tolist(), result.cut(2).tolist()
    ([[-1.0], [1.0]], [0, 0, 1])
    """
    check_parameters({"min_cluster_size": min_cluster_size, "merge_order": merge_order})
    with posed(log_density, X, scales=scales, period=period, sphere=sphere) as (problem, layout):
        modes, basins = basins_of_rows(problem, layout)
        graph = connect(problem, modes, np.random.default_rng(draw_seed(random_state)))
    warn_if_incomplete(graph)
    tree = merge_clusters(
        graph,
        basins,
        sample_weight=sample_weight,
        min_cluster_size=min_cluster_size,
        merge_order=merge_order,
    )
    return DensityClustering(
        graph=reorder_modes(graph, tree.order),
        tree=dataclasses.replace(tree, order=np.arange(len(tree.order))),
        row_modes=np.append(np.argsort(tree.order), -1)[basins.row_modes],
        geometry=problem.geometry,
        layout=layout,
        by_loss=merge_order == "loss",
    )


@usual_promotion()
def merge_losses(
    log_density: LogDensity,
    X: PyTree,
    clustering: DensityClustering,
    *,
    sample_weight: jax.typing.ArrayLike | None = None,
    return_status: bool = False,
) -> Any:
    """Return ``clustering.tree.loss``, computed in JAX with the tree's topology held fixed.

    It works under ``jit``, and is differentiable in the rows, their weights and the density's
    parameters. The saddles follow the density by ``track_critical_points``; each row keeps its
    mode, and a bridge or a kink keeps its place. A loss that rests on a saddle which was lost is
    NaN, and ``return_status`` adds a second array that is False for those: cluster again.

    Examples
    --------
    >>> import jax, jax.numpy as jnp, jmcm
    >>> well = lambda depth: lambda x: -depth * jnp.sum((x**2 - 1) ** 2)
    >>> X = jnp.array([[-1.0], [-0.9], [1.0]])
    >>> result = jmcm.cluster_density(well(2.0), X)
    >>> round(float(jax.grad(lambda depth: jmcm.merge_losses(well(depth), X, result)[0])(2.0)), 3)
    1.0
    """
    log_density, flat, _ = flatten_draws(log_density, X)
    rows, n_features = jnp.asarray(flat, float), clustering.graph.modes.shape[1]
    if rows.shape != (len(clustering.row_modes), n_features):
        raise ValueError(
            f"X has shape {rows.shape}, which is not that of the rows that were clustered."
        )
    weights = jnp.ones(len(rows)) if sample_weight is None else jnp.asarray(sample_weight, float)
    geometry = clustering.geometry or Geometry.flat(n_features)
    density = InGeometry(trace(log_density, n_features)[0], geometry)
    losses, found = _losses(density, rows, weights.ravel(), clustering)
    return (losses, found) if return_status else losses


@jax.jit
def _losses(
    density: InGeometry, rows: Float[Array, "n d"], weights: Array, clustering: DensityClustering
) -> tuple[Float[Array, " m-1"], Bool[Array, " m-1"]]:
    graph, tree = clustering.graph, clustering.tree
    if not len(tree.saddle):
        return jnp.zeros(0), jnp.zeros(0, bool)
    fixed = graph.bridged if graph.saddle_kinks is None else graph.bridged | graph.saddle_kinks
    fixed, saddles = fixed[tree.saddle], graph.saddles[tree.saddle]
    index = jnp.full(len(saddles), rows.shape[1] - 1)
    _, tracked, found = track_kernel(density, saddles, index, LONG_WALK)
    # The rows and the fixed points are on the manifold already, so only angles need wrapping.
    eye = jnp.eye(rows.shape[1])
    plain = InGeometry(density.log_density, dataclasses.replace(density.geometry, basis=eye))
    heights = jax.vmap(lambda point: plain(point))
    levels = jnp.where(fixed, heights(saddles), tracked)

    def merge(state: tuple[Array, Array, Array], step: tuple) -> tuple[tuple, tuple]:
        (clusters, truncated, sound), (child, parent, level, found) = state, step
        inside = clusters == child
        lowered = jnp.where(inside & (truncated > level), level, truncated)
        sound &= found | ~inside
        known = found & jnp.all(sound | ~inside)
        loss = jnp.where(known, jnp.sum(weights * (truncated - lowered)), jnp.nan)
        return (jnp.where(inside, parent, clusters), lowered, sound), (loss, known)

    start = (jnp.asarray(clustering.row_modes, int), heights(rows), jnp.ones(len(rows), bool))
    steps = (jnp.arange(1, len(levels) + 1), tree.parent.astype(int), levels, found | fixed)
    return jax.lax.scan(merge, start, steps, reverse=True)[1]
