"""The merge tree, in separations or in units of log-likelihood."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.cluster.hierarchy import leaves_list

from jmcm.any_density.clustering import DensityClustering
from jmcm.estimator import MCM
from jmcm.hierarchy.tree import MergeTree
from jmcm.plot._style import (
    INK,
    axes_or_new,
    badge,
    cluster_colors,
    loss_axis,
    note,
    titles,
    tree_and_cut,
)

_MOST_NAMED_MODES = 24
_NUMBERS_PER_LINE, _LINES = 22, 4
_LETTERS_PER_NUMBER = 3


def _heights(
    clustering: MCM | DensityClustering, tree: MergeTree, height: str
) -> tuple[np.ndarray, str]:
    """Return the height of each merge, from the first, and the name of that quantity."""
    if height not in ("auto", "separation", "loss"):
        raise ValueError(f'height must be "auto", "separation" or "loss", not {height!r}.')
    by_loss = (
        clustering.merge_order == "loss" if isinstance(clustering, MCM) else clustering.by_loss
    )
    if height == "loss" or (height == "auto" and by_loss):
        return tree.linkage()[:, 2], "cumulative loss of log-likelihood"
    if isinstance(clustering, MCM) and clustering._state.numbering.edited.any():
        # A merge that the user made would lift every split above it to its own height.
        above, below = np.split(tree.separation, [clustering.n_clusters_ - 1])
        capped = np.minimum(below, above.min(initial=np.inf))
        tree = dataclasses.replace(tree, separation=np.append(above, capped))
    return tree.levels()[::-1], "separation"


def dendrogram(
    clustering: MCM | DensityClustering,
    n_clusters: int | None = None,
    *,
    height: str = "auto",
    ax: Axes | None = None,
) -> Axes:
    """Draw the merge tree, and the cut at ``n_clusters``.

    The splits next to the cut are labelled with their probability of parting different groups.
    ``height`` is "separation", or "loss" for the paper's cumulative loss of log-likelihood, which
    is flat in many dimensions. "auto" is the one that ranked the merges.

    Examples
    --------
    >>> import jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> est = jmcm.MCM(n_clusters=3).fit(X)
    >>> jmcm.plot.dendrogram(est).get_ylabel()
    'separation'
    >>> jmcm.plot.dendrogram(est, height="loss").get_ylabel()
    'cumulative loss of log-likelihood'
    """
    tree, k = tree_and_cut(clustering, n_clusters)
    heights, label = _heights(clustering, tree, height)
    ax, linkage, named = axes_or_new(ax), tree.linkage(), titles(clustering, k)
    clusters = np.array(list(named))[tree.cut(k)]
    n_modes = len(clusters)
    if n_modes == 1:
        ax.set(xlabel="mode", ylabel=label)
        note(ax, "The density has one mode, so there is nothing to merge.")
        return ax
    leaves = leaves_list(linkage)
    x = np.append(np.argsort(leaves), np.zeros(n_modes - 1))
    y = np.append(np.zeros(n_modes), heights)
    node_clusters = np.append(clusters, np.full(n_modes - 1, -1))
    lines, owners = [], []
    for node, pair in enumerate(linkage[:, :2].astype(int), n_modes):
        x[node] = x[pair].mean()
        if node < 2 * n_modes - k:
            node_clusters[node] = node_clusters[pair[0]]
        for child in pair:
            lines += [[(x[child], y[child]), (x[child], y[node])]]
            lines += [[(x[child], y[node]), (x[node], y[node])]]
            owners += [node_clusters[child], node_clusters[node]]
    width = float(np.clip(90 / n_modes, 0.7, 1.8))
    ax.add_collection(
        LineCollection(lines, colors=cluster_colors(owners), linewidths=width, capstyle="round")
    )
    ax.scatter(x[:n_modes], y[:n_modes], (3 * width) ** 2, cluster_colors(clusters), clip_on=False)
    loss_axis(ax, y.max(), label)
    _label_splits(ax, x[: n_modes - 1 : -1], y[: n_modes - 1 : -1], tree, k)
    if k > 1:
        level = np.expm1(np.log1p(y[[-k, 1 - k]]).mean())
        ax.axhline(level, color=INK, linestyle="--", linewidth=1, label=f"cut at {k} clusters")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    ax.set_xlim(-0.5 - 0.02 * n_modes, 1.02 * n_modes - 0.5)
    _name_leaves(ax, leaves, clusters, named)
    return ax


def _label_splits(ax: Axes, x: np.ndarray, y: np.ndarray, tree: MergeTree, k: int) -> None:
    """Write the probability of the last few splits that the cut makes, and of the next two."""
    style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": 8, "color": INK}
    for split in range(max(k - 7, 0), min(k + 1, len(x))):
        if np.isfinite(probability := tree.probability[split]):
            ax.annotate(f"P = {probability:.2f}", (x[split], y[split]), (0, 3), **style)


def _name_leaves(ax: Axes, leaves: np.ndarray, clusters: np.ndarray, named: dict[int, str]) -> None:
    """Put each cluster's title under its modes, on as many lines as keep the titles apart."""
    few = len(leaves) <= _MOST_NAMED_MODES
    ax.set_xticks(range(len(leaves) * few), leaves[: len(leaves) * few], size=8)
    sums, counts = np.bincount(clusters, np.argsort(leaves)), np.bincount(clusters)
    lines: list[list[tuple[float, float]]] = [[] for _ in range(_LINES)]
    for cluster, title in named.items():
        middle = sums[cluster] / counts[cluster]
        reach = len(leaves) / _NUMBERS_PER_LINE * max(len(title) / _LETTERS_PER_NUMBER, 1) / 2
        for depth, line in enumerate(lines):
            if all(abs(other - middle) > reach + theirs for other, theirs in line):
                line.append((middle, reach))
                offset, under = (0, -11 - 14 * (depth + few)), ("data", "axes fraction")
                style: dict[str, Any] = {"ha": "center", "va": "center"} | badge(cluster)
                ax.annotate(title, (middle, 0), offset, under, "offset points", **style)
                break
    label = "mode, and its cluster" if few else f"cluster ({len(leaves)} modes)"
    ax.set_xlabel(label, labelpad=6 + 14 * sum(map(bool, lines)))
