"""Timing, and printing tables."""

import os
import time
from collections.abc import Callable
from typing import TypeVar

import jax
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


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    """Print a table under the device that it was measured on."""
    device = jax.devices()[0]
    print(
        f"\n{title}\n[{jax.device_count()} × {device.device_kind} ({device.platform}), "
        f"{os.cpu_count()} cores, jax {jax.__version__}]"
    )
    print(
        table.to_string(index=False, na_rep="", float_format=f"{{:.{digits}f}}".format), flush=True
    )
