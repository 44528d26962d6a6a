"""A tree of boxes that cuts space into cells of similar scatter."""

import jax
import jax.numpy as jnp
import numpy as np

from jmcm._types import Leaf, record

_MOST_DEPTH = 48
_STRAY_RADII = 5.0


@record
class CellTree:
    """A binary tree in arrays indexed by node. A leaf is its own child."""

    axis: Leaf
    threshold: Leaf
    lower_child: Leaf  # the upper child follows it
    centre: Leaf  # (nodes, d)
    stray_distance: Leaf  # squared; beyond it from its leaf's centre, a row is like no other
    depth: Leaf

    def locate(self, points: jax.Array) -> jax.Array:
        """Return the leaf of each point."""

        def descend(_: jax.Array, node: jax.Array) -> jax.Array:
            coordinate = jnp.take_along_axis(points, self.axis[node][:, None], axis=1, mode="clip")
            return self.lower_child[node] + (coordinate[:, 0] > self.threshold[node])

        return jax.lax.fori_loop(0, self.depth, descend, jnp.zeros(len(points), jnp.int32))


def cell_moments(
    cell: np.ndarray, points: np.ndarray, weights: np.ndarray, n_cells: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cell's weight, mean, and scatter about the mean along each axis."""
    total = np.bincount(cell, weights, n_cells)
    divisor = np.where(total > 0, total, 1)
    means = [np.bincount(cell, weights * axis, n_cells) / divisor for axis in points.T]
    scatter = [
        np.bincount(cell, weights * (axis - mean[cell]) ** 2, n_cells)
        for axis, mean in zip(points.T, means, strict=True)
    ]
    return total, np.column_stack(means), np.column_stack(scatter)


def grow_cells(
    points: np.ndarray, weights: np.ndarray, n_cells: int
) -> tuple[CellTree, np.ndarray]:
    """Split the cells of greatest scatter across their widest axis; return each point's leaf too.

    Going by scatter, not by count, gives a small remote group a cell of its own.
    """
    points = np.asfortranarray(points)
    n_nodes, used, depth = 2 * n_cells, 1, 0
    axis, threshold = np.zeros(n_nodes, np.int32), np.full(n_nodes, np.inf)
    lower_child = np.arange(n_nodes, dtype=np.int32)
    node: np.ndarray = np.zeros(len(points), np.intp)
    total, centre, scatter = cell_moments(node, points, weights, n_nodes)
    while depth < _MOST_DEPTH:
        n_leaves = (used + 1) // 2
        widest = np.where(np.bincount(node, minlength=n_nodes) > 1, scatter.max(axis=1), 0)
        count = min(n_cells - n_leaves, (n_leaves + 1) // 2, int(np.count_nonzero(widest)))
        if count == 0:
            break
        split = np.argsort(-widest, kind="stable")[:count]
        axis[split] = scatter[split].argmax(axis=1)
        threshold[split] = centre[split, axis[split]]
        lower_child[split] = used + 2 * np.arange(count)
        used, depth = used + 2 * count, depth + 1
        node = lower_child[node] + (points[np.arange(len(points)), axis[node]] > threshold[node])
        total, centre, scatter = cell_moments(node, points, weights, n_nodes)
    radius = np.maximum(
        scatter.sum(axis=1) / np.where(total > 0, total, 1), scatter.sum() / total.sum()
    )
    return CellTree(axis, threshold, lower_child, centre, _STRAY_RADII**2 * radius, depth), node
