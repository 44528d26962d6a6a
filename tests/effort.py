"""Compiling with less effort than users get, in the tests and in the longest of their processes."""

import os
from importlib.metadata import entry_points
from importlib.util import find_spec

from jmcm.core.landscape import find_landscape
from jmcm.core.starts import fit_starts
from jmcm.device import programs

# Asking JAX would start it, and XLA reads its flags then.
_HAS_PLUGIN = entry_points(group="jax_plugins") or find_spec("libtpu")
_ON_A_CPU = os.environ.get("JAX_PLATFORMS") == "cpu" or not _HAS_PLUGIN

# On a CPU, most tests spend their time compiling, so whatever names no effort gets the least.
# Thousands of starts repay more, as do passes over many rows, and no landscape does.
# `make versions` sets none, and so tests the efforts that users get.
_LOW = programs.compiler_options(programs.Effort.LOW)
_FLAGS = " ".join(f"--{name}={value}".lower() for name, value in _LOW.items())
_EFFORTS = {fit_starts: programs.Effort.LOOPS, find_landscape: programs.Effort.LOW}
_program_for = programs._program_for


def _with_the_tests_effort(function, static, effort, arguments):
    usual = programs.Effort.LOOPS if effort is programs.Effort.FULL else effort
    return _program_for(function, static, _EFFORTS.get(function, usual), arguments)


def lower():
    if _ON_A_CPU and os.environ.setdefault("XLA_FLAGS", _FLAGS) == _FLAGS:
        programs._program_for = _with_the_tests_effort
