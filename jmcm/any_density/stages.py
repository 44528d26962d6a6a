"""Each stage of the method as a function, for people who build their own pipeline."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jmcm._types import LogDensity, Points, PyTree, record
from jmcm.any_density.draws import Layout, flatten_draws
from jmcm.any_density.problem import Problem
from jmcm.any_density.searches import climb_rows, connect, known_modes
from jmcm.device.engine import Engine, refuse_tracers
from jmcm.exceptions import ClusteringWarning
from jmcm.hierarchy.forest import Sampling
from jmcm.hierarchy.losses import LossTable, truncation_levels
from jmcm.hierarchy.merge import merge_modes, minimum_size
from jmcm.hierarchy.tree import MergeTree
from jmcm.morse.graph import ModeGraph, warn_if_incomplete
from jmcm.morse.modes import ModeSet
from jmcm.morse.newton import LONG_WALK
from jmcm.morse.saddles import MOST_STARTS, CriticalPoints, search_at_random
from jmcm.rows.validation import check_parameters, check_rows, check_weights, draw_seed

_WALKED_ROWS = 1024


@record
class Basins:
    """The result of ``find_modes``.

    Attributes
    ----------
    modes : array of shape (m, d)
    mode_log_density : array of shape (m,)
    row_modes : array of shape (n,)
        The mode that each row climbs to, or -1 if it reaches none.
    row_log_density : array of shape (n,)
    mode_kinks : array of shape (m,)
        True where the density is not smooth.
    """

    modes: Float[np.ndarray, "m d"]
    mode_log_density: Float[np.ndarray, " m"]
    row_modes: Int[np.ndarray, " n"]
    row_log_density: Float[np.ndarray, " n"]
    mode_kinks: Bool[np.ndarray, " m"] | None = None
    layout: Layout | None = None

    def unflatten(self, points: np.ndarray) -> PyTree:
        """Return flat points, such as ``modes``, in the form that the draws had."""
        return points if self.layout is None else self.layout.unflatten(points)


@contextlib.contextmanager
def posed(log_density: Any, X: Any, **options: Any) -> Iterator[tuple[Problem, Layout | None]]:
    """Yield the problem, with its devices in use, and the layout of the draws."""
    refuse_tracers(X if not isinstance(X, list) else None)
    with Engine.local(rows=X).working() as engine:
        log_density, rows, layout = flatten_draws(log_density, X)
        yield Problem.of(log_density, check_rows(rows), engine, **options), layout


def basins_of_rows(problem: Problem, layout: Layout | None) -> tuple[ModeSet, Basins]:
    modes, row_modes = climb_rows(problem)
    heights = np.asarray(modes.found.log_density, float)
    places = problem.to_user(modes.points)
    return modes, Basins(places, heights, row_modes, problem.row_heights(), modes.kinks, layout)


def find_modes(
    log_density: LogDensity,
    X: PyTree,
    *,
    step_size: float | None = None,
    scales: ArrayLike | None = None,
    period: Any = None,
    sphere: bool = False,
) -> Basins:
    """Climb every row to its mode, along the gradient flow.

    With a ``step_size`` α and a ``Mixture``, the ascent is Modal EM, as in ``MCM``. For the
    other arguments, see ``cluster_density``.

    Examples
    --------
    >>> import jax.numpy as jnp, jmcm
    >>> basins = jmcm.find_modes(lambda x: -jnp.sum((x**2 - 1) ** 2), [[-2.0], [0.3], [1.5]])
    >>> basins.modes[basins.row_modes].round(3).ravel().tolist()
    [-1.0, 1.0, 1.0]
    """
    if step_size is not None:
        check_parameters({"step_size": step_size})
    with posed(
        log_density, X, scales=scales, period=period, sphere=sphere, step_size=step_size
    ) as posing:
        return basins_of_rows(*posing)[1]


def find_saddles(
    log_density: LogDensity,
    X: PyTree,
    basins: Basins,
    *,
    scales: ArrayLike | None = None,
    period: Any = None,
    sphere: bool = False,
    random_state: Any = 0,
) -> ModeGraph:
    """Find the saddles between the modes of ``basins``, searching the region of the rows.

    The modes keep their numbers; any that only the search reaches come after them.

    Examples
    --------
    >>> import jax.numpy as jnp, jmcm
    >>> density, X = lambda x: -jnp.sum((x**2 - 1) ** 2), [[-2.0], [0.3], [1.5]]
    >>> jmcm.find_saddles(density, X, jmcm.find_modes(density, X)).adjacency.tolist()
    [[0, 1]]
    """
    with posed(log_density, X, scales=scales, period=period, sphere=sphere) as (problem, _):
        points = problem.objective.space.canonical(basins.modes @ problem.geometry.inverse)
        kinks = np.zeros(len(points), bool) if basins.mode_kinks is None else basins.mode_kinks
        modes = known_modes(problem, points, np.asarray(basins.mode_log_density), kinks)
        graph = connect(problem, modes, np.random.default_rng(draw_seed(random_state)))
    warn_if_incomplete(graph)
    return graph


def find_critical_points(
    log_density: LogDensity,
    X: PyTree,
    index: int,
    *,
    scales: ArrayLike | None = None,
    period: Any = None,
    sphere: bool = False,
    random_state: Any = 0,
) -> Points:
    """Return the critical points of one Morse index in the region of the rows, highest first.

    The index counts the directions in which the density falls: ``d`` at a mode, ``d - 1`` at a
    saddle between modes, and 0 at a minimum. A sphere has one dimension fewer than its rows
    have columns. Only smooth points are found.

    Examples
    --------
    >>> import jax.numpy as jnp, jmcm
    >>> found = jmcm.find_critical_points(lambda x: jnp.cos(x[0]), [[1.0], [5.0]], index=0)
    >>> found.round(3).tolist()
    [[3.142]]
    """
    with posed(log_density, X, scales=scales, period=period, sphere=sphere) as (problem, _):
        rows, rng = problem.points, np.random.default_rng(draw_seed(random_state))
        if index not in range(rows.shape[1] + 1 - sphere):
            raise ValueError(
                f"index must be an integer from 0 to {rows.shape[1] - sphere}, not {index!r}."
            )
        points = CriticalPoints(problem.objective, int(index) + sphere, rows)
        points.search(rows[rng.permutation(len(rows))[:_WALKED_ROWS]], LONG_WALK)
        if not search_at_random(points, rng, lambda _: True, lambda: True):
            message = f"The search was still finding points at its cap of {MOST_STARTS} starts."
            warnings.warn(message, ClusteringWarning, stacklevel=2)
    order = np.argsort(-points.found.log_density, kind="stable")
    return problem.to_user(np.asarray(points.found.point)[order])


def merge_clusters(
    graph: ModeGraph,
    basins: Basins,
    *,
    sample_weight: ArrayLike | None = None,
    min_cluster_size: float = 1,
    merge_order: str = "loss",
) -> MergeTree:
    """Merge the least significant cluster until one is left. The defaults are the paper's.

    Examples
    --------
    >>> import jax.numpy as jnp, jmcm
    >>> density, X = lambda x: -jnp.sum((x**2 - 1) ** 2), [[-1.0], [0.9], [1.1]]
    >>> basins = jmcm.find_modes(density, X)
    >>> tree = jmcm.merge_clusters(jmcm.find_saddles(density, X, basins), basins)
    >>> tree.loss.round(3).tolist(), tree.cut(2)[basins.row_modes].tolist()
    ([1.0], [1, 0, 0])
    """
    check_parameters({"min_cluster_size": min_cluster_size, "merge_order": merge_order})
    n_rows, n_modes, by_loss_alone = len(basins.row_modes), len(graph.modes), merge_order == "loss"
    by_chain = np.ndim(sample_weight) == 2 and np.size(sample_weight) == n_rows  # type: ignore[arg-type]
    weights = check_weights(np.ravel(sample_weight) if by_chain else sample_weight, n_rows)  # type: ignore[arg-type]
    weights = np.ones(n_rows) if weights is None else weights
    links = graph.adjacency, graph.saddle_log_density
    levels = truncation_levels(n_modes, *links, by_loss_alone)
    table = LossTable.of_rows(levels, basins.row_modes, basins.row_log_density, weights)
    sampling = Sampling.plain(n_modes, float(np.average(weights, weights=weights)))
    min_size = minimum_size(min_cluster_size, table.sizes(n_modes), float(weights.mean()))
    return merge_modes(graph.mode_log_density, *links, table, sampling, min_size, by_loss_alone)
