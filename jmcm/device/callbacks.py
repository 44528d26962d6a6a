"""Calling NumPy code from inside a compiled program."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jmcm._types import PyTree

# JAX copies a larger argument on another of the CPU's threads, and with one core it waits for ever.
_MOST_BYTES = 100_000


def _pieces(leaf: jax.Array) -> list[jax.Array]:
    step = _MOST_BYTES // leaf.dtype.itemsize
    cuts = list(range(step, leaf.size, step))
    return jnp.split(leaf.ravel(), cuts) if cuts else [leaf]


def call_host(function: Callable[..., PyTree], results: PyTree, *arguments: PyTree) -> PyTree:
    """Call a pure function of NumPy arrays, which returns the shapes and types of ``results``."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    shapes = [leaf.shape for leaf in leaves]

    def on_host(pieces: list[list[jax.Array]]) -> PyTree:
        whole = (
            np.concatenate([np.asarray(each) for each in parts], axis=None) for parts in pieces
        )
        return function(*jax.tree.unflatten(structure, map(np.reshape, whole, shapes)))

    return jax.pure_callback(on_host, results, list(map(_pieces, leaves)), vmap_method="sequential")
