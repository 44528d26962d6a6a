"""Writing the clusters' names on a picture, so that none covers another."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.lines import Line2D
from matplotlib.text import Text

from jmcm.plot._style import INK

_MOST_NAMES = 200
_AMONG_MANY = 20  # names, if all the clusters cannot have one; more would only hide the rest
_CLEARANCE = 2.5  # points round a name's letters, and round the dot that it names
# Steps from that dot, in half a name's width and height. The nearest come first.
_STEPS = np.array(sorted(np.ndindex(9, 17), key=lambda s: np.hypot(s[0] - 4, (s[1] - 8) / 1.5))) - [
    4,
    8,
]


def middles(places: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    """Return the place nearest to each cluster's median, with the largest cluster first."""
    dots = pd.DataFrame(places[labels >= 0])
    clusters = dots.groupby(labels[labels >= 0])
    gaps = ((dots - clusters.transform("median")) / (dots.std(ddof=0) + 1e-300)) ** 2
    nearest = gaps.sum(axis=1).groupby(labels[labels >= 0]).idxmin()
    order = clusters.size().sort_values(ascending=False, kind="stable").index
    return dots.loc[nearest[order]].set_axis(order)


class _Layout(Artist):
    """Moves the names just before they are drawn, since only then is the picture's size known."""

    def __init__(self, ax: Axes, names: list[Text], leaders: Line2D, total: int) -> None:
        super().__init__()
        self.ax, self.names, self.leaders, self.total = ax, names, leaders, total
        self.dots = np.array([name.get_position() for name in names]).reshape(-1, 2)
        self.tally = ax.text(0, 0, "", transform=ax.transAxes, va="bottom", size=7, color=INK)
        self.set(zorder=0, in_layout=False)

    def draw(self, renderer: RendererBase) -> None:
        ax, pad, ends = self.ax, _CLEARANCE * self.ax.figure.dpi / 72, []
        dots, back = ax.transData.transform(self.dots), ax.transData.inverted()
        centres, halves = dots, np.full_like(dots, pad)  # of the boxes that are taken
        for name, dot in zip(self.names, dots, strict=True):
            name.set_visible(True)  # or it would have no size
            half = np.divide(name.get_window_extent(renderer).size, 2) + pad
            spots = dot + _STEPS * (half + 1.1 * pad) / [2, 1]
            free = (np.abs(spots[:, None] - centres) >= half + halves).any(axis=2).all(axis=1)
            free &= ((spots - half >= ax.bbox.min) & (spots + half <= ax.bbox.max)).all(axis=1)
            name.set_visible(bool(free.any()) and ax.bbox.contains(*dot))
            if name.get_visible():
                spot = spots[free.argmax()]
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
    ax: Axes, places: pd.DataFrame, titles: dict[int, str], style: Callable[[int], dict]
) -> None:
    """Name the clusters beside their ``middles``, as far as there is room; the user's first."""
    order = sorted(places.index, key=lambda cluster: titles[cluster] == str(cluster))
    order = order if len(order) <= _MOST_NAMES else order[:_AMONG_MANY]
    names = [
        ax.text(x, y, titles[c], ha="center", va="center", zorder=6, in_layout=False, **style(c))
        for c, x, y in places.loc[order].itertuples()
    ]
    leaders = ax.add_line(Line2D([], [], color=INK, linewidth=0.4, zorder=5))
    ax.add_artist(_Layout(ax, names, leaders, len(places)))
