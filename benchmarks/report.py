"""Timing, and printing tables."""

import argparse
import os
import resource
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import pandas as pd

_Result = TypeVar("_Result")


def timed(work: Callable[[], _Result], repeats: int = 1) -> tuple[_Result, float]:
    """Return the result, and the least time in seconds of that many runs."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def peak_bytes() -> int:
    """Return the most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    """Print a table under the device that it was measured on."""
    import jax  # here, so that measuring a reader's memory does not count JAX

    device = jax.devices()[0]
    print(
        f"\n{title}\n[{jax.device_count()} × {device.device_kind} ({device.platform}), "
        f"{os.cpu_count()} cores, jax {jax.__version__}]"
    )
    print(
        table.to_string(index=False, na_rep="", float_format=f"{{:.{digits}f}}".format), flush=True
    )


def require(bounds: dict[str, bool]) -> None:
    """End with an error that names each bound which does not hold."""
    if missed := [bound for bound, holds in bounds.items() if not holds]:
        sys.exit(f"Missed: {'; '.join(missed)}")


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Run a benchmark's parts in order, or the one that ``--only`` names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", choices=[part.__name__ for part in parts])
    only = parser.parse_args().only
    for part in parts:
        if only in (None, part.__name__):
            part()
