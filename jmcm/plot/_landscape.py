"""The density with its basins, modes and saddles."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from jmcm.density.local import LocalMixture
from jmcm.density.placed import PlacedMixture
from jmcm.device.engine import Engine
from jmcm.estimator import MCM
from jmcm.labels.labeller import Labeller
from jmcm.plot._dots import Dots, keep_circles_round
from jmcm.plot._style import GREY, INK, axes_or_new, cluster_colors, name_axes
from jmcm.rows.source import Source

_GRID = 220

_Limits = list[tuple[float, float]]
_Placer = Callable[[np.ndarray], np.ndarray]
"""Takes rows in the user's units to places in the picture."""


def landscape(
    estimator: MCM,
    X: ArrayLike | None = None,
    n_clusters: int | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the contours, basins, modes and saddles, and the network that joins them.

    One column gives a curve. More than two are projected on the plane in which the components
    spread most; basins have no projection, so there the dots alone show the clusters. The dots
    are up to 20,000 rows of ``X``, or without it the points that the density was fitted on.

    Examples
    --------
    >>> import jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> jmcm.plot.landscape(jmcm.MCM(n_clusters=3).fit(X), X).get_xlabel()
    'x0'
    """
    ax = axes_or_new(ax)
    with Engine.local(estimator.n_devices).working() as engine:
        labeller = Labeller(estimator._state, engine)
        dots = Dots.of(estimator, labeller, X, n_clusters)
        own_axes = len(dots.names) if labeller.fitted.embedding is None else 0
        draw = {1: _draw_curve, 2: _draw_basins}.get(own_axes, _draw_projection)
        place, limits = draw(ax, labeller, dots)
        _draw_network(ax, labeller, place, dots.k)
        dots.draw(ax, place(dots.framed) * [1, own_axes != 1], limits)
    return ax


def _grid(limits: _Limits) -> np.ndarray:
    return np.stack(np.meshgrid(*(np.linspace(*ends, _GRID) for ends in limits)), axis=-1)


def _draw_contours(ax: Axes, grid: np.ndarray, log_density: np.ndarray) -> None:
    # Even steps in the square root show low clusters as well as high ones.
    root = np.exp((log_density - log_density.max()) / 2).reshape(grid.shape[:2])
    ax.contour(*grid.T, root.T, np.linspace(0.12, 0.96, 8), colors=GREY, linewidths=0.5)


def _draw_curve(ax: Axes, labeller: Labeller, dots: Dots) -> tuple[_Placer, _Limits]:
    def place(rows: np.ndarray) -> np.ndarray:
        heights = np.exp(labeller.log_density(Source(rows))) if len(rows) else np.empty(0)
        return np.column_stack([rows, heights])

    ends, peaks = dots.view(dots.rows[:, 0]), labeller.fitted.user_graph().modes[:, 0]
    line = np.union1d(np.linspace(*ends, 4 * _GRID), np.clip(peaks, *ends))[:, None]
    x, y = place(line).T
    labels = labeller.fitted.labels(labeller.basins(Source(line)), dots.k)
    for cluster in np.unique(labels):
        ax.fill_between(x, y, where=labels == cluster, color=cluster_colors(cluster), alpha=0.25)
    ax.plot(x, y, color=INK, linewidth=1)
    name_axes(ax, dots.names[0], "density")
    return place, [ends, (-0.05 * y.max(), 1.05 * y.max())]


def _draw_basins(ax: Axes, labeller: Labeller, dots: Dots) -> tuple[_Placer, _Limits]:
    limits = [dots.view(values) for values in dots.rows.T]
    grid = _grid(limits)
    cells = Source(grid.reshape(-1, 2))
    modes = labeller.basins(cells).reshape(grid.shape[:2])
    image = cluster_colors(labeller.fitted.labels(modes, dots.k))
    # White lines part the basins that a cluster has merged.
    inside = np.equal(np.gradient(modes, axis=0), 0) & np.equal(np.gradient(modes, axis=1), 0)
    image[..., 3] = np.where(inside, 0.2, 0.04)
    ax.imshow(image, extent=(*limits[0], *limits[1]), origin="lower")
    _draw_contours(ax, grid, labeller.log_density(cells))
    name_axes(ax, *dots.names)
    keep_circles_round(ax, limits)
    return lambda rows: rows, limits


def _draw_projection(ax: Axes, labeller: Labeller, dots: Dots) -> tuple[_Placer, _Limits]:
    """A projection of Gaussians is again such a mixture, so the contours are exact."""
    mixture = labeller.placed.local
    weights, centres = np.exp(mixture.log_weights), np.asarray(mixture.centres)
    centred = centres - weights @ centres
    # A few remote components would otherwise choose the plane.
    reach = np.linalg.norm(centred, axis=1, keepdims=True)
    usual = np.quantile(reach[:, 0], 0.9, weights=weights, method="inverted_cdf")
    centred *= np.minimum(2 * usual / np.maximum(reach, 1e-300), 1)
    axes = np.linalg.eigh(centred.T * weights @ centred)[1][:, :-3:-1]
    plane = np.pad(axes, ((0, 0), (0, 2 - axes.shape[1])))
    covariances = plane.T @ mixture.covariances @ plane + np.diag(~plane.any(axis=0))
    flat = LocalMixture(
        centres @ plane, mixture.log_weights, np.linalg.inv(np.linalg.cholesky(covariances))
    )

    def place(rows: np.ndarray) -> np.ndarray:
        return labeller.frame.to_working(rows) @ plane

    limits = [dots.view(values) for values in place(dots.framed).T]
    grid = _grid(limits)
    heights = PlacedMixture.of(flat, labeller.engine, indexing=False).log_densities(
        grid.reshape(-1, 2)
    )
    _draw_contours(ax, grid, heights)
    name_axes(ax, "first principal axis", "second principal axis")
    keep_circles_round(ax, limits)
    return place, limits


def _draw_network(ax: Axes, labeller: Labeller, place: _Placer, k: int) -> None:
    fitted = labeller.fitted
    graph = fitted.framed_graph()
    modes, saddles = place(graph.modes), place(graph.saddles)
    merged = np.isin(np.arange(len(saddles)), fitted.tree.saddle[k - 1 :])
    size = float(np.clip(1500 / len(modes), 10, 50))
    if graph.modes.shape[1] > 1:
        ends = modes[graph.adjacency]
        paths = np.stack([ends[:, 0], saddles, ends[:, 1]], axis=1)
        # A link across the seam of a periodic column would be drawn across the whole picture.
        period = np.where(fitted.frame.warp.period > 0, fitted.frame.warp.period, np.inf)
        direct = np.all(np.ptp(graph.modes[graph.adjacency], axis=1) < period / 2, axis=1)
        widths = (np.where(merged, 0.8, 0.25) * direct).tolist()
        ax.add_collection(LineCollection(list(paths), colors=INK, linewidths=widths, zorder=3))
    for points, marker, face, share, label in (
        (saddles[~merged], "o", "white", 0.35, "saddle"),
        (saddles[merged], "o", INK, 0.35, "merging saddle"),
        (modes, "^", cluster_colors(fitted.mode_clusters(k)), 1, "mode"),
    ):
        if len(points):
            x, y = points.T
            dots = ax.scatter(x, y, share * size, marker=marker, zorder=4, label=label)
            dots.set(facecolor=face, edgecolor=INK, linewidth=0.6)
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        frameon=False,
        borderaxespad=0,
        fontsize=8,
    )
