"""What decides the speed of a fit on accelerators, counted on a CPU that is given their sizes."""

import contextlib
import dataclasses
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jmcm
from benchmarks import data
from benchmarks.report import show
from jmcm.core.landscape import plan_landscape
from jmcm.device import engine, loops
from jmcm.pipeline import mapping

MEMORY = {"T4": 12 << 30, "A100": 60 << 30}  # three quarters of each card, which JAX takes
_CASES = (("T4", 1), ("A100", 1), ("A100", 8))


@dataclasses.dataclass
class Counts:
    fetches: int = 0
    loop_tests: int = 0  # over all the devices, which run theirs at the same time
    plans: dict[str, Any] = dataclasses.field(default_factory=dict)


_counting: list[Counts] = []  # compiled code outlives the count that it was traced under


def _tick() -> None:
    if _counting:
        _counting[-1].loop_tests += 1


@contextlib.contextmanager
def pretending(memory: int) -> Iterator[Counts]:
    """Size all work for that much memory, and count the times that the host would wait.

    It waits for each fetch, and on a GPU for each test of a loop of unknown length.
    """
    counts, while_loop, get, run = Counts(), loops.while_loop, jax.device_get, engine.Engine.run

    def counted_loop(condition: Callable, body: Callable, start: Any) -> Any:
        jax.debug.callback(_tick)  # for the last test, which ends it
        return while_loop(condition, lambda state: jax.debug.callback(_tick) or body(state), start)

    def counted_get(tree: Any) -> Any:
        counts.fetches += 1
        return get(tree)

    def noted_run(
        self: engine.Engine, kernel: Any, shared: Any, block: Any, plan: Any, *rest: Any
    ) -> Any:
        name = getattr(kernel, "func", kernel).__name__
        counts.plans[name] = max(plan, counts.plans.get(name, plan), key=lambda plan: plan.rows)
        return run(self, kernel, shared, block, plan, *rest)

    def noted_landscape(*arguments: Any) -> Any:
        counts.plans["landscape"] = plan_landscape(*arguments)
        return counts.plans["landscape"]

    with (
        mock.patch.object(mapping, "plan_landscape", noted_landscape),
        mock.patch.object(engine, "device_memory", lambda _: memory),
        mock.patch.object(loops, "while_loop", counted_loop),
        mock.patch.object(jax, "device_get", counted_get),
        mock.patch.object(engine.Engine, "run", noted_run),
    ):
        _counting.append(counts)
        yield counts
        jax.effects_barrier()
        _counting.pop()


def _count(card: str) -> None:
    X, _ = data.gaussians(1_000_000, dtype=np.float32)
    with pretending(MEMORY[card]) as counts:
        jmcm.MCM(10, progress=False).fit(X)
    plans, waits = counts.plans, counts.fetches + counts.loop_tests // jax.device_count()
    sizes = (plans["label_kernel"].rows, plans["landscape"].lanes)
    print(*sizes, waits, sep=",")


def host_share(n_rows: int = 10_000_000) -> pd.DataFrame:
    """Time a warm fit, and the part of it that the host's own thread spends working."""
    X, rows = data.gaussians(n_rows, dtype=np.float32)[0], []
    for count in np.repeat([n_rows // 10, n_rows], 2):
        start, busy = time.perf_counter(), time.thread_time()
        jmcm.MCM(10, progress=False).fit(X[:count])
        seconds, host = time.perf_counter() - start, time.thread_time() - busy
        rows.append({"rows": count, "seconds": seconds, "host": host, "share": host / seconds})
    return pd.DataFrame(rows[1::2])


def main() -> None:
    rows = []
    for card, n_devices in _CASES:
        command = [sys.executable, "-m", "benchmarks.accelerators", card]
        # With fewer threads than devices, XLA's batched LAPACK calls wait for each other for ever.
        settings = {"JAX_NUM_CPU_DEVICES": str(n_devices), "PJRT_NPROC": "32", "NPROC": "32"}
        found = subprocess.check_output(command, env=os.environ | settings, timeout=600)
        rows.append([f"{n_devices} × {card}", *map(int, found.split(b","))])
    columns = ["sized for", "rows a block", "search lanes", "waits"]
    show("A fit of 1,000,000 × 8", pd.DataFrame(rows, columns=columns))
    show("The host's share of a fit of float32 rows", host_share())


if __name__ == "__main__":
    _count(sys.argv[1]) if len(sys.argv) > 1 else main()
