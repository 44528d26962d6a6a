"""Monotone ascent of a log-density, each point stopping on its own."""

import dataclasses
import enum
import functools

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jmcm._types import AnyArray, LogDensity, Point, Points, PyTree, Scalar, record
from jmcm.device import loops
from jmcm.device.extremes import least_position
from jmcm.device.lanes import map_lanes
from jmcm.device.padding import capacity, pad
from jmcm.device.plan import Plan
from jmcm.morse.objective import Objective, StepLimits
from jmcm.morse.roaming import run_searches

_STEPS_PER_ROUND = 4
MOST_STEPS = 4000
_NEGLIGIBLE_GAIN = 1e-9
_ROUNDING = 4  # epsilons

Survey = tuple[Scalar, Point, Point]
"""The log-density at a point, its gradient, and the direction in which to climb."""


class Ending(enum.IntEnum):
    """Why an ascent stopped."""

    RUNNING = 0
    CAPTURED = 1  # it entered the ball around a known mode
    STATIONARY = 2
    NOT_FINITE = 3
    OUT_OF_STEPS = 4


@record
class Targets:
    """Known modes, each with a ball inside which an ascent is certain to end there."""

    modes: Float[AnyArray, "m d"]
    radii: Float[AnyArray, " m"]

    def padded(self, length: int) -> "Targets":
        # Copies of the first mode never win the tie for the nearest.
        return Targets(pad(self.modes, length), pad(self.radii, length))

    def nearest(self, x: Point) -> tuple[jax.Array, jax.Array]:
        """Return the mode nearest to ``x``, and whether ``x`` is inside its ball."""
        squares = sum((x[axis] - self.modes[:, axis]) ** 2 for axis in range(len(x)))
        index = least_position(jnp.asarray(squares))
        return index, jnp.sum((x - self.modes[index]) ** 2) < self.radii[index] ** 2


@record
class Arrival:
    """Where ascents ended."""

    point: Float[AnyArray, "*n d"]
    mode: Int[AnyArray, "*n"]  # the nearest known mode
    ending: Int[AnyArray, "*n"]


@record
class Climber:
    """One ascent, part of the way up."""

    point: Point
    value: Scalar
    gradient: Point
    direction: Point  # the gradient, unless the density has a better metric
    rate: Scalar
    reach: Scalar
    steps: Int[Array, ""]
    ending: Int[Array, ""]


def start_climb(limits: StepLimits, point: Point) -> Climber:
    # With no gradient yet, the first step stays in place and only evaluates the density.
    zero = jnp.zeros((), point.dtype)
    return Climber(
        point=point,
        value=zero - jnp.inf,
        gradient=jnp.zeros_like(point),
        direction=jnp.zeros_like(point),
        rate=zero,
        reach=zero + limits.first_length,
        steps=jnp.int32(0),
        ending=jnp.int32(Ending.RUNNING.value),
    )


def _norm(gradient: Point, direction: Point) -> Scalar:
    return jnp.sqrt(jnp.abs(jnp.sum(gradient * direction)))


def _rate(limits: StepLimits, climber: Climber) -> Scalar:
    slope = _norm(climber.gradient, climber.direction) + jnp.finfo(climber.point.dtype).tiny ** 0.5
    return jnp.maximum(jnp.minimum(climber.rate, climber.reach / slope), limits.safe_rate)


def next_point(limits: StepLimits, climber: Climber) -> Point:
    """Return where the next step will evaluate the density."""
    return climber.point + _rate(limits, climber) * climber.direction


def _survey(log_density: LogDensity, x: Point) -> Survey:
    if hasattr(log_density, "survey"):
        return log_density.survey(x)[:3]
    value, gradient = jax.value_and_grad(log_density)(x)
    return value, gradient, gradient


def step_up(limits: StepLimits, old: Climber, survey: Survey) -> Climber:
    """Go to ``next_point`` if its survey allows, and take a rate from the change of gradient."""
    eps, tiny = jnp.finfo(old.point.dtype).eps, jnp.finfo(old.point.dtype).tiny ** 0.5
    first, (value, gradient, direction) = old.steps == 0, survey
    slope, rate = _norm(old.gradient, old.direction), _rate(limits, old)
    point, move = next_point(limits, old), rate * old.direction

    finite = jnp.isfinite(value) & jnp.isfinite(direction).all()
    change = jnp.where(finite, gradient - old.gradient, 0)
    turn = _norm(change, jnp.where(finite, direction - old.direction, 0))
    length = rate * slope
    # Far down a tail the gradient is large and steady, and long steps are harmless.
    bend = length * turn / jnp.maximum(limits.most_bend, 0.05 * length * slope)
    rises = value >= old.value - 4 * eps * (1 + jnp.abs(old.value))
    accept = finite & ((rate <= limits.safe_rate) | (rises & (bend <= 1)))

    # Barzilai and Borwein's shorter rate: one over the curvature just met.
    secant = (jnp.abs(jnp.sum(move * change)) + tiny**0.5 * tiny) / (turn**2 + tiny)
    secant = jnp.where(turn > 0, secant, 4 * rate)
    opening = jnp.where(limits.safe_rate > 0, limits.safe_rate, 400 * old.reach**2)
    next_rate = jnp.where(first, opening, jnp.where(accept, secant, rate / 4))
    grown = jnp.where(bend < 0.25, jnp.maximum(old.reach, 2 * length), old.reach)

    unmoved = jnp.all(jnp.abs(move) <= 2 * eps * jnp.abs(old.point))
    # Modal EM's step is the way to the top, so one that is lost in rounding has arrived.
    resolution = _ROUNDING * eps * jnp.abs(old.point).max()
    unmoved |= (limits.safe_rate > 0) & (jnp.abs(old.direction).max() <= resolution)
    level = jnp.maximum(rate, next_rate) * slope**2 < _NEGLIGIBLE_GAIN
    ending = jnp.select(
        [~finite & (first | unmoved | level), ~first & (unmoved | level), old.steps >= MOST_STEPS],
        [Ending.NOT_FINITE.value, Ending.STATIONARY.value, Ending.OUT_OF_STEPS.value],
        Ending.RUNNING.value,
    )
    new = Climber(
        point=jnp.where(accept, point, old.point),
        value=jnp.where(accept, value, old.value),
        gradient=jnp.where(accept, gradient, old.gradient),
        direction=jnp.where(accept, direction, old.direction),
        rate=next_rate,
        reach=jnp.minimum(jnp.where(accept, grown, length / 2), limits.longest),
        steps=old.steps + 1,
        ending=ending.astype(jnp.int32),
    )
    return jax.tree.map(functools.partial(jnp.where, climbing(old)), new, old)


def climbing(climber: Climber) -> jax.Array:
    return climber.ending == Ending.RUNNING.value


def take_steps(
    limits: StepLimits, targets: Targets | None, log_density: LogDensity, state: Climber
) -> Climber:
    def step(_: Array | None, old: Climber) -> Climber:
        return step_up(limits, old, _survey(log_density, next_point(limits, old)))

    if targets is None:
        return step(None, state)
    state = loops.fori_loop(0, _STEPS_PER_ROUND, step, state)
    return dataclasses.replace(state, ending=jnp.asarray(arrival(targets, state).ending))


def arrival(targets: Targets, state: Climber) -> Arrival:
    mode, inside = targets.nearest(state.point)
    captured = inside & (state.ending != Ending.NOT_FINITE.value)
    return Arrival(state.point, mode, jnp.where(captured, Ending.CAPTURED.value, state.ending))


def climb_all(
    log_density: LogDensity,
    limits: StepLimits,
    targets: Targets | None,
    block: PyTree,
    plan: Plan,
    homes: Array | None = None,
) -> tuple[Climber, Array]:
    """Climb from each live point of a block, to its top or into one of any ``targets``."""
    start = functools.partial(start_climb, limits)
    advance = functools.partial(take_steps, limits, targets)
    return run_searches(
        log_density, start, advance, climbing, lambda s: s.point, block, plan, homes
    )


def climb_kernel(shared: PyTree, block: PyTree, plan: Plan) -> Arrival:
    targets = shared[-1]
    chex.assert_shape(block[0], (None, targets.modes.shape[1]))
    ends = climb_all(*shared, block=block, plan=plan)[0]  # type: ignore[misc]
    return map_lanes(functools.partial(arrival, targets), ends, plan)


def climb(objective: Objective, points: Points, targets: Targets) -> Arrival:
    """Climb from any number of points, and return the result on the host."""
    slots = max(capacity(len(targets.radii)), objective.mode_slots)
    shared = (
        objective.log_density,
        *objective.engine.share((objective.limits, targets.padded(slots))),
    )
    return objective.engine.map_rows(climb_kernel, shared, points, objective.cost, searching=True)
