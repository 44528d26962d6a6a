"""What the command says when it is done."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import jmcm
from jmcm.io.frames import cluster_table
from jmcm.io.tabular.table import Table, all_names, counted, listed
from jmcm.labels.description import Profiles

_DESCRIBED_VALUES = 1 << 22
_MOST_TYPICAL_COLUMNS = 8
_MOST_LISTED_CLUSTERS = 100
_MOST_LISTED_COUNTS = 600


def of_columns(tables: Sequence[Table], values: pd.DataFrame) -> str:
    others, beside = [name for name in all_names(tables) if name not in values], tables[0].beside
    names = list(values) if beside is None else beside.names
    used = f"Used {counted(len(names), 'column')}: {listed(names)}."
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    if tables[0].sample is not None and (
        added := [name for name in names if name not in (tables[0].measures or ())]
    ):
        notes.append(f"--columns put back: {listed(added)}.")
    return "\n".join([*notes, f"{used} Passed through: {listed(others)}." if others else used])


def of_sizes(labels: np.ndarray, names: dict[int, str]) -> str:
    clusters, sizes = np.unique(labels, return_counts=True)
    named = {"name": [names.get(cluster, "") for cluster in clusters]} if names else {}
    return pd.DataFrame({"cluster": clusters, **named, "size": sizes}).to_string(index=False)


def of_changes(changes: pd.DataFrame, n_rows: int) -> str:
    """Of many clusters, list only those that did more than grow."""
    counts = changes["change"].value_counts()
    tally = ", ".join(f"{count:,} {change}" for change, count in counts.items())
    if len(changes) > _MOST_LISTED_CLUSTERS:
        changes = changes[changes["change"] != "kept"]
    table = changes.assign(came_from=[", ".join(map(str, each)) for each in changes["came_from"]])
    lines = [table.to_string(index=False, float_format="{:,.0f}".format)] * (len(table) > 0)
    return "\n".join([f"Added {counted(n_rows, 'row')}. Clusters: {tally}.", *lines])


def of_files(counts: pd.DataFrame) -> str:
    if len(counts) > _MOST_LISTED_COUNTS:
        return "--counts FILE writes each cluster's count and share in each file."
    cells = counts["count"].map("{:,.0f}".format) + counts["share"].map(" ({:.1%})".format)
    table = counts.assign(cell=cells).pivot(index="file", columns="cluster", values="cell")
    table = table.loc[counts["file"].unique()].rename_axis(None).to_string(line_width=120)
    return f"Count and share of each cluster in each file:\n{table}"


def _described(estimator: "jmcm.MCM", rows: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    """Describe the clusters by their rows. If those are sparse or have gaps, the model does."""
    if not rows.shape[1] or estimator.allow_missing:
        return estimator.summary()
    some, periods = slice(None, None, 1 + rows.size // _DESCRIBED_VALUES), np.zeros(rows.shape[1])
    labels, k = estimator.labels_[some], estimator.n_clusters_
    profiles = Profiles.of(rows.to_numpy()[some], labels, weights[some], k, periods)
    return cluster_table(estimator._state, None, profiles, list(rows.columns))


def of_clusters(
    estimator: "jmcm.MCM", rows: pd.DataFrame, weights: np.ndarray | None, kept: np.ndarray
) -> str:
    """Only the ``kept`` rows have a cluster, or are noise."""
    labels, names, k = estimator.labels_, list(rows.columns), estimator.n_clusters_
    weights = np.ones(len(labels)) if weights is None else weights
    summary = _described(estimator, rows, weights).head(_MOST_LISTED_CLUSTERS)
    labels, weights = labels[kept], weights[kept]
    summary["size"] = np.bincount(labels + 1, weights, k + 1)[1 : len(summary) + 1]
    summary["share"] = summary["size"] / weights.sum()
    formats = {"size": "{:,.0f}".format, "share": "{:.1%}".format, "significance": "{:.1f}".format}
    sizes = summary.reset_index()[["cluster", *formats, "n_modes"]].to_string(
        index=False, formatters=formats
    )
    apart = ["set apart by", *summary["set_apart_by"]] if k > 1 else ["", ""]
    noise = f", {np.sum(labels < 0):,} of them noise" if np.any(labels < 0) else ""
    lines = [
        f"{counted(len(labels), 'row')}{noise}, {counted(len(estimator.modes_), 'mode')}, "
        f"bandwidth {estimator.bandwidth_:.4g}. {estimator.explain_k()}",
        *(
            f"{line}  {words}".rstrip()
            for line, words in zip(sizes.splitlines(), apart, strict=True)
        ),
    ]
    if estimator.metric_ == "cosine":
        lines.insert(0, "Compared the rows by direction, as embeddings; see --metric.")
    if 0 < len(names) <= _MOST_TYPICAL_COLUMNS:
        typical = summary[[f"typical_{name}" for name in names]].set_axis(names, axis=1)
        table = typical.reset_index(allow_duplicates=True).to_string(
            index=False, float_format="{:.4g}".format
        )
        lines += ["Typical values (medians):", table]
    return "\n".join(lines)
