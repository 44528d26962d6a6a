"""The command's reader beside ``pandas.read_csv``, each in a process of its own."""

import multiprocessing
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.report import peak_bytes, show, timed
from jmcm.io.tabular import columns
from jmcm.io.tabular.reading import read_tables
from jmcm.io.tabular.table import ReadOptions

_SHAPES = ((1_000_000, 8), (10_000_000, 8), (50, 20_000))
_DISTINCT_ROWS = 100_000


def _write(path: Path, n_rows: int, n_columns: int) -> None:
    values = np.random.default_rng(0).normal(size=(min(n_rows, _DISTINCT_ROWS), n_columns))
    text = pd.DataFrame(values.round(6)).add_prefix("x").to_csv(index=False)
    header, body = text.split("\n", 1)
    with path.open("w") as file:
        file.writelines([header, "\n", *[body] * (n_rows // len(values))])


def _by_pandas(path: Path) -> object:
    return pd.read_csv(path).to_numpy()


def _by_jmcm(path: Path) -> object:
    return columns.for_fit(read_tables([str(path)], ReadOptions()), [], []).to_numpy()


def _cost(read: Callable[[Path], object], path: Path) -> tuple[float, float]:
    return timed(lambda: read(path))[1], peak_bytes() / 1e9


def main() -> None:
    rows, context = [], multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        for shape in _SHAPES:
            pool.submit(_write, path := Path(folder, "table.csv"), *shape).result()
            ours, theirs = (pool.submit(_cost, f, path).result() for f in (_by_jmcm, _by_pandas))
            rows.append(("{:,} × {:,}".format(*shape), *ours, *np.divide(ours, theirs)))
    names = ["table", "seconds", "peak GB", "time / pandas", "memory / pandas"]
    show("From a CSV file to a matrix", pd.DataFrame(rows, columns=names), digits=2)


if __name__ == "__main__":
    main()
