"""Noticing a fork of a process in which JAX runs. It is imported first, and imports no JAX."""

import os
import sys
from pathlib import Path

_FIXED_AT_START = "jax_num_cpu_devices"


def _jax_has_started() -> bool:
    """Ask without starting it: once it runs, JAX refuses a change to its number of devices.

    Only a process with one thread may ask, since the setting changes for a moment.
    """
    config = getattr(sys.modules.get("jax"), "config", None)
    if config is None:
        return False
    count = getattr(config, _FIXED_AT_START)
    try:
        config.update(_FIXED_AT_START, count + 2)
    except RuntimeError:
        return True
    config.update(_FIXED_AT_START, count)
    return False


def _has_one_thread() -> bool:
    """Tell, on Linux, of a fork that came before this import: only its own thread survives it."""
    threads = Path("/proc/self/task")
    return threads.is_dir() and len(list(threads.iterdir())) == 1


def _note_fork() -> None:
    global forked_after_jax_started
    forked_after_jax_started = _jax_has_started()


forked_after_jax_started = _has_one_thread() and _jax_has_started()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
