"""Compiling a function: with how much effort, and for how long the program is kept."""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np

_MOST_PROGRAMS = 160  # each is mapped into memory, and XLA crashes at Linux's limit on mappings
_begun = weakref.WeakKeyDictionary[Callable, threading.Thread | None]()


def compiler_options(quick: bool) -> dict[str, Any]:
    """Return the options for low effort, if ``quick``."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    # XLA refuses a name that it does not know, and later versions have dropped these.
    if tuple(map(int, jaxlib.__version__.split(".")[:2])) <= (0, 10):
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
    return options if quick else {}


@functools.lru_cache(_MOST_PROGRAMS)
def _program(function: Callable, static: tuple, quick: bool, _shapes: Any) -> Callable:
    # JAX keeps compiled code for as long as its function lives, so each shape gets its own.
    own = functools.wraps(function)(lambda *arguments: function(*static, *arguments))
    del own.__wrapped__
    return jax.jit(own, compiler_options=compiler_options(quick))


def _program_for(function: Callable, static: tuple, arguments: tuple, quick: bool) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    return _program(function, static, quick, (structure, *map(np.shape, leaves)))


def launch(function: Callable, static: tuple, *arguments: Any, quick: bool) -> Any:
    """Start ``function(*static, *arguments)`` as a program, from outside any transformation."""
    program = _program_for(function, static, arguments, quick)
    if compiling := _begun.setdefault(program, None):
        compiling.join()
    return program(*arguments)


def prepare(function: Callable, static: tuple, *arguments: Any, quick: bool) -> None:
    """Compile for a later ``launch`` on another core. Tracing stays here, with JAX's settings."""
    program = _program_for(function, static, arguments, quick)
    if program not in _begun:
        compiling = threading.Thread(target=program.lower(*arguments).compile)
        compiling.start()
        _begun[program] = compiling


def is_traced(arguments: Any) -> bool:
    """Return whether a transformation is at work. Under ``jit`` even a constant is traced."""
    leaves = jax.device_put(0.0), *jax.tree.leaves(arguments)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
