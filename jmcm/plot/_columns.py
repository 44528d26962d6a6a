"""Clusters in terms of the table's own columns."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jmcm.device.engine import Engine
from jmcm.estimator import MCM
from jmcm.labels.description import Profiles
from jmcm.labels.labeller import Labeller
from jmcm.plot._dots import Dots, keep_circles_round
from jmcm.plot._style import axes_or_new, badge, name_axes, shortened, titles
from jmcm.plot._values import numbers_in, table_of

_MOST_COLUMNS = 32
_MOST_LABELLED_ROWS = 40
_MOST_WRITTEN_CELLS = 80
_SATURATION = 2.5

_Cells = tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]
"""A heat map's typical values and their scores, which columns those are, and every one's name."""


def _described(
    estimator: MCM, X: ArrayLike | None, n_clusters: int | None
) -> tuple[Dots, Profiles]:
    with Engine.local(estimator.n_devices).working() as engine:
        dots = Dots.of(estimator, Labeller(estimator._state, engine), X, n_clusters)
    periods = estimator._state.periods
    return dots, Profiles.of(dots.rows, dots.labels, dots.weights, max(dots.titles) + 1, periods)


def _most_telling(contrasts: np.ndarray) -> np.ndarray:
    return np.argsort(-np.nansum(np.minimum(np.abs(contrasts), 3), axis=0), kind="stable")


def _medians(estimator: MCM, X: ArrayLike | None, k: int, clusters: list[int]) -> _Cells:
    dots, profiles = _described(estimator, X, k)
    shown = np.sort(_most_telling(profiles.contrasts)[:_MOST_COLUMNS])
    medians, rows = profiles.medians[clusters][:, shown], dots.rows[:, shown]
    rows = np.clip(rows, *np.quantile(rows, [0.01, 0.99], axis=0))
    spreads = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.inf)
    return medians, (medians - rows.mean(axis=0)) / spreads, shown, dots.names


def _means(estimator: MCM, X: ArrayLike | None, k: int, clusters: list[int], values: Any) -> _Cells:
    """Most genes have a median of zero in every cluster, so the user's values are averaged."""
    labels = estimator.cut(k) if X is None else estimator.predict(X, k)
    given = table_of(estimator, X, values, len(labels), "values")
    table = pd.DataFrame(numbers_in(given, "values"))
    means = table.groupby(labels).mean().reindex(clusters)
    scores = ((means - table.mean()) / table.std(ddof=0).replace(0, np.inf)).to_numpy()
    shown = np.sort(_most_telling(scores)[:_MOST_COLUMNS])
    return means.to_numpy()[:, shown], scores[:, shown], shown, [str(name) for name in given]


def heatmap(
    estimator: MCM,
    X: ArrayLike | None = None,
    n_clusters: int | None = None,
    *,
    values: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each cluster's median in each column, in standard deviations from the column's mean.

    With ``values`` it draws the means of those: a table with a row for each row of ``X``, or of the
    training data, or names of columns or genes of ``X``. Of more than 32 columns, it shows those
    that set the clusters apart most.

    Examples
    --------
    >>> import jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> jmcm.plot.heatmap(jmcm.MCM(n_clusters=3).fit(X), X).get_ylabel()
    'cluster'
    """
    named = titles(estimator, k := len(estimator._state.founded(n_clusters)))
    asked = estimator, X, k, (clusters := sorted(named))
    typical, scores, shown, names = _medians(*asked) if values is None else _means(*asked, values)
    ax, statistic = axes_or_new(ax), "median" if values is None else "mean"
    image = ax.imshow(scores, "RdBu_r", vmin=-_SATURATION, vmax=_SATURATION, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=f"{statistic}, in standard deviations from the mean")
    ticks = shortened([names[column] for column in shown])
    ax.set_xticks(
        range(len(shown)), ticks, rotation=90 * (len(shown) > 3), parse_math=False, size=8
    )
    labelled = range(0, k, -(-k // _MOST_LABELLED_ROWS))
    ax.set_yticks(labelled, [named[clusters[row]] for row in labelled])
    for row, label in zip(labelled, ax.get_yticklabels(), strict=True):
        label.set(**badge(clusters[row]) | ({"size": 5} if len(labelled) > 20 else {}))
    if typical.size <= _MOST_WRITTEN_CELLS and len(shown) <= 10 and k <= 20:
        for row, column in np.argwhere(np.isfinite(typical)):
            colour = "white" if abs(scores[row, column]) > 1.5 else "black"
            text = f"{typical[row, column]:.3g}"
            ax.text(column, row, text, ha="center", va="center", size=7, color=colour)
    everything = len(shown) == len(names)
    ax.set_xlabel(
        "column" if everything else f"the {len(shown)} most telling of {len(names):,} columns"
    )
    ax.set_ylabel("cluster")
    return ax


def _position(column: int | str, names: list[str]) -> int:
    if column in names:
        return names.index(column)
    if isinstance(column, int | np.integer) and 0 <= column < len(names):
        return int(column)
    raise ValueError(f"There is no column {column!r} among the {len(names)} that were clustered.")


def scatter(
    estimator: MCM,
    X: ArrayLike | None = None,
    x: int | str | None = None,
    y: int | str | None = None,
    n_clusters: int | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the rows on two columns, given by name or position; by default, the most telling.

    With only one column, the other axis is the cluster.

    Examples
    --------
    >>> import jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> jmcm.plot.scatter(jmcm.MCM(n_clusters=3).fit(X), X, 1, 0).get_xlabel()
    'x1'
    """
    ax, (dots, profiles) = axes_or_new(ax), _described(estimator, X, n_clusters)
    given = [None if column is None else _position(column, dots.names) for column in (x, y)]
    spare = iter(
        sorted(
            [c for c in _most_telling(profiles.contrasts) if c not in given][: given.count(None)]
        )
    )
    across, up = (next(spare, None) if column is None else column for column in given)
    jittered = dots.labels + np.random.default_rng(0).uniform(-0.3, 0.3, len(dots.labels))
    places = np.column_stack([jittered if c is None else dots.rows[:, c] for c in (across, up)])
    limits = [dots.view(values) for values in places.T]
    dots.draw(ax, places, limits)
    name_axes(ax, *("cluster" if c is None else dots.names[c] for c in (across, up)))
    if up is None:
        ax.locator_params("y", integer=True)
    elif across is not None:
        keep_circles_round(ax, limits)
    return ax
