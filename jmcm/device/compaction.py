"""A batched loop that does not wait for its slowest lane."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jmcm._types import PyTree

_TILES_PER_BLOCK = 32


def run_lanes(
    advance: Callable[[PyTree], PyTree], running: Callable[[PyTree], jax.Array], state: PyTree
) -> PyTree:
    """Apply ``advance`` to each lane of ``state`` until it stops ``running``.

    A vmapped ``while_loop`` would work on all lanes until the last one ends. Here each round
    gathers the lanes that still run into dense tiles, without leaving the device. The caller
    bounds the loop: ``advance`` must count its calls and stop the lane.
    """
    n_lanes = len(jax.tree.leaves(state)[0])
    tile = max(n_lanes // _TILES_PER_BLOCK, 1)

    def one_round(state: PyTree) -> PyTree:
        active = running(state)
        # The filler is out of range: gathers clip it and scatters drop it.
        (order,) = jnp.nonzero(active, size=n_lanes + tile, fill_value=n_lanes)

        def one_tile(index: jax.Array, state: PyTree) -> PyTree:
            lanes = jax.lax.dynamic_slice_in_dim(order, index * tile, tile)
            part = jax.tree.map(lambda leaf: leaf.at[lanes].get(mode="clip"), state)
            part = jax.vmap(advance)(part)
            return jax.tree.map(lambda leaf, new: leaf.at[lanes].set(new, mode="drop"), state, part)

        return jax.lax.fori_loop(0, (active.sum() + tile - 1) // tile, one_tile, state)

    return jax.lax.while_loop(lambda state: running(state).any(), one_round, state)
