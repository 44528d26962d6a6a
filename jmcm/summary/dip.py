"""A test for a valley between two sets of rows that trusts no model.

Any projection of one log-concave or elliptical group has one mode. So on the line that best parts
the two sets, a window between them can hold less than one on each side only by chance.
"""

import numpy as np

from jmcm.coordinates.choice import ROWS_PER_DIMENSION
from jmcm.summary.summary import Summary

_WIDTH = 0.4  # of a window, in deviations within the sets
_PLACES = 25


def can_show_a_dip(summary: Summary) -> bool:
    """With too few rows on each side, a line that is chosen for them finds a valley in any."""
    return summary.n_observations >= 2 * ROWS_PER_DIMENSION * summary.n_features


def dip_z(summary: Summary, side: np.ndarray) -> float:
    """Return the depth of the best valley along Fisher's discriminant, in standard errors."""
    points, weights = summary.points, summary.weights / summary.weights.sum()
    if not can_show_a_dip(summary) or side.all() or not side.any():
        return 0.0
    means = np.array([np.average(points[s], axis=0, weights=weights[s]) for s in (~side, side)])
    gaps = points - means[side.astype(int)]
    within = gaps.T * weights @ gaps + np.diag(summary.hidden_variance)
    line = np.linalg.lstsq(within, means[1] - means[0])[0]
    line /= np.sqrt(line @ within @ line) + 1e-300
    # Rounded rows lie on a lattice, between whose sites any narrower window is empty.
    width = np.sqrt(_WIDTH**2 + 12 * summary.hidden_variance @ line**2)
    places = np.linspace(means[0] @ line, means[1] @ line, _PLACES)
    windows = np.exp(-0.5 * ((points @ line - places[:, None]) / width) ** 2)
    held, products = windows @ weights, windows * (weights**2 / summary.counts) @ windows.T
    variances = np.add.outer(np.diag(products), np.diag(products)) - 2 * products
    z = (held - held[:, None]) / np.sqrt(np.maximum(variances, 1e-300))  # of a column over a row
    return float(np.minimum(np.tril(z).max(axis=1), np.triu(z).max(axis=1)).max())
