"""A batched loop that does not wait for its slowest lane."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jmcm._types import PyTree


def run_lanes(
    start: Callable[[jax.Array], PyTree],
    advance: Callable[[PyTree], PyTree],
    running: Callable[[PyTree], jax.Array],
    block: tuple[jax.Array, jax.Array],
    rows_per_lane: int,
) -> PyTree:
    """Take each live row of a block from ``start`` through ``advance`` until it stops ``running``.

    A vmapped ``while_loop`` would work on all rows until the last one ends. Here the rows queue
    for a few lanes, and a lane that ends takes the next row without leaving the device. Live
    rows come first. The caller bounds the loop: ``advance`` must count its calls and stop.
    """
    rows, live = block
    # One flat vector per state moves in one operation, which also compiles much faster.
    template, unpack = ravel_pytree(start(rows[0]))
    n_rows, n_live, n_lanes = len(rows), live.sum(), max(len(rows) // rows_per_lane, 1)

    def one_lane(packed: jax.Array, row: jax.Array, fresh: jax.Array) -> tuple[jax.Array, ...]:
        state = advance(unpack(jnp.where(fresh, ravel_pytree(start(row))[0], packed)))
        return ravel_pytree(state)[0], running(state)

    def one_round(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        results, packed, owner, busy, n_taken = carry
        taken = n_taken + jnp.cumsum(~busy)
        owner = jnp.where(busy, owner, jnp.where(taken <= n_live, taken - 1, n_rows))
        # An idle lane's row is out of range: the gather clips it, and the scatter drops it.
        packed, busy = jax.vmap(one_lane)(packed, rows.at[owner].get(mode="clip"), ~busy)
        results = results.at[owner].set(packed, mode="drop")
        return results, packed, owner, busy & (owner < n_rows), taken[-1]

    first: tuple[jax.Array, ...] = (
        jnp.zeros((n_rows, len(template)), template.dtype),
        jnp.zeros((n_lanes, len(template)), template.dtype),
        jnp.zeros(n_lanes, int),
        jnp.zeros(n_lanes, bool),
        jnp.zeros((), int),
    )
    last = jax.lax.while_loop(lambda carry: carry[3].any() | (carry[4] < n_live), one_round, first)
    return jax.vmap(unpack)(last[0])
