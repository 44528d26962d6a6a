"""A test of each split on held-out rows.

If the density is log-concave round a saddle, so is its blur by a Gaussian window, and a window
on the saddle holds at least as much as one of any two windows in line on either side. The
fitted rows choose the windows; the held-out rows must then show that both sides hold more.
"""

import itertools

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import ndtr, softmax

from jmcm._types import Points, Weights
from jmcm.density.placed import PlacedMixture
from jmcm.labels.labeller import Labeller
from jmcm.labels.locating import mixture_objective
from jmcm.morse.newton import probe
from jmcm.periodic import wrapped
from jmcm.rows.source import Source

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


def split_p_values(labeller: Labeller, source: Source) -> Float[np.ndarray, " m-1"]:
    """Return a p-value for every split; 1 for one whose cluster owns no rows."""
    fitted = labeller.fitted
    graph, tree, summary = fitted.graph, fitted.tree, fitted.summary
    p_values, tested = np.ones(len(tree.saddle)), tree.saddle[: tree.n_occupied - 1]
    if not len(tested):
        return p_values
    mixture, saddles = labeller.placed.local, graph.saddles[tested]
    whiteners = _local_whiteners(labeller.placed, saddles)

    def seen_from(split: int, points: np.ndarray) -> Points:
        return wrapped(points - saddles[split], mixture.periods) @ whiteners[split]

    points, risings = (
        summary.points / fitted.mixture.scales,
        probe(mixture_objective(labeller.placed, float(fitted.step_size)), saddles).rising,
    )
    windows = [
        _best_windows(
            seen_from(split, points),
            summary.weights / summary.row_weight,
            np.asarray(risings[split] @ whiteners[split]),
            seen_from(split, graph.modes[graph.adjacency[saddle]]),
        )
        for split, saddle in enumerate(tested)
    ]
    sums = np.zeros((2, len(tested), 2))
    for _, rows, weights in source.slabs("testing"):
        points = labeller.frame.to_working(rows)
        for split, (sides, width) in enumerate(windows):
            sums[:, split] += _contrasts(seen_from(split, points), weights, sides, width)
    p_values[: len(tested)] = ndtr(-_z(sums).min(axis=1))
    return p_values
