"""Tracing a long function quickly, and the control flow that it must use.

Each operator of ``jax.numpy`` is a jitted function, which JAX traces, batches and lowers by
itself. ``disable_jit`` traces them in line, a third sooner. It would also unroll JAX's own loops,
so these lift it for the loop, and put it back for the body.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

_Function = TypeVar("_Function", bound=Callable)


def in_line(function: _Function) -> _Function:
    """Decorate a function that calls none of the user's, whose loops would be unrolled."""
    return jax.disable_jit()(function)


def staged(transform: Callable, *bodies: int) -> Callable:
    """Make a part of ``jax.lax`` safe ``in_line``, given the places of its function arguments."""

    def run(*arguments: Any, **options: Any) -> Any:
        resumed = jax.disable_jit(jax.config.jax_disable_jit)  # type: ignore[attr-defined]
        given = (resumed(each) if i in bodies else each for i, each in enumerate(arguments))
        with jax.disable_jit(False):
            return transform(*given, **options)

    return run


cond = staged(jax.lax.cond, 1, 2)
fori_loop = staged(jax.lax.fori_loop, 2)
map_in_turn = staged(jax.lax.map, 0)
platform_dependent = staged(jax.lax.platform_dependent)
scan = staged(jax.lax.scan, 0)
while_loop = staged(jax.lax.while_loop, 0, 1)
