"""What the command says when it is done."""

import numpy as np
import pandas as pd

import jmcm
from jmcm.io.frames import cluster_table
from jmcm.io.tabular.table import Table, counted, listed
from jmcm.labels.description import Profiles

_DESCRIBED_VALUES = 1 << 22
_MOST_TYPICAL_COLUMNS = 8
_MOST_LISTED_CLUSTERS = 100


def of_columns(table: Table, values: pd.DataFrame) -> str:
    others = [name for name in table.cells if name not in values]
    names = list(values) if table.beside is None else table.beside.names
    used = f"Used {counted(len(names), 'column')}: {listed(names)}."
    return "\n".join(
        [*table.notes, f"{used} Passed through: {listed(others)}." if others else used]
    )


def _described(estimator: "jmcm.MCM", rows: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    """Describe the clusters by their rows. Sparse ones are not in the table, so the model does."""
    if not rows.shape[1]:
        return estimator.summary()
    some, periods = slice(None, None, 1 + rows.size // _DESCRIBED_VALUES), np.zeros(rows.shape[1])
    labels, k = estimator.labels_[some], estimator.n_clusters_
    profiles = Profiles.of(rows.to_numpy()[some], labels, weights[some], k, periods)
    return cluster_table(estimator._state, profiles, list(rows.columns))


def of_clusters(estimator: "jmcm.MCM", rows: pd.DataFrame, weights: np.ndarray | None) -> str:
    labels, names, k = estimator.labels_, list(rows.columns), estimator.n_clusters_
    weights = np.ones(len(labels)) if weights is None else weights
    summary = _described(estimator, rows, weights).head(_MOST_LISTED_CLUSTERS)
    summary["size"] = np.bincount(labels + 1, weights, k + 1)[1 : len(summary) + 1]
    summary["share"] = summary["size"] / weights.sum()
    formats = {"size": "{:,.0f}".format, "share": "{:.1%}".format, "significance": "{:.1f}".format}
    sizes = summary.reset_index()[["cluster", *formats, "n_modes"]].to_string(
        index=False, formatters=formats
    )
    apart = ["set apart by", *summary["set_apart_by"]] if k > 1 else ["", ""]
    noise = f", {np.sum(labels < 0):,} of them noise" if labels.min() < 0 else ""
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
