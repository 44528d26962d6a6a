"""Rows as dots: which to draw, what to show of them, and their clusters' numbers."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jmcm.estimator import MCM
from jmcm.io.frames import column_names
from jmcm.labels.gaps import Completed
from jmcm.labels.labeller import Labeller
from jmcm.plot._names import few_of_each, middles, write_names
from jmcm.plot._style import GREY, badge, cluster_colors, titles
from jmcm.rows.gaps import Gaps
from jmcm.rows.source import Source

_MOST_DOTS = 20_000
_MOST_VALUES = 1 << 23
_TAIL = 0.02
_SAME_UNIT = 4  # spans within this ratio are drawn to one scale


@dataclasses.dataclass(frozen=True)
class Dots:
    """Some rows, and their clusters at a cut."""

    rows: np.ndarray
    framed: np.ndarray  # the same, or after an embedding their points
    weights: np.ndarray
    labels: np.ndarray
    titles: dict[int, str]  # of the clusters, by number
    names: list[str]  # of the columns

    @property
    def k(self) -> int:
        return len(self.titles)

    @classmethod
    def of(cls, estimator: MCM, labeller: Labeller, X: Any, n_clusters: int | None) -> "Dots":
        """Draw from ``X``, or without it from the points that the density was fitted on."""
        fitted, n_columns = labeller.fitted, estimator.n_features_in_
        k = fitted.tree.available(int(fitted.n_clusters) if n_clusters is None else n_clusters)
        source = None if X is None else estimator._source(X, labeller.engine)
        count = len(fitted.summary.points if source is None else source)
        most = min(count, _MOST_DOTS, max(_MOST_VALUES // n_columns, 100))
        chosen = np.random.default_rng(0).choice(count, most, replace=False)
        if source is None:
            framed = Source(fitted.frame.to_user(fitted.summary.points[chosen]))
            rows, weights = fitted.user_rows(framed.rows), fitted.summary.weights[chosen]
        else:
            some = Source(source.take(chosen, labeller.engine), allow_missing=source.allow_missing)
            completed = Completed(labeller, Gaps.of(some))
            weights = completed.source.weights_of(slice(None))
            rows, framed = completed.in_users_columns.rows, completed.source
        labels = fitted.labels(labeller.without_noise(framed, labeller.basins(framed)), k)
        names = column_names(estimator._names(), n_columns)
        return cls(
            rows,
            framed.rows,
            weights,
            np.where(weights > 0, labels, -1),
            titles(estimator, k),
            names,
        )

    def view(self, values: np.ndarray) -> tuple[float, float]:
        return view(values, self.labels)

    def draw(self, ax: Axes, places: np.ndarray, limits: list[tuple[float, float]]) -> None:
        """Draw the dots within ``limits``, and name each cluster."""
        size, colours = np.clip(8000 / len(places), 1, 12), cluster_colors(self.labels)
        ax.scatter(
            places[:, 0], places[:, 1], size, colours, linewidths=0, rasterized=True, zorder=2
        )
        low, high = np.transpose(limits)
        ax.set(xlim=limits[0], ylim=limits[1])
        say_left_out(ax, inside := np.all((places >= low) & (places <= high), axis=1))
        places, labels = places[inside], self.labels[inside]
        write_names(ax, middles(places, labels), places[few_of_each(labels)], self.titles, badge)


def view(values: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Return limits that hold every cluster's middle, and every row that is no far outlier."""
    medians = pd.Series(values[labels >= 0], dtype=float).groupby(labels[labels >= 0]).median()
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], method="inverted_cdf")
    low, high = min([low, *medians]), max([high, *medians])
    near = values[np.abs(values - (low + high) / 2) <= high - low]
    low, high = min(low, near.min(initial=low)), max(high, near.max(initial=high))
    margin = 0.06 * (high - low) or max(1.0, 1e-3 * abs(low))
    return low - margin, high + margin


def say_left_out(ax: Axes, shown: np.ndarray) -> None:
    if not shown.all():
        text = f"{np.sum(~shown):,} of {len(shown):,} dots lie outside"
        ax.text(1, 0, text, transform=ax.transAxes, ha="right", va="bottom", size=7, color=GREY)


def have_one_unit(limits: ArrayLike) -> bool:
    spans = np.ptp(limits, axis=1)
    return bool(spans.max() < _SAME_UNIT * spans.min())


def keep_circles_round(ax: Axes, limits: ArrayLike) -> None:
    ax.set_aspect("equal" if have_one_unit(limits) else "auto")
