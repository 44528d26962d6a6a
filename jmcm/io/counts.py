"""How much of each file lies in each cluster."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from jmcm.io.tabular.table import listed, warn
from jmcm.rows.validation import check_weights

_ALMOST_WHOLLY = 0.9
_BY_CHANCE = 1e-3


def _warn_of_batches(rows: pd.DataFrame) -> None:
    """Warn of clusters that one file all but fills, and would if the files were of one size."""
    sizes = rows.sum(axis=1).to_numpy()
    rows, sizes = rows.loc[sizes > 0, rows.columns >= 0], sizes[sizes > 0]
    if len(rows) < 2 or not rows.shape[1]:
        return
    counts, clusters = rows.to_numpy(), np.arange(rows.shape[1])
    top, shares = counts.argmax(axis=0), counts / sizes[:, None]
    own, total = counts[top, clusters], counts.sum(axis=0)
    chance = bdtrc(own - 1, total, sizes[top] / sizes.sum()) * counts.size
    lopsided = (
        (own >= _ALMOST_WHOLLY * total)
        & (shares[top, clusters] >= _ALMOST_WHOLLY * shares.sum(axis=0))
        & (chance < _BY_CHANCE)
    )
    if found := [
        f"cluster {rows.columns[c]} ({own[c] / total[c]:.0%} from {rows.index[top[c]]})"
        for c in np.flatnonzero(lopsided)
    ]:
        warn(
            f"Almost wholly from one file, as a batch effect would make it: {listed(found)}. "
            "Check that before you take it for a difference between samples."
        )


def cluster_counts(labels: Any, files: Any, sample_weight: Any = None) -> pd.DataFrame:
    """Return the ``count`` and ``share`` of each ``cluster`` in each ``file``, with zeros.

    It warns of a cluster that comes almost wholly from one file, as a batch effect would make it.
    Rows labelled -1 are counted as such, so each file's shares add up to 1.

    Examples
    --------
    >>> import jmcm
    >>> jmcm.cluster_counts([0, 0, 1, 0], ["a", "a", "a", "b"])["count"].tolist()
    [2, 1, 1, 0]
    """
    labels, files = np.asarray(labels), pd.Series(files)
    if labels.shape != files.shape or labels.dtype.kind not in "iu" or files.isna().any():
        raise ValueError("labels and files must give a whole number and a name for each row.")
    if isinstance(files.dtype, pd.CategoricalDtype):
        codes, names = files.cat.codes.to_numpy(np.intp), files.cat.categories
    else:
        codes, names = pd.factorize(files)
    clusters, places = np.unique(labels, return_inverse=True)
    cells, shape = codes * len(clusters) + places, (len(names), len(clusters))
    rows, counts = (
        np.bincount(cells, weights, len(names) * len(clusters)).reshape(shape)
        for weights in (None, check_weights(sample_weight, len(labels)))
    )
    _warn_of_batches(pd.DataFrame(rows, names, clusters))
    totals = counts.sum(axis=1, keepdims=True)
    index = pd.MultiIndex.from_product([names, clusters], names=["file", "cluster"])
    facts = {"count": counts.ravel(), "share": (counts / np.where(totals, totals, 1)).ravel()}
    return pd.DataFrame(facts, index).reset_index()
