"""What compiling costs: first fits in fresh processes, and the programs that many shapes need."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import data, peers
from benchmarks.report import run_parts, show, timed

_TABLES = (
    (100, 2),
    (150, 4),
    (300, 13),
    (600, 3),
    (1000, 30),
    (1800, 8),
    (3000, 2),
    (4500, 6),
    (6000, 20),
    (8000, 12),
)

# Its arguments are a file of tables, k or 0, and a name for each time that a table is fitted.
_FITS = """
import json, pathlib, sys, time
start = time.perf_counter()
import jax, pandas, sklearn.base
found = {"import": time.perf_counter() - start, "cold": 0, "warm": 0, "programs": 0}
import numpy as np
from jmcm import MCM

def count(event, _seconds, **_):
    found["programs"] += event.endswith("backend_compile_duration")

jax.monitoring.register_event_duration_secs_listener(count)
for X in np.load(sys.argv[1]).values():
    for run in sys.argv[3:]:
        start = time.perf_counter()
        MCM(int(sys.argv[2]) or None, progress=False).fit(X)
        found[run] += time.perf_counter() - start
maps = pathlib.Path("/proc/self/maps")
print(json.dumps(found | {"mappings": maps.exists() and maps.read_text().count("\\n")}))
"""


def _python(*arguments: str, **environment: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.check_output(
        command, env=os.environ | environment, text=True, stderr=subprocess.DEVNULL
    )


def _fresh(
    tables: list[np.ndarray], k: int = 0, runs: tuple[str, ...] = ("cold", "warm")
) -> dict[str, Any]:
    """Fit in a new process, which keeps no compiled code from any other."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "tables.npz"), *tables)
        return json.loads(
            _python("-c", _FITS, str(path), str(k), *runs, JAX_ENABLE_COMPILATION_CACHE="false")
        )


def small() -> None:
    from sklearn import datasets

    import jmcm

    sets = {name: getattr(datasets, f"load_{name}")().data for name in ("iris", "wine", "digits")}
    rows = []
    for name, X in ({"circles": jmcm.datasets.make_circles(random_state=0)[0]} | sets).items():
        runs = pd.DataFrame([_fresh([X]) for _ in range(3)]).drop(columns="mappings")
        runs["cold / import"] = runs["cold"] / runs["import"]
        rows.append({"data": name} | runs.median().to_dict())
    show("A first fit without k; medians of three processes", pd.DataFrame(rows), digits=2)


def tables() -> None:
    found = _fresh([data.gaussians(*shape)[0] for shape in _TABLES])
    show("Ten tables in one process", pd.DataFrame([found]), digits=1)


def shapes() -> None:
    rng = np.random.default_rng(0)
    sizes = zip(np.geomspace(50, 8000, 200).astype(int), rng.integers(1, 41, 200), strict=True)
    found = _fresh([data.gaussians(*shape)[0] for shape in sizes], 10, ("cold",))
    show("Two hundred shapes in one process", pd.DataFrame([found]).drop(columns="warm"), digits=1)


def large() -> None:
    rows = []
    for name in ("cyto_multicenter_all", "cyto_multicenter"):
        X, y = data.real_set(name)
        found = _fresh([X], k := data.n_classes(y))
        row = {"data": name} | {run: found[run] for run in ("programs", "cold", "warm")}
        for genie in peers.installed("Genie").values():
            genie(X[:2000], k)
            seconds = timed(lambda: genie(X, k))[1]  # noqa: B023
            row |= {"Genie": seconds} | {
                f"Genie / {run}": seconds / found[run] for run in ("cold", "warm")
            }
        rows.append(row)
    show("Seconds at the true k, beside Genie", pd.DataFrame(rows), digits=2)


def command() -> None:
    fit = ("-m", "jmcm", "fit", str(data.folder() / "olive.csv"))
    with tempfile.TemporaryDirectory() as cache:
        times = {
            "import": timed(lambda: _python("-c", "import jax, pandas, sklearn.base"), 3)[1],
            "first run": timed(lambda: _python(*fit, JAX_COMPILATION_CACHE_DIR=cache))[1],
            "later runs": timed(lambda: _python(*fit, JAX_COMPILATION_CACHE_DIR=cache), 3)[1],
        }
    rows = [(name, seconds, seconds / times["import"]) for name, seconds in times.items()]
    show(
        "The whole of jmcm fit on the olive table",
        pd.DataFrame(rows, columns=["run", "seconds", "/ import"]),
        digits=2,
    )


if __name__ == "__main__":
    run_parts(__doc__, small, tables, large, command, shapes)
