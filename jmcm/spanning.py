"""Spanning trees: the saddles that the paper's merging uses, and pairs of near points."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

_DISTANCES_AT_ONCE = 1 << 22


def connected_pieces(n_nodes: int, ends: np.ndarray) -> np.ndarray:
    """Return the piece of each node, given the edges' two ends as two rows."""
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), (n_nodes, n_nodes))
    return connected_components(graph, directed=False)[1]


def highest_links(n_modes: int, adjacency: np.ndarray, heights: np.ndarray) -> list[int]:
    """Return the edges of the graph's maximum spanning forest, the highest first."""
    pieces, pairs = DisjointSet(range(n_modes)), adjacency.tolist()
    order = np.argsort(-heights, kind="stable").tolist()
    return [edge for edge in order if pieces.merge(*pairs[edge])]


def bottlenecks(
    n_modes: int, forest: np.ndarray, heights: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """Return the lowest edge on the way between each pair, in a forest listed highest first.

    Joining chains end to end lines the nodes up so that it is the lowest joint between the two.
    """
    pieces, chains = DisjointSet(range(n_modes)), {node: [node] for node in range(n_modes)}
    joints = np.full(n_modes, -np.inf)  # after each node
    for (first, second), height in zip(forest.tolist(), heights, strict=True):
        short, long = sorted((chains.pop(pieces[first]), chains.pop(pieces[second])), key=len)
        joints[long[-1]] = height
        long += short
        pieces.merge(first, second)
        chains[pieces[first]] = long
    line = np.concatenate(list(chains.values()))
    joints, spans = joints[line], np.sort(np.argsort(line)[pairs], axis=1).tolist()
    return np.array([joints[start:stop].min() for start, stop in spans])


def closest_links(points: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Return the closest pairs of points that connect their pieces, by Prim's algorithm."""
    distances, nearest = np.full(len(points), np.inf), np.zeros(len(points), int)
    outside, piece, links = np.arange(len(points)), np.bincount(pieces).argmax(), []
    for _ in range(len(np.unique(pieces)) - 1):
        joining, outside = outside[pieces[outside] == piece], outside[pieces[outside] != piece]
        for part in np.array_split(joining, 1 + len(joining) * len(outside) // _DISTANCES_AT_ONCE):
            between = cdist(points[outside], points[part])
            closer = between.min(axis=1) < distances[outside]
            distances[outside[closer]] = between[closer].min(axis=1)
            nearest[outside[closer]] = part[between[closer].argmin(axis=1)]
        new = outside[distances[outside].argmin()]
        piece = pieces[new]
        links.append(sorted((nearest[new], new)))
    return np.array(sorted(links), int).reshape(-1, 2)


def neighbouring_pairs(points: np.ndarray, n_neighbours: int) -> np.ndarray:
    """Return pairs of near points, and a spanning tree so that remote groups get pairs too."""
    count = min(n_neighbours + 1, len(points))  # a point is its own nearest
    near = KDTree(points).query(points, list(range(1, count + 1)))[1][:, 1:]
    first = np.repeat(np.arange(len(points)), near.shape[1])
    spanning = closest_links(points, np.arange(len(points)))
    pairs = np.concatenate([np.column_stack([first, near.ravel()]), spanning])
    return np.unique(np.sort(pairs, axis=1), axis=0)
