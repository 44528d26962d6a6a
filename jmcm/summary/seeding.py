"""Points that spread over the rows: greedy k-means++ (Arthur and Vassilvitskii 2007)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmcm._types import Points, Weights, record
from jmcm.device import loops
from jmcm.device.engine import Engine
from jmcm.device.lanes import repeat
from jmcm.device.padding import axis_capacity, capacity, pad, row_capacity, widened
from jmcm.device.plan import Plan, effort_for
from jmcm.device.precision import matmul
from jmcm.device.programs import launch
from jmcm.rows.hashing import lottery_numbers

_TRIALS = 4
_RUN = 64  # rows; their padded number is a multiple of it
_SPARE = 1.25  # the mean distance hardly notices the last few groups


@record
class Seeds:
    """Seeds in the first ``count`` slots, and each row's squared distance from its nearest."""

    centres: Float[Any, "slots d"]
    count: Int[Any, ""]
    nearest: Float[Any, " n"]


def new_key(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Return keys as data, which takes no program to make."""
    return rng.integers(1 << 32, size=(*shape, 2), dtype=np.uint32)


def _drawn(chances: Float[Array, "kinds n"], draws: Float[Array, "kinds t"]) -> Int[Array, " all"]:
    """Draw by each kind of chance: a run and then a row in it, as long running sums are slow."""

    def place(chances: Array, draw: Array) -> tuple[Array, Array]:
        running = jnp.cumsum(chances)
        found = jnp.argmax(running > draw * running[-1])
        rest = (running[found] - draw * running[-1]) / jnp.maximum(chances[found], 1e-37)
        return found, jnp.clip(rest, 0, 0.999)

    def draw_one(runs: Array, draw: Array) -> Array:
        run, rest = place(runs.sum(axis=1), draw)
        return run * _RUN + place(runs[run], rest)[0]

    return jax.vmap(jax.vmap(draw_one, (None, 0)))(
        chances.reshape(len(chances), -1, _RUN), draws
    ).ravel()


@loops.in_line
def choose_seeds(
    slots: int,
    plan: Plan,
    key: Array,
    points: Float[Any, "n d"],
    weights: Float[Any, " n"],
    count: Array,
    enough: Array | float = 0.0,
    given: Seeds | None = None,
) -> Seeds:
    """Choose up to ``count`` rows; fewer if their mean squared distance is soon near ``enough``.

    Any ``given`` seeds come first.
    Squared distance ignores tight groups beside a wide one, so every fourth seed is the trial
    that most lowers the *log* of the distances, with half of the trials drawn by weight alone.
    """
    columns, by_weight = points.T, np.array([[True], [False]])
    draws = lottery_numbers(key, slots * _TRIALS).reshape(slots, 2, _TRIALS // 2)

    def add(state: tuple[Seeds, Array]) -> tuple[Seeds, Array]:
        (seeds, count), nearest = state, state[0].nearest[None]
        scale_free = seeds.count % _TRIALS == 0
        chances = jnp.where(scale_free & by_weight, jnp.sign(nearest), nearest) * weights[None]
        trials = points[_drawn(chances, draws[seeds.count])]
        if given is not None:
            trials = jnp.where(seeds.count < given.count, given.centres[seeds.count][None], trials)
        after = jnp.minimum(jnp.sum((columns[None] - trials[..., None]) ** 2, axis=1), nearest)
        costs = loops.cond(
            scale_free, lambda: jnp.log(jnp.where(after > 0, after, nearest) + 1e-30), lambda: after
        )
        best = jnp.argmin(matmul(costs, weights))
        seeds = Seeds(seeds.centres.at[seeds.count].set(trials[best]), seeds.count + 1, after[best])
        close = matmul(seeds.nearest, weights) <= enough
        spare = jnp.ceil(_SPARE * seeds.count).astype(count.dtype)
        return seeds, jnp.where(close, jnp.minimum(count, spare), count)

    def wanted(state: tuple[Seeds, Array]) -> Array:
        return (state[0].count < state[1]) & jnp.any(state[0].nearest * weights > 0)

    centres = jnp.zeros((slots, points.shape[1]), points.dtype)
    first = Seeds(centres, jnp.zeros_like(count), jnp.full_like(weights, 1e30))
    return repeat(wanted, add, (first, count), plan)[0]


def seeds_of(
    points: Points,
    weights: Weights,
    count: int,
    rng: np.random.Generator,
    engine: Engine,
    enough: float = 0.0,
    given: Points | None = None,
) -> Seeds:
    """Run ``choose_seeds`` on rows of the host."""
    (n, d), length = points.shape, row_capacity(len(points))
    padded = widened(pad(points, length), axis_capacity(d)), pad(weights / weights.sum(), length, 0)
    first = np.empty((0, d)) if given is None else given[:count]
    seeds = Seeds(widened(pad(first, capacity(count), 0), axis_capacity(d)), len(first), None)
    arguments = engine.share((new_key(rng), *padded, count, enough, seeds))
    plan, effort = engine.plan(1, 1, 1), effort_for(engine.memory, count * length)
    found = engine.fetch(launch(choose_seeds, (capacity(count), plan), effort, *arguments))
    centres = found.centres[: found.count, :d].astype(float)
    return Seeds(centres, found.count, found.nearest[:n].astype(float))
