"""Extremes that hold on a GPU, which may compute one value twice and round it two ways.

So no value need equal the greatest of them, and one of 10⁹ may exceed it by enough to overflow an
exponential. JAX 0.10 differentiates ``maximum`` and ``clip`` by that equality, and would give zero.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jmcm.device import loops

_RUN = 64


@jax.custom_jvp
def materialised(array: Array) -> Array:
    """Make XLA compute an array once and store it, for all its uses."""
    return jax.lax.optimization_barrier(array)


materialised.defjvps(lambda tangent, _result, _array: tangent)


def at_least(values: ArrayLike, floor: ArrayLike) -> Array:
    """Return ``maximum``, for code that is differentiated."""
    return jnp.where(jnp.less(values, floor), floor, values)


def within(values: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    """Return ``clip``, for code that is differentiated."""
    return jnp.where(jnp.greater(values, high), high, at_least(values, low))


def is_greatest(values: Float[Array, "..."], top: ArrayLike, axis: int) -> Bool[Array, "..."]:
    """Mark the greatest finite value along an axis, which is ``top``. A CPU marks its ties too."""

    def by_position(values: Array, _top: Array) -> Array:
        positions = jax.lax.broadcasted_iota(int, values.shape, axis)
        return (positions == values.argmax(axis, keepdims=True)) & (values > -jnp.inf)

    return loops.platform_dependent(values, top, cpu=jnp.greater_equal, default=by_position)


def least_position(values: Float[Array, " n"]) -> Int[Array, ""]:
    """Return ``argmin``, which a CPU finds three times as fast by equality with the least."""
    return loops.platform_dependent(
        values, cpu=_first_at_least, default=lambda values: jnp.argmin(values).astype(jnp.int32)
    )


def _first_at_least(values: Float[Array, " n"]) -> Int[Array, ""]:
    if len(values) <= _RUN * 4:
        places = jnp.arange(len(values), dtype=values.dtype)
        return jnp.where(values == values.min(), places, places[-1]).min().astype(jnp.int32)
    runs = jnp.pad(values, (0, -len(values) % _RUN), constant_values=jnp.inf).reshape(-1, _RUN)
    # Without the barrier, XLA would take the least of the runs from all the values again.
    run = _first_at_least(materialised(runs.min(axis=1)))
    return run * _RUN + _first_at_least(runs[run])


def greatest_positions(
    values: Float[Array, " n"], count: int, ceiling: float | Array
) -> Int[Array, " count"]:
    """Return those of ``top_k``, which is slow, by looking in only the highest runs.

    Two values may swap if their distances below the ``ceiling`` agree to three digits.
    """
    length = 1 << (count.bit_length() - 1)
    if len(values) <= count * length or len(values) % length:
        return _least_in_turn(ceiling - values, count)
    runs = values.reshape(-1, length)
    best = _least_in_turn(ceiling - runs.max(axis=1), count)
    run, place = jnp.divmod(_least_in_turn(ceiling - runs[best].ravel(), count), length)
    return best[run] * length + place


def _least_in_turn(distances: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Write each position into its distance's last bits, so that plain minima find it."""
    limits, mask = jnp.finfo(jnp.float32), (1 << (len(distances) - 1).bit_length()) - 1
    clipped = jnp.clip(distances.astype(jnp.float32), limits.tiny, limits.max)
    marked = (clipped.view(jnp.int32) & ~mask) | jnp.arange(len(distances), dtype=jnp.int32)
    keys = materialised(marked.view(jnp.float32))

    def take(last: Array, _: None) -> tuple[Array, Array]:
        least = jnp.where(keys > last, keys, jnp.inf).min()
        return least, least

    return loops.scan(take, jnp.zeros_like(keys[0]), length=count)[1].view(jnp.int32) & mask
