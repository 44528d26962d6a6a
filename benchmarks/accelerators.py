"""What decides the speed and accuracy of a fit on accelerators, on a CPU that has their plans."""

import contextlib
import dataclasses
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jmcm
from benchmarks import data
from benchmarks.gpu.figures import ROWS
from benchmarks.metering import MEMORY, Costs, as_accelerator, metered
from benchmarks.report import require, run_parts, show
from jmcm.core.landscape import plan_landscape
from jmcm.device import engine, loops
from jmcm.pipeline import mapping

_ROOT = Path(__file__).parents[1]
_BASELINE = "a45d517"  # the release whose rows went through the host in every pass
_CARDS = (("T4", 1), ("H100", 1), ("H100", 8))
_EVENTS = "cyto_multicenter_all"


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
def counting_waits(memory: int) -> Iterator[Counts]:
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

    def noted_run(self: engine.Engine, kernel: Any, shared: Any, block: Any, plan: Any) -> Any:
        name = kernel.__name__
        counts.plans[name] = max(plan, counts.plans.get(name, plan), key=lambda plan: plan.rows)
        return run(self, kernel, shared, block, plan)

    def noted_landscape(*arguments: Any) -> Any:
        counts.plans["landscape"] = plan_landscape(*arguments)
        return counts.plans["landscape"]

    with (
        mock.patch.object(mapping, "plan_landscape", noted_landscape),
        as_accelerator(memory),
        mock.patch.object(loops, "while_loop", counted_loop),
        mock.patch.object(jax, "device_get", counted_get),
        mock.patch.object(engine.Engine, "run", noted_run),
    ):
        _counting.append(counts)
        yield counts
        jax.effects_barrier()
        _counting.pop()


def _in_new_process(function: Callable, *arguments: Any, cwd: Path = _ROOT, **settings: str) -> Any:
    """Call a function of this module, with the jmcm that is in ``cwd``."""
    call = f"{function.__name__}(*{arguments!r})"
    code = f"import json, benchmarks.accelerators as a; print(json.dumps(a.{call}))"
    settings |= {"PYTHONPATH": str(_ROOT), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=cwd, env=os.environ | settings
    )
    return json.loads(printed)


def count_waits(card: str) -> list[int]:
    X, _ = data.gaussians(1_000_000, dtype=np.float32)
    with counting_waits(MEMORY[card]) as counts:
        jmcm.MCM(10, progress=False).fit(X)
    plans, n_waits = counts.plans, counts.fetches + counts.loop_tests // jax.device_count()
    return [plans["locate_kernel"].rows, plans["landscape"].lanes, n_waits]


def waits() -> None:
    rows = []
    for card, n_devices in _CARDS:
        # With fewer threads than devices, XLA's batched LAPACK calls wait for each other for ever.
        settings = {"JAX_NUM_CPU_DEVICES": str(n_devices), "PJRT_NPROC": "32", "NPROC": "32"}
        found = _in_new_process(count_waits, card, cwd=_ROOT, **settings)
        rows.append([f"{n_devices} × {card}", *found])
    columns = ["sized for", "rows a block", "search lanes", "waits"]
    show("A fit of 1,000,000 × 8", pd.DataFrame(rows, columns=columns))


def meter_fits(paths: list[str], accelerated: bool) -> list[dict[str, Any]]:
    """Fit each file at its true k: once, and then warm on three seeds."""
    found = []
    for path in map(Path, paths):
        with np.load(path) as arrays:
            X, k, runs = arrays["X"], int(arrays["k"]), list[Costs]()
        for seed in (0, 0, 1, 2):
            with as_accelerator() if accelerated else contextlib.nullcontext():
                with metered() as run:
                    jmcm.MCM(k, random_state=seed, progress=False).fit(X)
                if run.programs and runs:  # That seed met a new shape, so it was not warm.
                    with metered() as run:
                        jmcm.MCM(k, random_state=seed, progress=False).fit(X)
            runs.append(run)
        cold, *warm = runs
        found.append(
            {
                "rows": path.stem,
                "programs": len(cold.programs),
                "cold": cold.seconds,
                "warm": np.median([run.seconds for run in warm]),
                "host": np.median([run.host_seconds for run in warm]),
                "uploaded": np.median([run.uploaded for run in warm]) / X.nbytes,
                "fetched MB": np.median([run.fetched for run in warm]) / 1e6,
            }
        )
    return found


def _beside_the_baseline(
    groups: list[dict[str, Callable[[], data.Labelled]]], accelerated: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Meter this checkout, and then the baseline. The sets of a group share a process."""
    now, before = list[dict](), list[dict]()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", _BASELINE, "jmcm"], cwd=_ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        for group in groups:
            paths = [str(Path(folder, f"{name}.npz")) for name in group]
            for path, make in zip(paths, group.values(), strict=True):
                X, y = make()
                np.savez(path, X=X, k=data.n_classes(y))
            now += _in_new_process(meter_fits, paths, accelerated)
            before += _in_new_process(meter_fits, paths, accelerated, cwd=Path(folder))
    return pd.DataFrame(now).set_index("rows"), pd.DataFrame(before).set_index("rows")


def _show_both(title: str, now: pd.DataFrame, before: pd.DataFrame, columns: list[str]) -> None:
    both = now[columns].join(before[columns], rsuffix=" before")
    show(f"{title}, beside {_BASELINE}", both.sort_index(axis=1).reset_index(), digits=2)


def _large_sets() -> list[dict[str, Callable[[], data.Labelled]]]:
    return [
        {
            "1M × 8": ROWS["1Mx8"],
            "10M × 8": ROWS["10Mx8"],
        },
        {"1M × 384": ROWS["1Mx384"]},
        {"1M × 8, float64": lambda: data.gaussians(1_000_000)},
        {_EVENTS: lambda: data.real_set(_EVENTS)},
    ]


def costs() -> None:
    now, before = _beside_the_baseline(_large_sets(), accelerated=True)
    columns = ["programs", "host", "uploaded", "fetched MB"]
    _show_both("Under an H100's plans", now, before, columns)
    bounds = {
        "10 programs for 1M × 8": now["programs"]["1M × 8"] <= 10,
        "2 more for 10M × 8": now["programs"]["10M × 8"] <= 2,
    }
    for name in ("1M × 8", "10M × 8", "1M × 384"):
        bounds[f"1.3 times the input uploaded, {name}"] = now["uploaded"][name] <= 1.3
        bounds[f"a third of the host's time, {name}"] = (
            now["host"][name] <= before["host"][name] / 3
        )
    require(bounds)


def on_a_cpu() -> None:
    smaller = [
        {"cyto_multicenter": lambda: data.real_set("cyto_multicenter")},
        {"embed_agnews": lambda: data.real_set("embed_agnews")},
        {"wireless": data.wireless},
    ]
    now, before = _beside_the_baseline([*_large_sets(), *smaller], accelerated=False)
    _show_both("Seconds under a CPU's own plans", now, before, ["cold", "warm"])
    ratios = np.exp(np.log(now[["cold", "warm"]] / before[["cold", "warm"]]).mean())
    print(f"Geometric means of the ratios: {ratios.round(2).to_dict()}")
    require({f"no slower {run}, on average": ratio <= 1 for run, ratio in ratios.items()})


def _scores(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the mean ARI of three seeds, of the tree at the true k and of the default cut."""
    scores = []
    for seed in range(3):
        with warnings.catch_warnings(action="ignore", category=jmcm.ClusteringWarning):
            est = jmcm.MCM(random_state=seed, progress=False).fit(X)
        at_k = est.cut(min(data.n_classes(y), est.tree_.n_occupied))
        scores.append([data.ari(y, at_k), data.ari(y, est.labels_)])
    return np.mean(scores, axis=0)


def accuracy() -> None:
    rows = {}
    for name in (*data.real_names(), _EVENTS):
        X, y = data.real_set(name)
        with as_accelerator():
            accelerated = _scores(X, y)
        rows[name] = [*accelerated, *_scores(X, y)]
        jax.clear_caches()  # or the programs of so many shapes would use up the memory mappings
    table = pd.DataFrame(rows, ["at k", "no k", "at k, CPU", "no k, CPU"]).T
    table.loc["mean"] = mean = table.mean()
    show("ARI under an H100's plans, and under a CPU's", table.reset_index(names="data"))
    require(
        {f"{cut} within 0.01": mean[cut] >= mean[f"{cut}, CPU"] - 0.01 for cut in ("at k", "no k")}
        | {f"0.93 at k on {_EVENTS}": table["at k"][_EVENTS] >= 0.93}
    )


if __name__ == "__main__":
    run_parts(__doc__, waits, accuracy, on_a_cpu, costs)
