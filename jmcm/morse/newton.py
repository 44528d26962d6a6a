"""Newton-Raphson search for critical points of a given Morse index (paper, section 5.3)."""

import enum
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jmcm._types import Leaf, LogDensity, PyTree, record
from jmcm.device.compaction import run_lanes
from jmcm.morse.terrain import Terrain

# Halved steps count too, so this is more than the paper's ten iterations.
_MOST_EVALUATIONS = 40
_MOST_HALVINGS_IN_A_ROW = 10
_ROWS_PER_LANE = 128  # a step is costly, so few lanes idle behind the last search


class Outcome(enum.IntEnum):
    """How a Newton search ended."""

    RUNNING = 0
    CONVERGED = 1
    WRONG_INDEX = 2  # at the start
    GAVE_UP = 3


@record
class Search:
    """The last point of each search that had the right index, or else its start."""

    point: Leaf  # (d,)
    log_density: Leaf
    curvatures: Leaf  # (d,) eigenvalues of the Hessian, ascending
    rising: Leaf  # (d,) eigenvector of the largest
    outcome: Leaf


@record
class _State:
    search: Search
    step: Leaf
    halvings: Leaf
    evaluations: Leaf


def _start(point: jax.Array) -> _State:
    zeros = jnp.zeros_like(point)
    outcome = jnp.int32(Outcome.RUNNING.value)
    return _State(Search(point, zeros[0], zeros, zeros, outcome), zeros, jnp.int32(0), jnp.int32(0))


def _derivatives(log_density: LogDensity, x: jax.Array) -> tuple[jax.Array, ...]:
    def gradient_with_value(x: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        value, gradient = jax.value_and_grad(log_density)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_with_value, has_aux=True)(x)
    return value, gradient, hessian


def _advance(log_density: LogDensity, index: jax.Array, state: _State) -> _State:
    """Take the pending step if it keeps the index, and halve it otherwise."""
    old = state.search
    precision = jnp.finfo(old.point.dtype)
    point = old.point + state.step
    value, gradient, hessian = _derivatives(log_density, point)
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
    curvatures, axes = jnp.linalg.eigh(jnp.where(finite, hessian, 0))
    regular = finite & (jnp.abs(curvatures).min() > precision.tiny**0.5)
    accept = regular & (jnp.sum(curvatures < 0) == index)

    along = jnp.sum(axes * jnp.where(accept, gradient, 0)[:, None], axis=0)
    shift = -along / jnp.where(accept, curvatures, 1)
    step = jnp.sum(axes * shift[None, :], axis=1)
    # The predicted change of log-density has no units, so one tolerance serves any density.
    settled = jnp.sum(jnp.abs(along * shift)) < 8 * precision.eps * (1 + jnp.abs(value))
    unmoved = jnp.all(jnp.abs(step) <= 4 * precision.eps * jnp.abs(point).max())
    converged = accept & (settled | unmoved)

    first = state.evaluations == 0
    halvings = jnp.where(accept, 0, state.halvings + 1)
    spent = (state.evaluations + 1 >= _MOST_EVALUATIONS) | (halvings > _MOST_HALVINGS_IN_A_ROW)
    outcome = jnp.select(
        [converged, first & ~accept, spent],
        [Outcome.CONVERGED.value, Outcome.WRONG_INDEX.value, Outcome.GAVE_UP.value],
        Outcome.RUNNING.value,
    ).astype(jnp.int32)
    keep = functools.partial(jnp.where, accept | first)
    search = Search(
        point=keep(jnp.where(converged, point + step, point), old.point),
        log_density=keep(value, old.log_density),
        curvatures=keep(curvatures, old.curvatures),
        rising=keep(axes[:, -1], old.rising),
        outcome=outcome,
    )
    return _State(search, jnp.where(accept, step, state.step / 2), halvings, state.evaluations + 1)


def newton_kernel(shared: PyTree, block: PyTree) -> Search:
    """Search from a block of starts. The index is data, so one compilation serves every index."""
    log_density, index = shared
    state = run_lanes(
        _start,
        functools.partial(_advance, log_density, index),
        lambda state: state.search.outcome == Outcome.RUNNING.value,
        block,
        _ROWS_PER_LANE,
    )
    return state.search


def newton_search(terrain: Terrain, starts: np.ndarray, index: int) -> Search:
    """Search from any number of starts, and return the result on the host."""
    shared = (terrain.log_density, terrain.engine.share(index))
    return terrain.engine.map_rows(newton_kernel, shared, starts)


def probe(terrain: Terrain, points: np.ndarray) -> Search:
    """Return the height and curvature at ``points``: no point has index -1, so none moves."""
    return newton_search(terrain, points, -1)
