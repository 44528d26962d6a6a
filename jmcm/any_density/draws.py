"""Draws as samplers give them: a matrix, chains of draws, or a pytree of arrays."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmcm._types import AnyArray, PyTree
from jmcm.rows.dlpack import adopted


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of one draw lie in a flat point: in JAX's order, each raveled."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def unflatten(self, points: AnyArray) -> PyTree:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        if points.shape[-1:] != (ends[-1],):
            raise ValueError(f"A draw has {ends[-1]} numbers, but points has shape {points.shape}.")
        return self.structure.unflatten(
            points[..., end - math.prod(shape) : end].reshape(points.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        )

    def of_flat_points(self, log_density: Any) -> Callable:
        return jax.tree_util.Partial(_call_unflattened, log_density, self)


def _call_unflattened(log_density: Any, layout: Layout, x: jax.Array) -> Any:
    return log_density(layout.unflatten(x))


def _is_pytree(X: Any) -> bool:
    """A plain list or tuple is a list of rows, unless its arrays differ in shape."""
    if type(X) in (list, tuple):
        return all(hasattr(x, "shape") for x in X) and len({x.shape for x in X}) > 1
    return isinstance(X, Mapping) or not jax.tree_util.all_leaves([X])


def flatten_draws(log_density: Any, X: Any) -> tuple[Any, Any, Layout | None]:
    """Return the density of flat points, the draws as a matrix, and their layout, if any."""
    if not _is_pytree(X):
        X = adopted(X)
        return log_density, X.reshape(-1, X.shape[2]) if getattr(X, "ndim", 0) == 3 else X, None
    named, structure = jax.tree.flatten_with_path(jax.tree.map(adopted, X))
    if not named:
        raise ValueError("X holds no arrays of draws.")
    for path, leaf in named:
        if np.shape(leaf)[:1] != np.shape(named[0][1])[:1] or not np.ndim(leaf):
            raise ValueError(
                "Every leaf of X must be an array with one entry for each draw, but "
                f"X{jax.tree_util.keystr(path)} has shape {np.shape(leaf)} and "
                f"X{jax.tree_util.keystr(named[0][0])} has {np.shape(named[0][1])}."
            )
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise ValueError(
                f"X{jax.tree_util.keystr(path)} holds {leaf.dtype}, along which a density has no "
                "gradient. Sum discrete parameters out of the density, and leave them out of X."
            )
    leaves = [leaf for _, leaf in named]
    xp = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np
    layout = Layout(structure, tuple(leaf.shape[1:] for leaf in leaves))
    rows = xp.concatenate([xp.asarray(leaf).reshape(len(leaf), -1) for leaf in leaves], axis=1)
    return (
        layout.of_flat_points(log_density) if callable(log_density) else log_density,
        rows,
        layout,
    )
