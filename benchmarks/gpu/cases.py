"""Running one case in a process of its own, so that no crash or hang costs more than that case."""

import contextlib
import dataclasses
import multiprocessing
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from benchmarks.metering import as_accelerator

_GRACE = 5  # seconds in which a case that has ended may tidy up

Facts = dict[str, Any]
"""What a case found. If it holds ``passed``, that is the verdict on the rest."""

# The server has imported everything and started no device, so each case saves the imports.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["benchmarks.gpu.checks", "benchmarks.gpu.figures"])


@dataclasses.dataclass(frozen=True)
class Run:
    folder: Path  # for the files that cases share
    small: bool  # whether a CPU stands in for the card

    def size(self, full: int, small: int) -> int:
        return small if self.small else full

    def on_card(self) -> contextlib.AbstractContextManager:
        return as_accelerator() if self.small else contextlib.nullcontext()


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    work: Callable[[Run], Facts]
    limit: float = 180  # seconds


def _work(case: Case, run: Run, parent: Connection) -> None:
    try:
        facts = case.work(run)
        parent.send({"outcome": "passed" if facts.pop("passed", True) else "failed"} | facts)
    except Exception:
        parent.send({"outcome": "raised", "error": traceback.format_exc()})


def in_own_process(case: Case, run: Run, seconds_left: float) -> Facts:
    if seconds_left <= 0:
        return {"case": case.name, "outcome": "had no time left"}
    start = time.perf_counter()
    results, parent = _PROCESSES.Pipe(duplex=False)
    process = _PROCESSES.Process(target=_work, args=(case, run, parent), daemon=True)
    process.start()
    parent.close()
    try:
        ended = results.poll(min(case.limit, seconds_left))
        facts = results.recv() if ended else {"outcome": "ran out of time"}
        process.join(_GRACE if ended else 0)
    except EOFError:
        process.join()
        facts = {"outcome": "crashed", "exit_code": process.exitcode}
    finally:
        process.kill()
        process.join()
    return {"case": case.name} | facts | {"case_seconds": round(time.perf_counter() - start, 1)}
