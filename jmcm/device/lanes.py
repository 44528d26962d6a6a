"""Working through a block of rows, a few lanes at a time."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from jmcm._types import Point, PyTree
from jmcm.device import loops
from jmcm.device.plan import Plan


def for_batches(factorise: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """Return a factorisation of one matrix that is safe under ``vmap``.

    CPU devices share one pool of threads. A batch of factorisations waits for that pool, and would
    wait for ever while the other devices hold it, so there the matrices go one by one.
    """
    shared_pool = jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().size > 1
    return (
        loops.staged(sequential_vmap(lambda matrix: factorise(matrix)))
        if shared_pool
        else factorise
    )


def map_lanes(function: Callable[[PyTree], PyTree], rows: PyTree, plan: Plan) -> PyTree:
    """Apply a function of one row to a block, holding only ``plan.lanes`` rows' temporaries."""
    each, count = jax.vmap(lambda row: function(row)), len(jax.tree.leaves(rows)[0])
    if plan.lanes >= count:
        return each(rows)
    chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, plan.lanes, *leaf.shape[1:]), rows)
    results = loops.map_in_turn(each, chunks)
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), results)


def value_kernel(function: Callable[[Point], PyTree], block: PyTree, plan: Plan) -> PyTree:
    """Apply a callable pytree, such as a log-density, to a block of points."""
    return map_lanes(function, block[0], plan)


def run_lanes(
    start: Callable[[PyTree], PyTree],
    advance: Callable[[PyTree], PyTree],
    running: Callable[[PyTree], Bool[Array, ""]],
    block: tuple[PyTree, Bool[Array, " n"]],
    plan: Plan,
    result: Callable[[PyTree], PyTree] = lambda state: state,
) -> PyTree:
    """Take each live row of a block from ``start`` through ``advance`` until it stops ``running``.

    A vmapped ``while_loop`` would work on all rows until the last one ends. Here the rows queue
    for the lanes, and a lane that ends takes the next row without leaving the device. The caller
    bounds the loop: ``advance`` must count its calls and stop. Of a row's last state, its
    ``result`` is returned, which is zero if the row is not live.
    """
    rows, live = block
    n_rows, n_lanes, places = len(live), plan.lanes, jnp.cumsum(live)
    queue = jnp.full(n_rows + 1, n_rows, int)
    queue = queue.at[jnp.where(live, places - 1, n_rows + 1)].set(jnp.arange(n_rows), mode="drop")

    def state_of(row: Array) -> PyTree:
        return start(jax.tree.map(lambda leaf: leaf.at[row].get(mode="clip"), rows))

    # One flat vector per state moves in one operation, which also compiles much faster.
    example = state_of(queue[0])
    template, unpack = ravel_pytree(example)
    outcome, unpack_outcome = ravel_pytree(result(example))

    def one_lane(packed: Array, row: Array, fresh: Array) -> tuple[Array, ...]:
        state = advance(unpack(jnp.where(fresh, ravel_pytree(state_of(row))[0], packed)))
        return ravel_pytree(state)[0], running(state), ravel_pytree(result(state))[0]

    def one_round(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        results, packed, owner, busy, n_taken = carry
        taken = n_taken + jnp.cumsum(~busy)
        # An idle lane's row is out of range: the gather clips it, and the scatter drops it.
        owner = jnp.where(busy, owner, queue.at[taken - 1].get(mode="clip"))
        packed, busy, found = jax.vmap(one_lane)(packed, owner, ~busy)
        results = results.at[owner].set(found, mode="drop")
        return results, packed, owner, busy & (owner < n_rows), taken[-1]

    first: tuple[Array, ...] = (
        jnp.zeros((n_rows, len(outcome)), outcome.dtype),
        jnp.zeros((n_lanes, len(template)), template.dtype),
        jnp.zeros(n_lanes, int),
        jnp.zeros(n_lanes, bool),
        jnp.zeros((), int),
    )

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return carry[3].any() | (carry[4] < places[-1])

    last = _in_bursts(unfinished, one_round, first, plan)  # A round too many changes nothing.
    return jax.vmap(unpack_outcome)(last[0])


def repeat(unfinished: Callable, step: Callable, state: PyTree, plan: Plan) -> PyTree:
    """Do as ``while_loop``, but let the host test for the end only once in a burst of steps."""

    def step_if_unfinished(state: PyTree) -> PyTree:
        return jax.tree.map(functools.partial(jnp.where, unfinished(state)), step(state), state)

    return _in_bursts(unfinished, step_if_unfinished if plan.burst > 1 else step, state, plan)


def _in_bursts(unfinished: Callable, step: Callable, state: PyTree, plan: Plan) -> PyTree:
    burst = functools.partial(loops.fori_loop, 0, plan.burst, lambda _, state: step(state))
    return loops.while_loop(unfinished, burst if plan.burst > 1 else step, state)
