"""Type aliases and the decorator that every result record uses."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import chex
import jax

Leaf: TypeAlias = Any
"""A field of a record: a NumPy array on the host, a JAX array inside a kernel."""

PyTree: TypeAlias = Any

LogDensity: TypeAlias = Callable[[jax.Array], jax.Array]
"""A function from one point ``(d,)`` to its log-density, normalised or not."""

_Class = TypeVar("_Class")


@dataclass_transform(frozen_default=True)
def record(cls: type[_Class]) -> type[_Class]:
    """Make ``cls`` an immutable dataclass that is also a pytree."""
    return chex.dataclass(cls, frozen=True, eq=False, mappable_dataclass=False)
