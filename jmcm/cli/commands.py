"""What each command does. Each returns the report to print."""

import contextlib
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jmcm
from jmcm.cli import reports
from jmcm.cli.answers import Clustered
from jmcm.cli.outputs import PICTURES, staged_outputs
from jmcm.io.tabular import columns, writing
from jmcm.io.tabular.reading import read_tables
from jmcm.io.tabular.table import ReadOptions, Table
from jmcm.labels.gaps import own_count_of_unlabelled
from jmcm.progress import progress_bar
from jmcm.rows.validation import check_parameters

_PICTURES_OF_ROWS = ("landscape", "heatmap", "scatter", "map")
_MOST_HOVERED = 6  # columns


def fit(arguments: Namespace, announce: Callable[[], None]) -> str:
    """``announce`` prints the warnings so far, so that nobody waits for a fit of wrong columns."""
    with staged_outputs(arguments, arguments.files) as staged:
        tables = _read(arguments, staged)
        beside, weighing = tables[0].beside, [arguments.weights] if arguments.weights else []
        values = columns.for_fit(tables, arguments.columns, arguments.exclude + weighing)
        weights = columns.weights_in(tables, arguments.weights) if weighing else None
        clustered = Clustered.of(tables, values, weights)
        axes = _scatter_axes(tables, values, arguments)
        hovered = _hovered(tables, values, arguments)
        estimator = jmcm.MCM(
            arguments.n_clusters,
            resolution=arguments.resolution or 1.0,
            covariance=arguments.covariance,
            metric=arguments.metric,
            standardize={"yes": True, "no": False}.get(arguments.standardize, "auto"),
            bandwidth=arguments.bandwidth,
            min_cluster_size=arguments.min_cluster_size,
            noise_threshold=arguments.noise_threshold,
            allow_missing=clustered.has_gaps,
            progress=not arguments.quiet,
            random_state=arguments.seed,
        )
        check_parameters(estimator.get_params())
        announce()
        X = clustered.rows if beside is None else beside.matrix[clustered.taken]
        with own_count_of_unlabelled():
            estimator.fit(X, sample_weight=clustered.weights)
        _draw(estimator, X, staged, axes)
        added = clustered.answers(estimator, X, estimator.labels_, arguments)
        if beside is not None:  # Last, or each use of the nameless matrix would warn.
            estimator.feature_names_in_ = np.array(beside.names, object)
        if "report" in staged:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "X does not have valid feature names")
                page = jmcm.plot.explorer(estimator, X, hover=clustered.texts(hovered))
            staged["report"].write_text(page.html, "utf-8")
        if "model" in staged:
            estimator.reading_ = dict(tables[0].reading)
            estimator.save(staged["model"])
        if "merges" in staged:
            writing.write_frame(estimator.merge_table(), staged["merges"])
        report = _write(clustered, added, estimator.labels_, staged)
    kept = clustered.labelled(estimator.labels_)
    clusters = reports.of_clusters(estimator, clustered.rows, clustered.weights, kept)
    return "\n".join([reports.of_columns(tables, values), clusters, *report])


@contextlib.contextmanager
def _given_to(
    estimator: "jmcm.MCM", arguments: Namespace, staged: dict[str, Path]
) -> Iterator[tuple[Clustered, Any]]:
    """Read the files for a saved model, and suit it to them until the block ends."""
    tables, names = _read(arguments, staged, estimator), estimator._names()
    weighing = vars(arguments).get("weights")
    weights = columns.weights_in(tables, weighing) if weighing else None
    clustered = Clustered.of(
        tables, columns.for_model(tables, names, estimator.n_features_in_), weights
    )
    if tables[0].beside is None:
        X = clustered.rows.to_numpy()
    else:
        X = columns.sparse_for_model(tables[0].beside, names)[clustered.taken]
    parameters = estimator.get_params()
    estimator.set_params(progress=not arguments.quiet, allow_missing=clustered.has_gaps)
    matched = getattr(estimator, "feature_names_in_", None)
    if matched is not None:
        del estimator.feature_names_in_
    with own_count_of_unlabelled():
        yield clustered, X
    estimator.set_params(**parameters)
    if matched is not None:
        estimator.feature_names_in_ = matched


def predict(arguments: Namespace, announce: Callable[[], None]) -> str:
    with staged_outputs(arguments, [*arguments.files, arguments.model]) as staged:
        estimator = jmcm.load(arguments.model)
        if arguments.resolution:
            arguments.n_clusters = estimator.n_clusters_at(arguments.resolution)
        with _given_to(estimator, arguments, staged) as (clustered, X):
            announce()
            labels = estimator.predict(X, arguments.n_clusters)
            added = clustered.answers(estimator, X, labels, arguments)
        report = _write(clustered, added, labels, staged)
    names = estimator._state.names(arguments.n_clusters)
    sizes = reports.of_sizes(labels[clustered.labelled(labels)], names)
    return "\n".join([reports.of_columns(clustered.tables, clustered.rows), sizes, *report])


def update(arguments: Namespace, announce: Callable[[], None]) -> str:
    estimator = jmcm.load(arguments.model)
    arguments.save = arguments.save or arguments.model
    if arguments.save == "-":
        raise ValueError("A model cannot go to standard output. Give --save a file.")
    in_place = Path(arguments.save).resolve() == Path(arguments.model).resolve()
    with staged_outputs(arguments, arguments.files + [arguments.model] * (not in_place)) as staged:
        with _given_to(estimator, arguments, staged) as (clustered, X):
            announce()
            labels = estimator.partial_fit(X, sample_weight=clustered.weights).labels_
            added = clustered.answers(estimator, X, labels, arguments)
        estimator.save(staged["model"])
        report = _write(clustered, added if arguments.output else None, labels, staged)
    changes = reports.of_changes(estimator.changes_, int(clustered.labelled(labels).sum()))
    return "\n".join([reports.of_columns(clustered.tables, clustered.rows), changes, *report])


def demo(arguments: Namespace, _announce: Callable[[], None]) -> str:
    from sklearn.metrics import adjusted_rand_score

    with staged_outputs(arguments, []) as staged:
        X, truth = jmcm.datasets.make_circles(random_state=0)
        start = time.perf_counter()
        estimator = jmcm.MCM().fit(X)
        seconds = time.perf_counter() - start
        _draw(estimator, X, staged, [])
    rows, kept = pd.DataFrame(X, columns=["x", "y"]), np.ones(len(X), bool)
    return (
        f"Three noisy circles, one inside another, with nothing tuned and k not given.\n"
        f"{reports.of_clusters(estimator, rows, None, kept)}\n"
        f"Adjusted Rand index against the circles: "
        f"{adjusted_rand_score(truth, estimator.labels_):.3f}. "
        f"It took {seconds:.1f} s, with compilation."
    )


def _read(arguments: Namespace, staged: dict[str, Path], model: Any = None) -> list[Table]:
    given = vars(arguments)
    picked = any(given.get(flag) for flag in ("columns", "exclude", "scatter"))
    given = given | {"keep_sparse": writing.is_h5ad(staged.get("table")) and not picked}
    options = ReadOptions(**{name: given[name] for name in ReadOptions._fields})
    tables = read_tables(arguments.files, options, model)
    writing.check_fits(tables, staged.get("table"))
    return tables


def _scatter_axes(tables: list[Table], values: pd.DataFrame, arguments: Namespace) -> list[str]:
    axes = columns.named_columns(tables, [arguments.scatter] if arguments.scatter else [])
    if axes and not (arguments.plots and len(axes) == 2 and all(name in values for name in axes)):
        raise ValueError(
            "--scatter takes two of the columns that are clustered, and needs --plots."
        )
    return axes


def _hovered(tables: list[Table], values: pd.DataFrame, arguments: Namespace) -> list[str]:
    if arguments.hover and not arguments.report:
        raise ValueError("--hover chooses the columns of a report, and needs --report.")
    kinds = tables[0].cells.dtypes
    texts = [name for name, kind in kinds.items() if kind.kind in "OUS" and name not in values]
    return columns.named_columns(tables, arguments.hover) or texts[:_MOST_HOVERED]


def _write(
    clustered: Clustered, added: pd.DataFrame | None, labels: np.ndarray, staged: dict[str, Path]
) -> list[str]:
    """Write any rows, and their counts. Return what there is to report of several files."""
    several = len(clustered.tables) > 1
    counts = clustered.counts(labels) if several or "counts" in staged else None
    if "counts" in staged:
        writing.write_frame(counts, staged["counts"])
    if added is not None:
        writing.write_tables(clustered.tables, clustered.rows.columns, added, staged.get("table"))
    return [reports.of_files(counts)] if several else []


def _draw(estimator: "jmcm.MCM", rows: Any, staged: dict[str, Path], axes: list[str]) -> None:
    wanted = [name for name in PICTURES if name in staged]
    with progress_bar("drawing", len(wanted), estimator.progress and bool(wanted)) as bar:
        for name in wanted:
            from matplotlib.figure import Figure  # slow to import

            figure = Figure(layout="constrained")
            data = [rows] * (name in _PICTURES_OF_ROWS) + axes * (name == "scatter")
            getattr(jmcm.plot, name)(estimator, *data, ax=figure.subplots())
            figure.savefig(staged[name], dpi=150)
            bar.update()
