"""What each command does. Each returns the report to print."""

import contextlib
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import jmcm
from jmcm.cli import columns, writing
from jmcm.cli.reading import read_table
from jmcm.cli.table import ReadOptions, Table, counted, listed, warn
from jmcm.io.atomic import replacing

_PICTURES = ("dendrogram", "landscape", "losses", "bandwidth_path")


def fit(arguments: Namespace) -> str:
    with _staged(arguments, [arguments.file]) as staged:
        table = _read(arguments)
        values = columns.for_fit(table, arguments.columns, arguments.exclude)
        rows, complete = _complete_rows(table, values)
        estimator = jmcm.MCM(
            arguments.n_clusters,
            bandwidth=arguments.bandwidth,
            min_cluster_size=arguments.min_cluster_size,
            noise_threshold=arguments.noise_threshold,
            progress=not arguments.quiet,
            random_state=arguments.seed,
        ).fit(rows)
        if "model" in staged:
            estimator.save(staged["model"])
        _draw(estimator, rows, staged)
        writing.write_table(table, complete, estimator.labels_, staged.get("table"))
    return f"{_columns_report(table, values)}\n{_clusters_report(estimator)}"


def predict(arguments: Namespace) -> str:
    with _staged(arguments, [arguments.file, arguments.model]) as staged:
        estimator = jmcm.load(arguments.model).set_params(progress=not arguments.quiet)
        table, names = _read(arguments), estimator._names()
        values = columns.for_model(table, names, estimator.n_features_in_)
        rows, complete = _complete_rows(table, values)
        X = rows.to_numpy() if names is None else rows.set_axis(names, axis=1)
        labels = estimator.predict(X, arguments.n_clusters)
        writing.write_table(table, complete, labels, staged.get("table"))
    sizes = pd.Series(labels).value_counts().sort_index().rename_axis("cluster").to_frame("size")
    return f"{_columns_report(table, values)}\n{sizes.reset_index().to_string(index=False)}"


def demo(arguments: Namespace) -> str:
    with _staged(arguments, []) as staged:
        X, truth = jmcm.datasets.make_circles(random_state=0)
        start = time.perf_counter()
        estimator = jmcm.MCM().fit(X)
        seconds = time.perf_counter() - start
        _draw(estimator, X, staged)
    return (
        f"Three noisy circles, one inside another, with nothing tuned and k not given.\n"
        f"{_clusters_report(estimator)}\n"
        f"Adjusted Rand index against the circles: "
        f"{adjusted_rand_score(truth, estimator.labels_):.3f}. "
        f"It took {seconds:.1f} s, with compilation."
    )


@contextlib.contextmanager
def _staged(arguments: Namespace, inputs: Sequence[str]) -> Iterator[dict[str, Path]]:
    """Check every output before the work starts, and put them in place only if it all succeeds."""
    given = vars(arguments)
    paths = {"table": given.get("output"), "model": given.get("save")}
    targets = {role: Path(path) for role, path in paths.items() if path not in (None, "-")}
    if "table" in targets:
        writing.check_format(targets["table"])
    folder = Path(given["plots"]) if given.get("plots") else None
    if folder is not None:
        targets |= {name: folder / f"{name}.png" for name in _PICTURES}
    taken = [Path(name).resolve() for name in inputs if name != "-"]
    for target in targets.values():
        if target.resolve() in taken:
            raise ValueError(f"{target} is already an input or an output. Choose another name.")
        taken.append(target.resolve())
    with contextlib.ExitStack() as stack:
        if folder is not None and not folder.is_dir():
            folder.mkdir()
            stack.callback(_remove_if_empty, folder)
        yield {role: stack.enter_context(replacing(path)) for role, path in targets.items()}


def _remove_if_empty(folder: Path) -> None:
    if not any(folder.iterdir()):
        folder.rmdir()


def _read(arguments: Namespace) -> Table:
    options = ReadOptions(**{name: getattr(arguments, name) for name in ReadOptions._fields})
    return read_table(arguments.file, options)


def _complete_rows(table: Table, values: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    gaps = values.isna()
    complete = ~gaps.any(axis=1).to_numpy()
    if not complete.any():
        raise ValueError(
            f"Every row lacks a value. Column {gaps.sum().idxmax()!r} lacks the most; "
            "fill it in, or leave it out."
        )
    if not complete.all():
        warn(
            f"{counted(np.sum(~complete), 'row')} with missing values got an empty cluster; "
            f"the first is {table.place(int(complete.argmin()))}."
        )
    return values[complete], complete


def _draw(estimator: "jmcm.MCM", rows: pd.DataFrame | np.ndarray, staged: dict[str, Path]) -> None:
    for name in (name for name in _PICTURES if name in staged):
        from matplotlib.figure import Figure  # slow to import

        figure = Figure(layout="constrained")
        data = (rows,) if name == "landscape" else ()
        getattr(jmcm.plot, name)(estimator, *data, ax=figure.subplots())
        figure.savefig(staged[name], dpi=150)


def _columns_report(table: Table, values: pd.DataFrame) -> str:
    others = [name for name in table.cells if name not in values]
    used = f"Used {counted(values.shape[1], 'column')}: {listed(list(values))}."
    return f"{used} Passed through: {listed(others)}." if others else used


def _clusters_report(estimator: "jmcm.MCM") -> str:
    summary = estimator.summary().astype({"size": int}).reset_index()
    return (
        f"{counted(len(estimator.labels_), 'row')}, {counted(len(estimator.modes_), 'mode')}, "
        f"{counted(estimator.n_clusters_, 'cluster')}; bandwidth {estimator.bandwidth_:.4g}.\n"
        + summary[["cluster", "size", "share", "significance", "n_modes"]].to_string(
            index=False, formatters={"share": "{:.1%}".format, "significance": "{:.1f}".format}
        )
    )
