"""The map of the clusters, as a picture."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jmcm.atlas.placing import is_flat
from jmcm.estimator import MCM
from jmcm.io.frames import column_names
from jmcm.plot._dots import keep_circles_round, say_left_out, view
from jmcm.plot._names import few_of_each, write_names
from jmcm.plot._plotted import Plotted
from jmcm.plot._shades import shades_of
from jmcm.plot._style import (
    GREY,
    INK,
    LUMINANCE,
    axes_or_new,
    cluster_colors,
    name_axes,
    shortened,
    titles,
)
from jmcm.plot._values import numbers_in

_MOST_DOTS = 100_000
_PIXELS = 400
_FAINTEST = 0.3  # the opacity of a pixel with one row
_RARE = 1e-3  # of the rows
_MOST_KEYS = 30
_LIGHTEST_INK = 0.4


def _keyed(ax: Axes, table: pd.DataFrame) -> np.ndarray:
    """Return the colour of each value, and add a colour bar or a legend."""
    if table.shape[1] != 1:
        raise ValueError(f"color must be one column, but it has {table.shape[1]}.")
    column = table.iloc[:, 0]
    title = shortened([column.name])[0] if isinstance(column.name, str) else ""
    if column.dtype.kind in "iuf":
        values = numbers_in(table, "color")[:, 0]
        known = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
        low, high = np.quantile(known, [0.005, 0.995])
        scale = ScalarMappable(Normalize(low, high if high > low else known.max()), "viridis")
        ax.figure.colorbar(scale, ax=ax, shrink=0.6).set_label(title, parse_math=False)
        return np.where(np.isnan(values)[:, None], cluster_colors(-1), scale.to_rgba(values))
    kinds = pd.Categorical(column).remove_unused_categories()
    names = shortened([str(kind) for kind in kinds.categories[:_MOST_KEYS]])
    keys = [
        Line2D([], [], ls="", marker="o", color=tuple(cluster_colors(i))) for i in range(len(names))
    ]
    title += f" ({_MOST_KEYS} of {len(kinds.categories):,})" * (len(kinds.categories) > _MOST_KEYS)
    legend = ax.legend(
        keys,
        [""] * len(keys),
        title=title,
        fontsize=7,
        frameon=False,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
    )
    # Set afterwards, since a legend may drop a name that starts with an underscore.
    for text, name in zip((*legend.texts, legend.get_title()), (*names, title), strict=True):
        text.set(text=name, parse_math=False)
    return cluster_colors(kinds.codes)


def _draw_density(ax: Axes, places: np.ndarray, colours: np.ndarray, limits: np.ndarray) -> None:
    """Give each pixel the mean colour of its rows, and an opacity by the log of their count."""
    steps = ((places - limits[:, 0]) / np.ptp(limits, axis=1) * _PIXELS).astype(int)
    pixels = np.minimum(steps, _PIXELS - 1) @ [1, _PIXELS]
    counts = np.bincount(pixels, None, _PIXELS**2)
    image = [np.bincount(pixels, own, _PIXELS**2) / np.maximum(counts, 1) for own in colours.T[:3]]
    depth = np.log1p(counts) / np.log1p(np.quantile(counts[counts > 0], 0.99))
    image.append(np.where(counts > 0, _FAINTEST + (1 - _FAINTEST) * depth, 0))
    rgba = np.clip(np.transpose(image), 0, 1).reshape(_PIXELS, _PIXELS, 4)
    ax.imshow(rgba, extent=tuple(limits.ravel()), origin="lower", aspect="auto")


def _draw_rows(
    ax: Axes, places: np.ndarray, labels: np.ndarray, colours: np.ndarray, limits: np.ndarray
) -> None:
    sizes = np.bincount(labels + 1)[labels + 1]
    rare, dots = (sizes < _RARE * len(labels)) & (labels >= 0), np.arange(len(labels))
    # Smaller clusters go on top, and noise beneath.
    dots = dots[np.argsort(np.where(labels < 0, -np.inf, -sizes), kind="stable")]
    size = np.clip(12_000 / max(min(len(labels), _MOST_DOTS), 1), 1, 14)
    if len(labels) > _MOST_DOTS:
        _draw_density(ax, places, colours, limits)
        dots = dots[rare[dots]][-_MOST_DOTS:]
    areas = np.where(rare[dots], max(size, 4), size)
    ax.scatter(
        places[dots, 0],
        places[dots, 1],
        areas,
        colours[dots],
        linewidths=0,
        rasterized=True,
        zorder=2,
    )


def _lettering(colour: Any, size: float) -> dict:
    """Return a name's style: in its cluster's hue, but dark enough to read, on a veil."""
    hue = np.array(to_rgb(colour))
    veil = {"boxstyle": "round,pad=0.15", "facecolor": (1, 1, 1, 0.8), "linewidth": 0}
    ink = tuple(hue * min(_LIGHTEST_INK / (hue @ LUMINANCE), 1))
    return {"color": ink, "bbox": veil, "size": size, "weight": "bold", "parse_math": False}


def map(
    estimator: MCM,
    X: ArrayLike | None = None,
    n_clusters: int | None = None,
    *,
    coords: Any = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the rows of ``X``, or the training rows, on the model's map, and name their clusters.

    ``coords`` is two columns to use in its place, or a key of an AnnData's ``obsm``. ``color`` is a
    value for each row, or the name of a column or gene of ``X``, or ``"outlier_score"``. Above
    100,000 rows it draws their density, with the rare clusters as dots.

    Examples
    --------
    >>> import jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> jmcm.plot.map(jmcm.MCM(n_clusters=3).fit(X), X, color="outlier_score").get_xlabel()
    'x0'
    """
    fitted = estimator._state
    k, rows = len(fitted.founded(n_clusters)), Plotted.of(estimator, X, coords)
    table = None if color is None else rows.table(estimator, X, color, "color")
    places, labels, known = rows.places, fitted.labels(rows.modes, k), rows.has_place
    limits = np.array([view(values, labels[known]) for values in places[known].T])
    shown = np.all((places >= limits[:, 0]) & (places <= limits[:, 1]), axis=1)
    ax, places, labels = axes_or_new(ax), places[shown], labels[shown]
    centres, shades = shades_of(places, labels)
    colours = cluster_colors(shades)[labels] if table is None else _keyed(ax, table)[shown]
    _draw_rows(ax, places, labels, colours, limits)
    ax.set(xlim=limits[0], ylim=limits[1])
    say_left_out(ax, shown)
    if not rows.are_rows:
        ax.set_title("points that stand for the rows", loc="right", size=7, color=GREY)
    size, named = 9 if len(centres) <= _MOST_KEYS else 6.5, titles(estimator, k)
    inks = cluster_colors(shades) if table is None else [INK] * len(shades)
    write_names(
        ax, centres, places[few_of_each(labels)], named, lambda c: _lettering(inks[c], size)
    )
    if coords is None and is_flat(fitted):
        name_axes(ax, *[*column_names(estimator._names(), fitted.n_features), ""][:2])
    else:
        name_axes(ax, *(rows.axes or ("map 1", "map 2")))
        ax.set(xticks=[], yticks=[])  # There are no units.
    keep_circles_round(ax, limits)
    return ax
