"""Compiling a function: with how much effort, and for how long the program is kept."""

import contextvars
import enum
import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jaxlib
import numpy as np

_MOST_PROGRAMS = 160  # each is mapped into memory, and XLA crashes at Linux's limit on mappings
_begun = weakref.WeakKeyDictionary[Callable, threading.Thread | None]()
_rehearsed = contextvars.ContextVar[Callable | None]("rehearsed", default=None)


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


def _subject(function: Callable, static: tuple) -> Callable:
    """Return what a program is named after: the kernel, if its function only runs one."""
    return static[0] if static and callable(static[0]) else function


@functools.lru_cache(_MOST_PROGRAMS)
def _program(function: Callable, static: tuple, effort: Effort, _shapes: Any) -> Callable:
    # JAX keeps compiled code for as long as its function lives, so each shape gets its own.
    own = functools.wraps(_subject(function, static))(lambda *given: function(*static, *given))
    del own.__wrapped__
    return jax.jit(own, compiler_options=compiler_options(effort))


def _program_for(function: Callable, static: tuple, effort: Effort, arguments: tuple) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    return _program(function, static, effort, (structure, *map(np.shape, leaves)))


class _ReachedError(Exception):
    """Ends a rehearsal."""


def launch(function: Callable, static: tuple, effort: Effort, *arguments: Any) -> Any:
    """Start ``function(*static, *arguments)`` as a program, from outside any transformation."""
    program = _program_for(function, static, effort, arguments)
    if _subject(function, static) is _rehearsed.get():
        if program not in _begun:  # Tracing stays here, with this thread's settings of JAX.
            compiling = threading.Thread(target=program.lower(*arguments).compile)
            compiling.start()
            _begun[program] = compiling
        raise _ReachedError
    if begun := _begun.setdefault(program, None):
        begun.join()
    return program(*arguments)


@functools.lru_cache(_MOST_PROGRAMS)
def _rehearsals(_subject: Callable, _shapes: Hashable) -> list[None]:
    return []


def rehearse(subject: Callable, shapes: Hashable, work: Callable[[], Any]) -> None:
    """Do some ``work`` until it would launch ``subject``, and compile that on another core.

    The work needs only arguments of the right shapes. It is done once for the same ``shapes``,
    which only name them: a wrong name costs the overlap, and nothing else.
    """
    if done := _rehearsals(subject, shapes):
        return
    done.append(None)
    token = _rehearsed.set(subject)
    try:
        work()
    except _ReachedError:
        pass
    finally:
        _rehearsed.reset(token)


def is_traced(arguments: Any) -> bool:
    """Return whether a transformation is at work. Under ``jit`` even a constant is traced."""
    leaves = jax.device_put(0.0), *jax.tree.leaves(arguments)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
