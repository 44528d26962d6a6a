"""What the pictures share: colours, axes, and the tree that they draw."""

import functools
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from jmcm.any_density.clustering import DensityClustering
from jmcm.estimator import MCM
from jmcm.hierarchy.tree import MergeTree

INK = "#333333"
GREY = "#999999"
LUMINANCE = (0.3, 0.6, 0.1)
N_COLOURS = 60
_LONGEST_NAME = 28
# Okabe and Ito's colours, then some of Paul Tol's; both sets are made for colour-blind readers.
_FIRST_COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"),
    *("#332288", "#882255", "#999933", "#44AA99", "#AA4499"),
)


def unlikeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return about how different each pair of RGBA colours looks, from 0 to 3."""
    return np.sqrt(np.square(first[:, None] - second) @ [3, 4, 2, 0])


@functools.cache
def _palette() -> np.ndarray:
    """Extend the first colours, each time by the one that is least like any so far."""
    chosen = to_rgba_array([GREY, "white", "black", *_FIRST_COLOURS])
    levels = np.linspace(0.05, 0.95, 6)
    options = np.stack(np.meshgrid(levels, levels, levels, [1.0]), axis=-1).reshape(-1, 4)
    luminance = options[:, :3] @ LUMINANCE
    options = options[(luminance > 0.15) & (luminance < 0.8)]
    for _ in range(N_COLOURS - len(_FIRST_COLOURS)):
        gaps = unlikeness(options, chosen)
        chosen = np.vstack([chosen, options[gaps.min(axis=1).argmax()]])
    return chosen[3:]


def cluster_colors(labels: ArrayLike) -> np.ndarray:
    """Return the RGBA colour of each label, the same at every cut. Noise, -1, is grey.

    The colours repeat after sixty clusters.

    Examples
    --------
    >>> import jmcm
    >>> jmcm.plot.cluster_colors([0, 1, -1]).shape
    (3, 4)
    """
    numbers = np.asarray(labels, int)
    return np.where(numbers[..., None] < 0, to_rgba_array(GREY)[0], _palette()[numbers % N_COLOURS])


def axes_or_new(ax: Axes | None) -> Axes:
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def name_axes(ax: Axes, x: str, y: str) -> None:
    """Label the axes with names that are shown as they are, whatever dollar signs they hold."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    for axis, count in ((ax.xaxis, 5), (ax.yaxis, 6)):
        axis.set_major_locator(MaxNLocator(count))
    ax.ticklabel_format(scilimits=(-3, 5))


def shortened(names: Sequence[str]) -> list[str]:
    return [
        name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…" for name in names
    ]


def note(ax: Axes, text: str) -> None:
    """Say in the frame why there is nothing to draw."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=INK)
    ax.set(xticks=[], yticks=[])


def badge(cluster: int) -> dict:
    """Return the style of a cluster's number: on its own colour, so that it is also the legend."""
    colour = cluster_colors(cluster)
    dark = colour[:3] @ LUMINANCE < 0.55
    box = {"boxstyle": "round,pad=0.2", "facecolor": colour, "edgecolor": "white", "linewidth": 0.6}
    ink = "white" if dark else "black"
    return {"color": ink, "bbox": box, "size": 8, "weight": "bold", "parse_math": False}


def titles(clustering: MCM | DensityClustering, k: int) -> dict[int, str]:
    """Return the number of each cluster of a cut, from the root down, and what to call it."""
    if isinstance(clustering, DensityClustering):
        return {number: str(number) for number in range(k)}
    numbers, names = clustering._state.founded(k).tolist(), clustering._state.names(k)
    words = [f"{number} {names.get(number, '')}".rstrip() for number in numbers]
    return dict(zip(numbers, shortened(words), strict=True))


def tree_and_cut(
    clustering: MCM | DensityClustering, n_clusters: int | None
) -> tuple[MergeTree, int]:
    """Return the merge tree, and the number of clusters to show."""
    if isinstance(clustering, DensityClustering):
        tree, fitted = clustering.tree, 1
    else:
        tree, fitted = clustering._state.tree, clustering._state.n_clusters
    return tree, tree.available(int(fitted) if n_clusters is None else n_clusters)


def loss_axis(ax: Axes, largest: float, label: str) -> None:
    """Losses run from zero over orders of magnitude, so the axis is linear only up to one nat."""
    top = 1.8 * max(largest, 1)
    stride = 1 + int(np.log10(top)) // 7
    ax.set_yscale("symlog", linthresh=1, linscale=0.6 * stride)
    ax.set_ylim(0, top)
    ax.yaxis.set_major_locator(FixedLocator([0, *10.0 ** np.arange(0, np.log10(top), stride)]))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.set_ylabel(label)
