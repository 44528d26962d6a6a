"""Compiling a function: with how much effort, and for how long the program is kept."""

import enum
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


class Effort(enum.Enum):
    """How hard XLA works on a program."""

    LOW = 0  # only for a CPU
    LOOPS = 1  # on a CPU, EM and the searches compile a third sooner, and run as fast
    FULL = 2  # which passes over many rows need


def compiler_options(effort: Effort) -> dict[str, Any]:
    if effort is Effort.FULL or (effort is Effort.LOOPS and jax.default_backend() != "cpu"):
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": effort.value}
    # XLA refuses a name that it does not know, and later versions have dropped these.
    if tuple(map(int, jaxlib.__version__.split(".")[:2])) <= (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_cpu_parallel_codegen_split_count"] = 1 + effort.value
    return options


@functools.lru_cache(_MOST_PROGRAMS)
def _program(function: Callable, static: tuple, effort: Effort, _shapes: Any) -> Callable:
    # JAX keeps compiled code for as long as its function lives, so each shape gets its own.
    own = functools.wraps(function)(lambda *arguments: function(*static, *arguments))
    del own.__wrapped__
    return jax.jit(own, compiler_options=compiler_options(effort))


def _program_for(function: Callable, static: tuple, effort: Effort, arguments: tuple) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    return _program(function, static, effort, (structure, *map(np.shape, leaves)))


def launch(function: Callable, static: tuple, effort: Effort, *arguments: Any) -> Any:
    """Start ``function(*static, *arguments)`` as a program, from outside any transformation."""
    program = _program_for(function, static, effort, arguments)
    if compiling := _begun.setdefault(program, None):
        compiling.join()
    return program(*arguments)


def prepare(function: Callable, static: tuple, effort: Effort, *arguments: Any) -> None:
    """Compile for a later ``launch`` on another core. Tracing stays here, with JAX's settings."""
    program = _program_for(function, static, effort, arguments)
    if program not in _begun:
        compiling = threading.Thread(target=program.lower(*arguments).compile)
        compiling.start()
        _begun[program] = compiling


def is_traced(arguments: Any) -> bool:
    """Return whether a transformation is at work. Under ``jit`` even a constant is traced."""
    leaves = jax.device_put(0.0), *jax.tree.leaves(arguments)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
