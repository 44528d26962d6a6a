"""Newton-Raphson search for critical points of a given Morse index (paper, section 5.3).

The paper's search drops a start of the wrong index, and halves a step that would change it. A
*walk* takes any start: it goes up along the axes that should curve down, and down along the
others, within a trust region. That is eigenvector following (Cerjan and Miller 1981). Near the
critical point both take Newton's step.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmcm._types import AnyArray, LogDensity, Point, Points, PyTree, Scalar, record
from jmcm.device.lanes import for_batches
from jmcm.device.plan import MOST_EIGENPROBLEMS, Plan
from jmcm.morse.objective import Objective
from jmcm.morse.roaming import run_searches

_MOST_EVALUATIONS = 40  # halved steps count too, so this is more than the paper's ten iterations
LONG_WALK = 150
SHORT_WALK = 20  # from a start that is near its goal, or else is worthless
_MOST_HALVINGS_IN_A_ROW = 10
_FIRST_TRUST = 0.05  # nats along each axis
_STIFF = 1e3  # times the typical curvature
_STEADY = 0.05
_NOISY_SHORTFALL = 2e-3  # nats; accepted where rounding stops a search from getting nearer


class Outcome(enum.IntEnum):
    """How a Newton search ended."""

    RUNNING = 0
    CONVERGED = 1
    WRONG_INDEX = 2  # at the start
    GAVE_UP = 3


@record
class Search:
    """The last point that each search accepted, or else its start."""

    point: Float[AnyArray, "*n d"]
    log_density: Float[AnyArray, "*n"]
    curvatures: Float[AnyArray, "*n d"]  # ascending eigenvalues of the Hessian, stiff axes rescaled
    rising: Float[AnyArray, "*n d"]  # along the last, that is the curvature for this displacement
    metric: Float[AnyArray, "*n d d"]  # its product with a displacement is in local deviations
    shortfall: Float[AnyArray, "*n"]  # twice the height that the next step would change by
    slope: Float[AnyArray, "*n"]  # the length of the gradient
    outcome: Int[AnyArray, "*n"]


@record
class Goal:
    """What a search is after. It is data, so one compilation serves every goal."""

    index: Int[AnyArray, ""]
    walk: Bool[AnyArray, ""]
    length_scale: Scalar
    tolerance: Scalar  # the shortfall at which to stop, if rounding does not set a greater one
    most_evaluations: Int[AnyArray, ""]
    n_axes: Int[AnyArray, ""]  # any more are padding, along which the density only falls


@record
class _State:
    goal: Goal
    search: Search
    step: Point
    forecast: Float[Array, " 3"]  # the step's linear and quadratic change of height, and its size
    trust: Scalar
    halvings: Int[Array, ""]
    evaluations: Int[Array, ""]


def blank_searches(shape: tuple[int, ...], d: int, zeros: Callable = np.zeros) -> Search:
    """Return searches that have not begun, in NumPy or in JAX."""
    each, vectors, matrices = (zeros((*shape, *[d] * rank)) for rank in range(3))
    return Search(vectors, each, vectors, vectors, matrices, each, each, each.astype(np.int32))


def _start(point: Point, goal: Goal) -> _State:
    zeros = functools.partial(jnp.zeros, dtype=point.dtype)
    search = dataclasses.replace(blank_searches((), len(point), zeros), point=point)
    trust, none = zeros(()) + _FIRST_TRUST, jnp.int32(0)
    return _State(goal, search, zeros(len(point)), zeros(3), trust, none, none)


def _derivatives(log_density: LogDensity, x: Point) -> tuple[Scalar, Point, Float[Array, "d d"]]:
    def gradient_with_value(x: Point) -> tuple[Point, tuple[Scalar, Point]]:
        value, gradient = jax.value_and_grad(log_density)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_with_value, has_aux=True)(x)
    return value, gradient, hessian


def _shift(goal: Goal, slopes: Point, curvatures: Point, trust: Scalar) -> Point:
    """Return the step along each axis of the Hessian."""
    tiny = jnp.finfo(slopes.dtype).tiny ** 0.5
    uphill = jnp.arange(len(slopes)) < goal.index
    steepness, sharpness = jnp.abs(slopes), jnp.abs(curvatures) + tiny
    trusted = 2 * trust / (steepness + jnp.sqrt(steepness**2 + 2 * sharpness * trust))
    trusted = jnp.minimum(trusted, _STIFF * goal.length_scale)
    newton = steepness / sharpness
    walked = jnp.where(uphill == (curvatures < 0), jnp.minimum(newton, trusted), trusted)
    return jnp.where(uphill == (slopes >= 0), 1, -1) * jnp.where(goal.walk, walked, newton)


def _advance(log_density: LogDensity, state: _State) -> _State:
    """Take the pending step if it does what was expected of it, and halve it otherwise."""
    goal, old, first = state.goal, state.search, state.evaluations == 0
    precision = jnp.finfo(old.point.dtype)
    point = jnp.add(old.point, state.step)
    value, gradient, hessian = _derivatives(log_density, point)
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
    gradient, hessian = jnp.where(finite, gradient, 0), jnp.where(finite, hessian, 0)
    padding = jnp.diag(jnp.arange(len(point)) >= goal.n_axes)
    hessian = jnp.where(padding, -jnp.abs(jnp.where(padding, 0, hessian)).max(), hessian)
    # Beside a very stiff axis the others' eigenvalues would be lost. Rescaling keeps the index.
    rescaling = jax.lax.rsqrt(
        jnp.maximum(jnp.abs(jnp.diag(hessian)) * goal.length_scale**2 / _STIFF, 1)
    )
    curvatures, axes = for_batches(jnp.linalg.eigh)(
        hessian * rescaling[:, None] * rescaling[None, :]
    )
    sharpness = jnp.abs(curvatures)
    regular = sharpness.min() > 4 * precision.eps * sharpness.max() + precision.tiny**0.5
    indexed = regular & (jnp.sum(curvatures < 0) == goal.index)

    noise = jnp.maximum(8 * precision.eps * (1 + jnp.abs(value)), goal.tolerance)
    surprise = jnp.abs(value - old.log_density - state.forecast[0] - state.forecast[1])
    as_forecast = first | (surprise < 0.4 * state.forecast[2] + 10 * noise + _NOISY_SHORTFALL / 20)
    accept = finite & jnp.where(goal.walk, as_forecast, indexed)
    grown = jnp.where(~first & (surprise < 0.15 * state.forecast[2]), 2, 1)
    trust = jnp.where(accept, grown * state.trust, jnp.minimum(state.trust, state.forecast[2]) / 2)

    slopes = jnp.sum(axes * (rescaling * gradient)[:, None], axis=0)
    shift = jnp.where(accept, _shift(goal, slopes, curvatures, trust), 0)
    step = rescaling * jnp.sum(axes * shift[None, :], axis=1)
    linear, quadratic = slopes * shift, 0.5 * curvatures * shift**2
    forecast = jnp.stack([linear.sum(), quadratic.sum(), jnp.abs(linear + quadratic).sum()])
    # The shortfall has no units, so one tolerance serves any density.
    shortfall = jnp.sum(slopes**2 / (sharpness + precision.tiny**0.5))
    unmoved = jnp.all(jnp.abs(step) <= 4 * precision.eps * jnp.abs(point))
    # Rounding stalls a search under a steady Hessian. A shoulder stalls it under a changing one.
    drift = jnp.abs(curvatures - old.curvatures) - 16 * precision.eps * sharpness.max()
    stalled = ~first & (shortfall >= old.shortfall) & (shortfall < _NOISY_SHORTFALL)
    stalled &= jnp.all(drift < _STEADY * sharpness)
    converged = accept & indexed & ((shortfall < noise) | stalled | (unmoved & (shortfall < 1)))

    halvings = jnp.where(accept, 0, state.halvings + 1)
    spent = (state.evaluations + 1 >= goal.most_evaluations) | (halvings > _MOST_HALVINGS_IN_A_ROW)
    outcome = jnp.select(
        [converged, first & ~accept, spent],
        [Outcome.CONVERGED.value, Outcome.WRONG_INDEX.value, Outcome.GAVE_UP.value],
        Outcome.RUNNING.value,
    ).astype(jnp.int32)
    found = Search(
        point=jnp.where(converged & (shortfall < noise), point + step, point),
        log_density=value,
        curvatures=curvatures,
        rising=rescaling * axes[:, -1],
        metric=jnp.sqrt(sharpness)[:, None] * axes.T / rescaling[None, :],
        shortfall=shortfall,
        slope=jnp.linalg.norm(gradient),
        outcome=outcome,
    )
    kept = jax.tree.map(functools.partial(jnp.where, accept | first), found, old)
    return _State(
        goal=goal,
        search=dataclasses.replace(kept, outcome=outcome),
        step=jnp.where(accept, step, state.step / 2),
        forecast=jnp.where(accept, forecast, state.forecast * jnp.array([0.5, 0.25, 0.5])),
        trust=trust,
        halvings=halvings,
        evaluations=state.evaluations + 1,
    )


def _running(state: _State) -> Bool[Array, ""]:
    return state.search.outcome == Outcome.RUNNING.value


def walk_one(log_density: LogDensity, x: Point, index: Array, n_steps: Array) -> Search:
    """Walk from one point, under the caller's own ``jit``. An ``index`` of -1 is the start's."""
    hessian = _derivatives(log_density, x)[2]
    sharpness = jnp.abs(jnp.diag(hessian))
    rescaling = jax.lax.rsqrt(jnp.where(sharpness > 0, sharpness, 1))
    own = jnp.sum(jnp.linalg.eigvalsh(hessian * rescaling[:, None] * rescaling[None, :]) < 0)
    goal = Goal(
        jnp.where(index < 0, own, index),
        jnp.array(True),
        rescaling.max(),
        0 * x[0],
        n_steps + 1,
        jnp.int32(len(x)),
    )
    advance = functools.partial(_advance, log_density)
    return jax.lax.while_loop(_running, advance, _start(x, goal)).search


def search_all(
    log_density: LogDensity,
    goal_of: Callable[[PyTree], Goal],
    block: PyTree,
    plan: Plan,
    homes: Array | None = None,
) -> Search:
    """Search from each live row of a block: a point, and what ``goal_of`` takes."""
    return run_searches(
        log_density,
        lambda row: _start(row[0], goal_of(row[1])),
        _advance,
        _running,
        lambda state: state.search.point,
        block,
        plan._replace(lanes=min(plan.lanes, MOST_EIGENPROBLEMS)),
        homes,
    )[0].search


def newton_kernel(shared: PyTree, block: PyTree, plan: Plan) -> Search:
    (log_density, goal), (starts, live) = shared, block
    chex.assert_rank(starts, 2)
    return search_all(log_density, lambda _: goal, ((starts, None), live), plan)


def newton_search(
    objective: Objective, starts: Points, index: int, walk: int = 0, tolerance: float = 0.0
) -> Search:
    """Search from any number of starts, by a walk of that many steps or else as the paper does."""
    most = walk or _MOST_EVALUATIONS
    goal = Goal(
        *objective.engine.share(
            (index, walk > 0, objective.length_scale, tolerance, most, starts.shape[1])
        )
    )
    shared, cost = (objective.log_density, goal), objective.cost * starts.shape[1]
    search = objective.engine.map_rows(newton_kernel, shared, starts, cost, searching=True)
    return dataclasses.replace(search, point=objective.space.canonical(search.point))


def probe(objective: Objective, points: Points) -> Search:
    """Return the height and curvature at ``points``: no point has index -1, so none moves."""
    return newton_search(objective, points, -1)
