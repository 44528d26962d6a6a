"""A weighted summary of all the rows, on which the density is fitted."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jmcm._types import Leaf, record
from jmcm.density.cells import CellTree, cell_moments, grow_cells
from jmcm.density.frame import Frame, rounding_variance
from jmcm.density.sample import Sample
from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.device.precision import finest_scale
from jmcm.source import Source

_STRAY_SHARE = 16  # one cell in this many is kept for rows unlike any in the sample
_REMOTEST = 1e7  # in spreads; one row farther out would swamp the sums of all the others


@record
class Summary:
    """Cell means with the weight of their rows. Small data has one cell per distinct row.

    Scoring a cell by its mean and its variance gives a lower bound on the likelihood of its
    rows, so a bandwidth finer than the cells gains nothing.
    """

    points: Leaf  # (n, d)
    weights: Leaf  # (n,)
    cell_variance: Leaf  # (d,) the mean variance of rows about their cell's mean
    rounding_variance: Leaf  # (d,)
    unit_weight: Leaf  # the weight that counts as one observation

    @property
    def n_features(self) -> int:
        return self.points.shape[1]

    @property
    def n_observations(self) -> float:
        return float(self.weights.sum() / self.unit_weight)

    @property
    def coarseness(self) -> float:
        """Zero if every distinct row is a point, and near one if a point stands for many."""
        merged = self.cell_variance.any()
        return max(1 - len(self.points) / self.n_observations, 0) if merged else 0.0

    @property
    def hidden_variance(self) -> np.ndarray:
        return self.cell_variance + self.rounding_variance + finest_scale() ** 2


def compress(summary: Summary, n_cells: int) -> Summary:
    """Return a summary of at most ``n_cells`` points."""
    if len(summary.points) <= n_cells:
        return summary
    _, cell = grow_cells(summary.points, summary.weights, n_cells)
    total, means, scatter = cell_moments(cell, summary.points, summary.weights, 2 * n_cells)
    return dataclasses.replace(
        summary,
        points=means[total > 0],
        weights=total[total > 0],
        cell_variance=summary.cell_variance + scatter.sum(axis=0) / total.sum(),
    )


def pool(first: Summary, second: Summary) -> Summary:
    """Return the summary of the rows of both."""
    shares = [first.weights.sum(), second.weights.sum()]
    rounding = np.sort([first.rounding_variance, second.rounding_variance], axis=0)
    return Summary(
        np.concatenate([first.points, second.points]),
        np.concatenate([first.weights, second.weights]),
        np.average([first.cell_variance, second.cell_variance], axis=0, weights=shares),
        np.where(rounding[0] > 0, *rounding),  # zero means that one value was seen
        min(first.unit_weight, second.unit_weight),
    )


@jax.jit
def cell_sums_kernel(
    tree: CellTree, points: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Sum a block into its cells, leaving out strays. Over a mesh the sums are collectives."""
    leaf = tree.locate(points)
    offsets = points - tree.centre[leaf]  # small, so that float32 sums stay accurate
    stray = (jnp.sum(offsets**2, axis=1) > tree.stray_distance[leaf]) & (weights > 0)
    weights = jnp.where(stray, 0, weights)[:, None]
    terms = jnp.concatenate([weights, weights * offsets], axis=1)
    sums = jax.ops.segment_sum(terms, leaf, len(tree.axis))
    return sums, jnp.sum(weights * offsets * offsets, axis=0), stray


def summarise(
    source: Source, sample: Sample, frame: Frame, n_cells: int, engine: Engine, hosts: Hosts
) -> Summary:
    """Summarise every host's rows in at most ``n_cells`` weighted points."""
    of_sample = Summary(
        frame.to_working(sample.rows, _REMOTEST),
        sample.weights,
        cell_variance=np.zeros(frame.forward.shape[1]),
        rounding_variance=rounding_variance(sample, frame),
        # Copying every row, or scaling every weight, adds no information.
        unit_weight=np.quantile(sample.weights, 0.1, method="lower"),
    )
    if sample.fraction == 1:
        return compress(of_sample, n_cells)

    n_stray_cells = max(n_cells // _STRAY_SHARE, 1)
    tree, _ = grow_cells(of_sample.points, sample.weights, n_cells - n_stray_cells)
    sums, squares, strays = _sum_cells(source, frame, tree, of_sample, n_cells, engine)
    sums, squares, stray_scatter = hosts.add(
        sums, squares, strays.cell_variance * strays.weights.sum()
    )
    stray_points, stray_weights = hosts.concatenate(strays.points, strays.weights)

    filled = sums[:, 0] > 0
    weights, shifts = sums[filled, 0], sums[filled, 1:] / sums[filled, :1]
    scatter = np.maximum(squares - weights @ shifts**2, 0) + stray_scatter
    summary = dataclasses.replace(
        of_sample,
        points=tree.centre[filled] + shifts,
        weights=weights * of_sample.unit_weight,
        cell_variance=scatter / weights.sum(),
    )
    if not len(stray_weights):
        return summary
    order = np.lexsort(stray_points.T)
    strays = dataclasses.replace(
        of_sample, points=stray_points[order], weights=stray_weights[order] * of_sample.unit_weight
    )
    return pool(summary, compress(strays, n_stray_cells))


def _sum_cells(
    source: Source, frame: Frame, tree: CellTree, like: Summary, most_strays: int, engine: Engine
) -> tuple[np.ndarray, np.ndarray, Summary]:
    """Pass over this host's rows. Weights come back as counts of ``like.unit_weight``."""
    shared = engine.share(tree)
    sums = np.zeros((len(tree.axis), like.points.shape[1] + 1))
    squares = np.zeros(like.points.shape[1])
    strays = dataclasses.replace(like, points=like.points[:0], weights=like.weights[:0])
    for _, rows, weights in source.slabs("summarising"):
        points, weights = frame.to_working(rows, _REMOTEST), weights / like.unit_weight
        blocks = zip(engine.blocks(points), engine.blocks(weights, fill=0), strict=True)
        results = engine.fetch([cell_sums_kernel(shared, *engine.split(block)) for block in blocks])
        for block_sums, block_squares, _ in results:
            sums += block_sums
            squares += block_squares
        stray = np.concatenate([result[2] for result in results])[: len(points)]
        if stray.any():
            new = dataclasses.replace(like, points=points[stray], weights=weights[stray])
            strays = compress(pool(strays, new), most_strays)
    return sums, squares, strays
