"""Small data: each stage, in a fresh process and again warm, with and without JAX's cache."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable

import pandas as pd

import jmcm
from benchmarks import data
from benchmarks.report import show, timed

# The data, its k, and the seconds that the paper reports for R on a laptop.
_STUDIES: dict[str, tuple[Callable[[], data.Labelled], int, float]] = {
    "quadrimodal": (lambda: jmcm.datasets.make_quadrimodal(random_state=0), 4, 4.0),
    "three circles": (lambda: jmcm.datasets.make_circles(random_state=0), 3, 7.1),
    "T4.8k": (data.t4_8k, 6, 96.8),
    "wireless": (data.wireless, 4, 12.7),
    "olive oil": (data.olive, 3, 9.4),
}


def _measure(name: str) -> list[dict[str, float]]:
    """Return the times of this process's first fit, and of its quickest later one."""
    load, k, _ = _STUDIES[name]
    X, est = load()[0], jmcm.MCM(k)
    runs = [{"total": timed(lambda: est.fit(X))[1]} | est.timings_ for _ in range(3)]
    return [runs[0], min(runs[1:], key=lambda run: run["total"])]


def _in_fresh_process(name: str, cache: str) -> list[dict[str, float]]:
    settings = {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-m", "benchmarks.speed", name]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def main() -> None:
    rows = []
    for name, (_, _, paper) in _STUDIES.items():
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = _in_fresh_process(name, cache)
            cached, _ = _in_fresh_process(name, cache)
        for state, times in (("cold", cold), ("cold, cached", cached), ("warm", warm)):
            rows.append({"study": name, "process": state} | times | {"/ R": times["total"] / paper})
    show("Seconds in fit, without imports", pd.DataFrame(rows), digits=2)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(_measure(sys.argv[1])))
    else:
        main()
