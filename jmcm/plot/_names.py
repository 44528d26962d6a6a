"""Writing the clusters' names on a picture, so that none covers another."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.lines import Line2D
from matplotlib.text import Text
from scipy.spatial import KDTree

from jmcm.plot._style import GREY

_MOST_NAMES = 200
_AMONG_MANY = 20  # bare numbers, if not every cluster can have one; more would hide the rest
_CLEARANCE = 2.5  # points round a name's letters, and round the dot that it names
_STEPS = np.array(list(np.ndindex(9, 17))) - [4, 8]  # from that dot, in parts of a name's size
_WORTH = 12  # the steps that a name would go, not to hide a whole cluster
_FOR_A_MIDDLE, _FOR_A_SHAPE = 500, 32  # dots of each cluster


def few_of_each(labels: np.ndarray, count: int = _FOR_A_SHAPE) -> np.ndarray:
    """Return the positions of up to that many rows of each cluster, at random."""
    order = np.random.default_rng(0).permutation(np.flatnonzero(labels >= 0))
    return order[pd.Series(order).groupby(labels[order]).cumcount() < count]


def middles(places: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    """Return a place near each cluster's median, with the largest cluster first."""
    some = few_of_each(labels, _FOR_A_MIDDLE)
    dots, own = pd.DataFrame(places[some]), labels[some]
    gaps = (dots - dots.groupby(own).transform("median")) / (dots.std(ddof=0) + 1e-300)
    nearest = (gaps**2).sum(axis=1).groupby(own).idxmin()
    nearest = nearest.iloc[np.argsort(-np.bincount(labels + 1)[nearest.index + 1], kind="stable")]
    return dots.loc[nearest].set_axis(nearest.index)


class _Layout(Artist):
    """Moves the names just before they are drawn, since only then is the picture's size known."""

    def __init__(self, ax: Axes, names: list[Text], others: np.ndarray, total: int) -> None:
        super().__init__()
        self.ax, self.names, self.others, self.total = ax, names, others, total
        self.dots = np.array([name.get_position() for name in names]).reshape(-1, 2)
        self.leaders = ax.add_line(Line2D([], [], color=GREY, linewidth=0.5, zorder=5))
        self.tally = ax.text(
            0.01, 0.005, "", transform=ax.transAxes, va="bottom", size=7, color=GREY
        )
        self.set(zorder=0, in_layout=False)

    def draw(self, renderer: RendererBase) -> None:
        ax, pad, ends = self.ax, _CLEARANCE * self.ax.figure.dpi / 72, []
        dots, back = ax.transData.transform(self.dots), ax.transData.inverted()
        others = ax.transData.transform(self.others)
        centres, halves = dots, np.full_like(dots, pad)  # of the boxes that are taken
        for name, dot in zip(self.names, dots, strict=True):
            name.set_visible(True)  # or it would have no size
            half = np.divide(name.get_window_extent(renderer).size, 2) + pad
            spots = dot + _STEPS * (half + 1.1 * pad) / [2, 1]
            free = (np.abs(spots[:, None] - centres) >= half + halves).any(axis=2).all(axis=1)
            free &= ((spots - half >= ax.bbox.min) & (spots + half <= ax.bbox.max)).all(axis=1)
            name.set_visible(bool(free.any()) and ax.bbox.contains(*dot))
            if name.get_visible():
                hidden = KDTree(others / half).query_ball_point(
                    spots / half, 1, np.inf, return_length=True
                )
                costs = np.hypot(*_STEPS.T) + _WORTH * hidden / _FOR_A_SHAPE
                spot = spots[np.where(free, costs, np.inf).argmin()]
                centres, halves = np.vstack([centres, spot]), np.vstack([halves, half])
                name.set_position(tuple(back.transform(spot)))
                beside = np.all(np.abs(spot - dot) < half + 2 * pad)
                ends += [spot if beside else dot, spot, (np.nan, np.nan)]
        self.leaders.set_data(*back.transform(np.reshape(ends, (-1, 2))).T)
        count = len(ends) // 3
        self.tally.set_text(
            f"{count:,} of {self.total:,} clusters are named" * (count < self.total)
        )


def write_names(
    ax: Axes, centres: pd.DataFrame, dots: np.ndarray, titles: dict[int, str], style: Callable
) -> None:
    """Name clusters beside their ``middles`` and clear of ``dots``; first those the user named."""
    bare = {cluster for cluster in centres.index if titles[cluster] == str(cluster)}
    order = sorted(centres.index, key=bare.__contains__)
    if len(order) > _MOST_NAMES:
        order = order[: np.clip(len(order) - len(bare), _AMONG_MANY, _MOST_NAMES)]
    names = [
        ax.text(x, y, titles[c], ha="center", va="center", zorder=6, in_layout=False, **style(c))
        for c, x, y in centres.loc[order].itertuples()
    ]
    ax.add_artist(_Layout(ax, names, dots, len(centres)))
