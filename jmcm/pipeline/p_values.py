"""A test of each split on held-out rows.

If the density is log-concave round a saddle, so is its blur by a Gaussian window, and a window
on the saddle holds at least as much as one of any two windows in line on either side. The
fitted rows choose the windows; the held-out rows must then show that both sides hold more.
"""

import itertools

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jmcm.morse.newton import probe
from jmcm.pipeline.labelling import Labeller
from jmcm.source import Source

_WIDTHS = (0.7, 1.4, 2.8)  # in bandwidths
_REACHES = np.geomspace(0.1, 1.5, 9)  # in distances from the saddle to the farther mode or peak


def _contrasts(
    points: np.ndarray, weights: np.ndarray, saddle: np.ndarray, sides: np.ndarray, width: float
) -> np.ndarray:
    """Sum each side's window less the saddle's, and the square of that, over the rows."""
    windows = np.exp(-0.5 * cdist(np.vstack([saddle, sides]), points, "sqeuclidean") / width**2)
    contrast = windows[1:] - windows[0]
    return np.stack([contrast @ weights, contrast**2 @ weights])


def _z(contrasts: np.ndarray) -> np.ndarray:
    # The constant keeps a few rows in the far tail of a window from counting as evidence.
    return contrasts[0] / np.sqrt(contrasts[1] + 0.1)


def _best_windows(
    points: np.ndarray,
    weights: np.ndarray,
    saddle: np.ndarray,
    rising: np.ndarray,
    tops: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Return the two sides, and the width, that show the valley best in the fitted rows."""
    across = tops[1] - tops[0]
    distances = _REACHES * np.linalg.norm(tops - saddle, axis=1).max()
    options = []
    for direction, width in itertools.product((rising, across / np.linalg.norm(across)), _WIDTHS):
        lines = saddle + np.multiply.outer(np.outer([-1, 1], distances), direction)
        z = np.stack([_z(_contrasts(points, weights, saddle, line, width)) for line in lines])
        options.append((z.max(axis=1).min(), lines[[0, 1], z.argmax(axis=1)], width))
    return max(options, key=lambda option: option[0])[1:]


def split_p_values(labeller: Labeller, source: Source) -> np.ndarray:
    """Return a p-value for every split; 1 for one whose cluster owns no rows."""
    fitted = labeller.fitted
    graph, tree, summary = fitted.graph, fitted.tree, fitted.summary
    p_values, tested = np.ones(len(tree.saddle)), tree.saddle[: tree.n_occupied - 1]
    if not len(tested):
        return p_values
    saddles, points = graph.saddles[tested], summary.points / fitted.mixture.scales
    tops = graph.modes[graph.adjacency[tested]]
    windows = [
        _best_windows(points, summary.weights / summary.unit_weight, *place)
        for place in zip(saddles, probe(labeller.terrain, saddles).rising, tops, strict=True)
    ]
    sums = np.zeros((2, len(tested), 2))
    for _, rows, weights in source.slabs("testing"):
        points = labeller.frame.to_working(rows)
        for split, (sides, width) in enumerate(windows):
            sums[:, split] += _contrasts(points, weights, saddles[split], sides, width)
    p_values[: len(tested)] = ndtr(-_z(sums).min(axis=1))
    return p_values
