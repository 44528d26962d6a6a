"""What the page holds: a sample of the rows, their text, and the clusters of each level."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int
from matplotlib.colors import to_hex

from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.estimator import MCM
from jmcm.fitted import Fitted
from jmcm.io.cells import is_anndata
from jmcm.io.frames import column_names
from jmcm.labels.exemplars import exemplars
from jmcm.labels.labeller import Labeller
from jmcm.lasting import structure
from jmcm.plot._dots import have_one_unit, view
from jmcm.plot._page.words import Words
from jmcm.plot._plotted import Plotted
from jmcm.plot._shades import shades_of
from jmcm.plot._style import N_COLOURS, cluster_colors
from jmcm.summary.originals import sample_of_each_mode

MOST_POINTS = 100_000
_LEVELS = 8  # beside those of ``MCM.hierarchy``
_EXEMPLARS = 5
_LONGEST_TEXT = 1000


def _levels(fitted: Fitted) -> list[int]:
    """Return the cuts that the data supports, and others up to a few times the model's own."""
    known = structure.levels(fitted)
    most = min(int(fitted.tree.n_occupied), max(*known, 4 * int(fitted.n_clusters)))
    return sorted({*known, *np.geomspace(min(2, most), most, _LEVELS).round().astype(int).tolist()})


def _sample(rows: Plotted, n_modes: int, wanted: list[np.ndarray]) -> Int[np.ndarray, " s"]:
    """Take the ``wanted`` rows, then a like number from every mode, and the rest at random."""
    even = sample_of_each_mode(rows.modes, n_modes, MOST_POINTS // 4, Hosts())[0]
    rest = np.random.default_rng(0).permutation(len(rows.modes))
    order = pd.unique(np.concatenate([*wanted, even, rest]))
    return np.sort(order[rows.has_place[order]][:MOST_POINTS])


def _as_text(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    text = f"{value:.7g}" if isinstance(value, float) else str(value)
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"


def _row_names(X: Any, kept: np.ndarray, first: int) -> pd.Series:
    index = X.obs_names if is_anndata(X) else X.index if isinstance(X, pd.DataFrame) else None
    names = kept + first * (X is None) if index is None else index[kept].to_flat_index()
    return pd.Series(names, name="index")


def _columns_apart(estimator: MCM, k: int) -> dict[int, str]:
    fitted = estimator._state
    with Engine.local(estimator.n_devices).working() as engine:
        profiles = Labeller(fitted, engine).profiles(k)
    names = column_names(estimator._names(), fitted.n_features)
    return {number: profiles.in_words(number, names) for number in fitted.founded(k).tolist()}


def _level(
    estimator: MCM, rows: Plotted, kept: np.ndarray, k: int, best: list[np.ndarray], words: Words
) -> dict[str, Any]:
    fitted = estimator._state
    labels, names, in_fit = fitted.labels(rows.modes, k), fitted.names(k), fitted.cluster_sizes(k)
    centres, shades = shades_of(rows.places[kept], labels[kept])
    sizes, phrases = np.bincount(labels + 1, rows.weights)[1:], words.of_each(labels[kept])
    # The nameless columns of an embedding would tell a reader nothing.
    nameless = estimator.metric_ == "cosine" and estimator._names() is None
    columns = {} if nameless and phrases else _columns_apart(estimator, k)
    dots = pd.Index(kept)
    clusters = [
        {
            "number": number,
            "name": names.get(number, ""),
            "shade": int(shades[number]),
            "middle": [x, y],
            "size": sizes[number],
            "share": sizes[number] / rows.weights.sum(),
            "sizeInFit": in_fit[number],
            "columns": columns.get(number, ""),
            "words": phrases.get(number, ""),
            "exemplars": [at for at in dots.get_indexer(best[number]).tolist() if at >= 0],
        }
        for number, x, y in centres.itertuples()
    ]
    clusters.sort(key=lambda cluster: -cluster["size"])
    return {"k": k, "modeClusters": fitted.mode_clusters(k).tolist(), "clusters": clusters}


def _notice(rows: Plotted, n_shown: int) -> str:
    total, n_placed = len(rows.modes), int(rows.has_place.sum())
    if not rows.are_rows:
        return f"{n_shown:,} points that stand for the rows, since no rows were given."
    lacking = f" {total - n_placed:,} have too many missing values to be shown." * (
        n_placed < total
    )
    if n_shown == n_placed:
        return f"{total:,} rows.{lacking}"
    return (
        f"A sample of {n_shown:,} of the {total:,} rows, which favours rare clusters. Sizes count "
        f"all the rows, and search looks in the sample.{lacking}"
    )


def contents(estimator: MCM, X: Any, hover: Any) -> dict[str, Any]:
    rows = Plotted.of(estimator, X)
    table = pd.DataFrame() if hover is None else rows.table(estimator, X, hover, "hover")
    fitted, ks = estimator._state, _levels(estimator._state)
    as_if_fitted = dataclasses.replace(
        fitted, row_modes=rows.modes, row_log_density=rows.log_density, n_earlier_rows=0
    )
    best = {k: exemplars(as_if_fitted, _EXEMPLARS * rows.are_rows, k) for k in ks}
    kept = _sample(rows, len(fitted.graph.modes), [own for k in ks for own in best[k]])
    given = [column.iloc[kept] for _, column in table.items()]
    columns = [*given, _row_names(X, kept, int(fitted.n_earlier_rows))] * rows.are_rows
    texts = [[_as_text(value) for value in column.tolist()] for column in columns]
    words = Words([text for text, c in zip(texts, given, strict=False) if c.dtype.kind in "OUS"])
    places, labels = rows.places[kept], fitted.labels(rows.modes[kept], None)
    limits = np.array([view(values, labels) for values in places.T])
    # The page needs no units, and a browser draws in float32.
    origin, spans = limits.mean(axis=1), np.ptp(limits, axis=1)
    spans = np.full(2, spans.max()) if have_one_unit(limits) else spans
    rows = dataclasses.replace(rows, places=np.clip((rows.places - origin) / spans, -1e6, 1e6))
    x, y = rows.places[kept].round(6).T.tolist()
    return {
        "x": x,
        "y": y,
        "limits": ((limits - origin[:, None]) / spans[:, None]).tolist(),
        "modes": rows.modes[kept].tolist(),
        "titles": [_as_text(c.name) if isinstance(c.name, str) else "" for c in columns],
        "texts": texts,
        "levels": [_level(estimator, rows, kept, k, best[k], words) for k in ks],
        "firstLevel": ks.index(int(fitted.n_clusters)),
        "palette": [to_hex(colour) for colour in cluster_colors([*range(N_COLOURS), -1])],
        "notice": _notice(rows, len(kept)),
    }
