"""Bounding the memory of a function of rows, under the caller's own transformations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

_VALUES_AT_ONCE = 1 << 23


def in_turns(function: Callable[..., Array], cost: int, *arrays: Array) -> Array:
    """Apply a function to some rows of the ``arrays`` at a time. A gradient computes each again.

    One row takes an array of ``cost`` values. A count of rows that is only a symbol, as it may be
    for ``jax.export``, cannot be divided into turns.
    """
    count = arrays[0].shape[0]
    if not isinstance(count, int) or count * cost <= max(_VALUES_AT_ONCE, cost):
        return function(*arrays)
    n_turns = -(-count // max(_VALUES_AT_ONCE // cost, 1))
    length = -(-count // n_turns)

    def dealt(array: Array) -> Array:
        """A turn has rows from all over the batch, so every device of a sharded one has some."""
        padded = jnp.pad(array, [(0, n_turns * length - count)] + [(0, 0)] * (array.ndim - 1))
        return padded.reshape(length, n_turns, *array.shape[1:]).swapaxes(0, 1)

    turn = jax.checkpoint(lambda some: function(*some), prevent_cse=False)
    results = jax.lax.map(turn, list(map(dealt, arrays))).swapaxes(0, 1)
    return results.reshape(-1, *results.shape[2:])[:count]
