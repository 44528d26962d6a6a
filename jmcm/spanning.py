"""The saddles that merging can use."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet


def highest_links(n_modes: int, adjacency: np.ndarray, heights: np.ndarray) -> list[int]:
    """Return the edges of the graph's maximum spanning forest."""
    pieces, order = DisjointSet(range(n_modes)), np.argsort(-heights, kind="stable")
    return [edge for edge in order.tolist() if pieces.merge(*adjacency[edge].tolist())]
