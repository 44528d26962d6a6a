"""What each command does. Each returns the report to print."""

import contextlib
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jmcm
from jmcm.cli import reports
from jmcm.io.atomic import replacing
from jmcm.io.tabular import columns, writing
from jmcm.io.tabular.reading import read_table
from jmcm.io.tabular.table import ReadOptions, Table, counted, warn
from jmcm.io.tabular.values import Values
from jmcm.progress import progress_bar
from jmcm.rows.validation import check_parameters

_PICTURES = ("dendrogram", "landscape", "losses", "bandwidth_path", "heatmap", "scatter")
_PICTURES_OF_ROWS = ("landscape", "heatmap", "scatter")


def fit(arguments: Namespace, announce: Callable[[], None]) -> str:
    """``announce`` prints the warnings so far, so that nobody waits for a fit of wrong columns."""
    with _staged(arguments, [arguments.file]) as staged:
        table = _read(arguments, staged)
        weighing = [arguments.weights] if arguments.weights else []
        values = columns.for_fit(table, arguments.columns, arguments.exclude + weighing)
        weights = _weights(table, weighing)
        rows, complete = _complete_rows(table, values, weights)
        axes = _scatter_axes(table, values, arguments)
        estimator = jmcm.MCM(
            arguments.n_clusters,
            resolution=arguments.resolution or 1.0,
            covariance=arguments.covariance,
            metric=arguments.metric,
            standardize={"yes": True, "no": False}.get(arguments.standardize, "auto"),
            bandwidth=arguments.bandwidth,
            min_cluster_size=arguments.min_cluster_size,
            noise_threshold=arguments.noise_threshold,
            progress=not arguments.quiet,
            random_state=arguments.seed,
        )
        check_parameters(estimator.get_params())
        announce()
        weights = None if weights is None else weights[complete]
        X = rows if table.beside is None else table.beside.matrix[complete]
        estimator.fit(X, sample_weight=weights)
        _draw(estimator, X, staged, axes)
        added = _answers(estimator, X, estimator.labels_, complete, arguments)
        if table.beside is not None:  # Last, or each use of the nameless matrix would warn.
            estimator.feature_names_in_ = np.array(table.beside.names, object)
        if "model" in staged:
            estimator.save(staged["model"])
        if "merges" in staged:
            merges = Table(estimator.merge_table(), ReadOptions())
            writing.write_table(merges, (), merges.cells[[]], staged["merges"])
        writing.write_table(table, values.columns, added, staged.get("table"))
    return f"{reports.of_columns(table, values)}\n{reports.of_clusters(estimator, rows, weights)}"


def predict(arguments: Namespace, announce: Callable[[], None]) -> str:
    with _staged(arguments, [arguments.file, arguments.model]) as staged:
        estimator = jmcm.load(arguments.model).set_params(progress=not arguments.quiet)
        if arguments.resolution:
            arguments.n_clusters = estimator.n_clusters_at(arguments.resolution)
        table, names = _read(arguments, staged), estimator._names()
        values = columns.for_model(table, names, estimator.n_features_in_)
        rows, complete = _complete_rows(table, values)
        if table.beside is None:
            X = rows.to_numpy() if names is None else rows.set_axis(names, axis=1)
        else:
            X = columns.sparse_for_model(table.beside, names)
            vars(estimator).pop("feature_names_in_", None)  # They are matched now.
        announce()
        labels = estimator.predict(X, arguments.n_clusters)
        added = _answers(estimator, X, labels, complete, arguments)
        writing.write_table(table, values.columns, added, staged.get("table"))
    sizes = pd.Series(labels).value_counts().sort_index().rename_axis("cluster").to_frame("size")
    return f"{reports.of_columns(table, values)}\n{sizes.reset_index().to_string(index=False)}"


def demo(arguments: Namespace, _announce: Callable[[], None]) -> str:
    from sklearn.metrics import adjusted_rand_score

    with _staged(arguments, []) as staged:
        X, truth = jmcm.datasets.make_circles(random_state=0)
        start = time.perf_counter()
        estimator = jmcm.MCM().fit(X)
        seconds = time.perf_counter() - start
        _draw(estimator, X, staged, [])
    return (
        f"Three noisy circles, one inside another, with nothing tuned and k not given.\n"
        f"{reports.of_clusters(estimator, pd.DataFrame(X, columns=['x', 'y']), None)}\n"
        f"Adjusted Rand index against the circles: "
        f"{adjusted_rand_score(truth, estimator.labels_):.3f}. "
        f"It took {seconds:.1f} s, with compilation."
    )


@contextlib.contextmanager
def _staged(arguments: Namespace, inputs: Sequence[str]) -> Iterator[dict[str, Path]]:
    """Check every output before the work starts, and put them in place only if it all succeeds."""
    given = vars(arguments)
    paths = {
        "table": given.get("output"),
        "model": given.get("save"),
        "merges": given.get("merge_table"),
    }
    targets = {role: Path(path) for role, path in paths.items() if path not in (None, "-")}
    for role in targets.keys() - {"model"}:
        writing.check_format(targets[role])
    folder = Path(given["plots"]) if given.get("plots") else None
    if folder is not None:
        targets |= {name: folder / f"{name}.png" for name in _PICTURES}
    taken = [Path(name).resolve() for name in inputs if name != "-"]
    for target in targets.values():
        if target.resolve() in taken:
            raise ValueError(f"{target} is already an input or an output. Choose another name.")
        taken.append(target.resolve())
    with contextlib.ExitStack() as stack:
        for missing in () if folder is None else reversed([folder, *folder.parents]):
            if not missing.is_dir():
                missing.mkdir()
                stack.callback(_remove_if_empty, missing)
        yield {role: stack.enter_context(replacing(path)) for role, path in targets.items()}


def _remove_if_empty(folder: Path) -> None:
    if not any(folder.iterdir()):
        folder.rmdir()


def _read(arguments: Namespace, staged: dict[str, Path]) -> Table:
    given = vars(arguments)
    picked = any(given.get(flag) for flag in ("columns", "exclude", "scatter"))
    given = given | {"keep_sparse": writing.is_h5ad(staged.get("table")) and not picked}
    options = ReadOptions(**{name: given[name] for name in ReadOptions._fields})
    table = read_table(arguments.file, options)
    writing.check_fits(table, staged.get("table"))
    return table


def _weights(table: Table, given: list[str]) -> np.ndarray | None:
    if not given:
        return None
    name, *others = columns.named_columns(table, given)
    if others:
        raise ValueError("--weights takes one column.")
    weights = Values(table).read(name)
    for row in np.flatnonzero(weights < 0)[:1]:
        raise ValueError(f"In {table.place(int(row))}, the weight in column {name!r} is negative.")
    return weights


def _scatter_axes(table: Table, values: pd.DataFrame, arguments: Namespace) -> list[str]:
    axes = columns.named_columns(table, [arguments.scatter] if arguments.scatter else [])
    if axes and not (arguments.plots and len(axes) == 2 and all(name in values for name in axes)):
        raise ValueError(
            "--scatter takes two of the columns that are clustered, and needs --plots."
        )
    return axes


def _complete_rows(
    table: Table, values: pd.DataFrame, weights: np.ndarray | None = None
) -> tuple[pd.DataFrame, np.ndarray]:
    gaps = np.isnan(values.to_numpy())
    complete = ~gaps.any(axis=1) if weights is None else ~(gaps.any(axis=1) | np.isnan(weights))
    if complete.all():
        return values, complete
    worst = f"column {values.columns[gaps.sum(axis=0).argmax()]!r}" if gaps.any() else "the weight"
    if not complete.any():
        raise ValueError(
            f"Every row lacks a value, most often {worst}. Fill it in, or leave it out."
        )
    warn(
        f"{counted(np.sum(~complete), 'row')} with missing values got an empty cluster; the first "
        f"is {table.place(int(complete.argmin()))}, and {worst} is missing most often."
    )
    return values[complete], complete


def _answers(
    estimator: "jmcm.MCM",
    X: Any,
    labels: np.ndarray,
    complete: np.ndarray,
    arguments: Namespace,
) -> pd.DataFrame:
    """Return the columns to add to the table. Only the ``complete`` rows have values."""
    added = {columns.LABEL: pd.array(labels, "Int64")}
    if arguments.probabilities:
        shares = estimator.predict_proba(X, arguments.n_clusters)
        own = shares[np.arange(len(labels)), labels] * (labels >= 0)
        added["cluster_probability"] = own.round(6)
    if arguments.outlier_scores:
        added["outlier_score"] = estimator.outlier_score(X).round(6)
    return pd.DataFrame(added, np.flatnonzero(complete)).reindex(range(len(complete)))


def _draw(estimator: "jmcm.MCM", rows: Any, staged: dict[str, Path], axes: list[str]) -> None:
    wanted = [name for name in _PICTURES if name in staged]
    with progress_bar("drawing", len(wanted), estimator.progress and bool(wanted)) as bar:
        for name in wanted:
            from matplotlib.figure import Figure  # slow to import

            figure = Figure(layout="constrained")
            data = [rows] * (name in _PICTURES_OF_ROWS) + axes * (name == "scatter")
            getattr(jmcm.plot, name)(estimator, *data, ax=figure.subplots())
            figure.savefig(staged[name], dpi=150)
            bar.update()
