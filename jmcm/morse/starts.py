"""Starting points for the search of saddles."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

_NEIGHBOURS = 12
_LEAST_SHARE = 0.05
_MOST_BOX_DIMENSIONS = 3
_SEEDS_PER_BORDER = 2


def neighbouring_pairs(points: np.ndarray, n_neighbours: int = _NEIGHBOURS) -> np.ndarray:
    """Return pairs of near points, and a spanning tree so that remote groups get pairs too."""
    distances = cdist(points, points)
    count = min(n_neighbours + 1, len(points))  # a point is its own nearest
    near = KDTree(points).query(points, list(range(1, count + 1)))[1][:, 1:]
    first = np.repeat(np.arange(len(points)), near.shape[1])
    # Shifted, because SciPy takes a tiny distance for a missing edge.
    spanning = minimum_spanning_tree(distances + 1).nonzero()
    pairs = np.concatenate([np.column_stack([first, near.ravel()]), np.column_stack(spanning)])
    return np.unique(np.sort(pairs, axis=1), axis=0)


def tie_points(
    centres: np.ndarray, log_weights: np.ndarray, modes: np.ndarray | None = None
) -> np.ndarray:
    """Return the points between two unit Gaussians where their weighted densities are equal.

    A pair counts only if it holds a fair share of the mixture's density at that point. Given
    the mode of each centre, return only the highest few between each two modes.
    """
    pairs = neighbouring_pairs(centres)
    if modes is not None:
        pairs = pairs[modes[pairs[:, 0]] != modes[pairs[:, 1]]]
    first, second = pairs.T
    gap = centres[second] - centres[first]
    lead = (log_weights[first] - log_weights[second]) / np.maximum((gap**2).sum(axis=1), 1e-12)
    ties = centres[first] + np.clip(0.5 + lead, 0, 1)[:, None] * gap
    logs = log_weights - 0.5 * cdist(ties, centres, "sqeuclidean")
    heights = np.logaddexp(*np.take_along_axis(logs, pairs, axis=1).T)
    largest = logs.max(axis=1)
    totals = np.exp(logs - largest[:, None]).sum(axis=1)
    kept = np.flatnonzero(np.exp(heights - largest) > _LEAST_SHARE * totals)
    if modes is not None:
        borders = np.sort(modes[pairs[kept]], axis=1) @ [len(centres), 1]
        ranks = pd.Series(-heights[kept]).groupby(borders).rank(method="first")
        kept = kept[ranks.to_numpy() <= _SEEDS_PER_BORDER]
    return ties[kept]


def random_starts(anchors: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw starts from the box around ``anchors``, or in high dimension from their hull."""
    n_anchors, n_features = anchors.shape
    if n_features <= _MOST_BOX_DIMENSIONS:
        low, high = anchors.min(axis=0), anchors.max(axis=0)
        margin = 0.05 * (high - low)
        return rng.uniform(low - margin, high + margin, (count, n_features))
    # Flat weights over all anchors would crowd the centre of the hull, so mix three at a time.
    corners = anchors[rng.integers(n_anchors, size=(count, 3))]
    return np.einsum("nc,ncd->nd", rng.dirichlet(np.ones(3), count), corners)
