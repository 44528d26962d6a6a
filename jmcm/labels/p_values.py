"""A test of each split on held-out rows.

If the density is log-concave round a saddle, so is its blur by a Gaussian window, and a window
on the saddle holds at least as much as one of any two windows in line on either side. The
fitted rows choose the windows; the held-out rows must then show that both sides hold more.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import ndtr, softmax

from jmcm._types import Points, Weights
from jmcm.coordinates.embedding import scores_by_slab
from jmcm.density.placed import PlacedMixture
from jmcm.labels.labeller import Labeller
from jmcm.labels.locating import mixture_objective
from jmcm.morse.newton import probe
from jmcm.periodic import wrapped
from jmcm.rows.source import Source

_MOST_WALLS = 64
_WIDTHS = (0.7, 1.4, 2.8)  # in deviations
_REACHES = np.geomspace(0.1, 1.5, 9)  # in distances from the saddle to the farther mode or peak


def _contrasts(points: Points, weights: Weights, sides: np.ndarray, width: float) -> np.ndarray:
    """Sum each side's window less that of the saddle, at the origin, and the square of that."""
    places = np.vstack([np.zeros_like(sides[0]), sides])
    windows = np.exp(-0.5 * cdist(places, points, "sqeuclidean") / width**2)
    contrast = windows[1:] - windows[0]
    return np.stack([contrast @ weights, contrast**2 @ weights])


def _z(contrasts: np.ndarray) -> np.ndarray:
    # The constant keeps a few rows in the far tail of a window from counting as evidence.
    return contrasts[0] / np.sqrt(contrasts[1] + 0.1)


def _best_windows(
    points: Points, weights: Weights, rising: np.ndarray, tops: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the two sides, and the width, that show the valley best in the fitted rows."""
    distances = _REACHES * np.linalg.norm(tops, axis=1).max()
    options = []
    for direction, width in itertools.product((rising, tops[1] - tops[0]), _WIDTHS):
        lines = np.multiply.outer(
            np.outer([-1, 1], distances), direction / np.linalg.norm(direction)
        )
        z = np.stack([_z(_contrasts(points, weights, line, width)) for line in lines])
        options.append((z.max(axis=1).min(), lines[[0, 1], z.argmax(axis=1)], width))
    return max(options, key=lambda option: option[0])[1:]


def _local_whiteners(placed: PlacedMixture, points: Points) -> list[Float[np.ndarray, "d d"]]:
    """Return the maps to deviations of the components that hold the density at ``points``."""
    (met, joint), precisions = placed.log_joints(points), placed.local.gaussians().precisions
    assert precisions is not None
    shares = softmax(joint, axis=1)
    return [np.linalg.cholesky(precisions[:, :, m] @ s) for m, s in zip(met, shares, strict=True)]


_View = Callable[[Points, Weights], tuple[Points, Weights]]
"""Shows points as one split sees them, from its valley, and may drop some."""

_Windows = tuple[_View, np.ndarray, float]


def _at_saddles(labeller: Labeller, tested: np.ndarray) -> Iterator[_Windows]:
    fitted, mixture = labeller.fitted, labeller.placed.local
    graph, summary, saddles = fitted.graph, fitted.summary, fitted.graph.saddles[tested]
    risings = probe(mixture_objective(labeller.placed, float(fitted.step_size)), saddles).rising
    points, weights = summary.points / fitted.mixture.scales, summary.weights / summary.row_weight

    def view(
        saddle: np.ndarray, whitener: np.ndarray, points: Points, weights: Weights
    ) -> tuple[Points, Weights]:
        return wrapped(points - saddle, mixture.periods) @ whitener, weights

    for split, whitener in enumerate(_local_whiteners(labeller.placed, saddles)):
        seen = functools.partial(view, saddles[split], whitener)
        tops = seen(graph.modes[graph.adjacency[tested[split]]], weights)[0]
        rising = np.asarray(risings[split] @ whitener)
        yield seen, *_best_windows(*seen(points, weights), rising, tops)


def _on_line(
    walls: np.ndarray, limits: np.ndarray, line: np.ndarray, middle: float, *rows: np.ndarray
) -> tuple[Points, Weights]:
    """Return where the rows that are within some walls lie on a line."""
    points, weights = rows
    inside = np.all(points @ walls.T <= limits, axis=1)
    return (points[inside] @ line - middle)[:, None], weights[inside]


def _between_clusters(labeller: Labeller, tested: np.ndarray) -> Iterator[_Windows]:
    """The climb digs valleys in any rows, so these are judged on their scores from before it.

    A split is seen on the line through the means of the clusters at its saddle. Rows that are
    nearer to another cluster are left out: the rest lie in a convex cell, so stay log-concave.
    """
    fitted, summary = labeller.fitted, labeller.fitted.summary
    assert fitted.embedding is not None and fitted.embedding.climb is not None
    scores = fitted.embedding.climb.scores(len(summary.points))[:, :-1]
    modes, weights = labeller.basins(Source(summary.points)), summary.weights / summary.row_weight
    sums = np.zeros((len(fitted.graph.modes), scores.shape[1] + 1))
    np.add.at(sums, modes, np.column_stack([scores, np.ones(len(scores))]))
    for split, saddle in enumerate(tested):
        clusters = fitted.tree.cut(max(split + 2, int(fitted.n_clusters)))
        totals = np.zeros((clusters.max() + 1, sums.shape[1]))
        np.add.at(totals, clusters, sums)
        means = totals[:, :-1] / np.maximum(totals[:, -1:], 1)
        pair = clusters[fitted.graph.adjacency[saddle]]
        middle, line = means[pair].mean(axis=0), means[pair[1]] - means[pair[0]]
        others = np.delete(means, pair, axis=0)
        others = others[np.argsort(cdist([middle], others)[0])[:_MOST_WALLS]]
        own = np.isin(clusters[modes], pair)
        gaps = (scores[own] - means[clusters[modes[own]]]) @ line
        line = line / max(np.sqrt(np.sum(gaps**2) / max(len(gaps) - 2, 1)), 1e-12)
        # Past a wall, another mean is nearer than the pair's two are on average.
        reach = np.sum((means[pair[0]] - middle) ** 2)
        limits = (np.sum(others**2, axis=1) - middle @ middle - reach) / 2
        seen = functools.partial(_on_line, others - middle, limits, line, middle @ line)
        tops = np.outer([-1, 1], max((means[pair[1]] - middle) @ line, 1))
        yield seen, *_best_windows(*seen(scores, weights), np.ones(1), tops)


def _held_out(labeller: Labeller, source: Source) -> Iterator[tuple[Points, Weights]]:
    """Yield the user's rows in the coordinates that the views take."""
    fitted = labeller.fitted
    if fitted.embedding is not None and fitted.summary.climbed:
        for where, scores in scores_by_slab(source, fitted.embedding.reduction):
            yield scores[:, :-1], source.weights_of(where)
    else:
        for _, rows, weights in labeller.embedded(source).slabs("testing"):
            yield labeller.frame.to_working(rows), weights


def split_p_values(labeller: Labeller, source: Source) -> Float[np.ndarray, " m-1"]:
    """Return a p-value for every split; 1 for one whose cluster owns no rows."""
    tree, climbed = labeller.fitted.tree, labeller.fitted.summary.climbed
    p_values, tested = np.ones(len(tree.saddle)), tree.saddle[: tree.n_occupied - 1]
    if not len(tested):
        return p_values
    windows = list((_between_clusters if climbed else _at_saddles)(labeller, tested))
    sums = np.zeros((2, len(tested), 2))
    for rows in _held_out(labeller, source):
        for split, (seen, sides, width) in enumerate(windows):
            sums[:, split] += _contrasts(*seen(*rows), sides, width)
    p_values[: len(tested)] = ndtr(-_z(sums).min(axis=1))
    return p_values
