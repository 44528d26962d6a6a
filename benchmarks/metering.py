"""What a fit costs the host: its own thread's time, the bytes that it moves, and compilation."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

from jmcm.device import engine, loops
from jmcm.traced import fitting

MEMORY = {"T4": 12 << 30, "H100": 60 << 30}  # three quarters of each card, which JAX takes


@contextlib.contextmanager
def as_accelerator(memory: int = MEMORY["H100"]) -> Iterator[None]:
    """Make a CPU size its work for that much memory, and take the branches that a GPU takes."""

    def as_a_gpu(*arguments: Any, default: Any, **_: Any) -> Any:
        return default(*arguments)

    with (
        mock.patch.object(engine, "device_memory", lambda _: memory),
        mock.patch.object(fitting, "device_memory", lambda _: memory),
        mock.patch.object(loops, "platform_dependent", as_a_gpu),
    ):
        yield


@dataclasses.dataclass
class Costs:
    seconds: float = 0.0
    host_seconds: float = 0.0  # that the calling thread worked, and did not wait
    uploaded: int = 0  # bytes
    fetched: int = 0
    programs: list[tuple[str, float]] = dataclasses.field(default_factory=list)  # and seconds


_metering: list[Costs] = []


def _note_program(event: str, duration_secs: float, **facts: Any) -> None:
    if _metering and event.endswith("backend_compile_duration"):
        name = str(facts.get("fun_name")).removeprefix("jit(").removesuffix(")")
        _metering[-1].programs.append((name, round(duration_secs, 2)))


jax.monitoring.register_event_duration_secs_listener(_note_program)


@contextlib.contextmanager
def metered() -> Iterator[Costs]:
    """Measure a block. It sees every transfer of a fit, since a test forbids implicit ones."""
    costs, put, get = Costs(), jax.device_put, jax.device_get

    def counted_put(tree: Any, *arguments: Any, **options: Any) -> Any:
        leaves = (leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array))
        costs.uploaded += sum(np.asarray(leaf).nbytes for leaf in leaves)
        return put(tree, *arguments, **options)

    def counted_get(tree: Any) -> Any:
        leaves = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
        costs.fetched += sum(leaf.nbytes for leaf in leaves)
        return get(tree)

    with mock.patch.multiple(jax, device_put=counted_put, device_get=counted_get):
        _metering.append(costs)
        start, worked = time.perf_counter(), time.thread_time()
        try:
            yield costs
        finally:
            costs.seconds = time.perf_counter() - start
            costs.host_seconds = time.thread_time() - worked
            _metering.pop()
