"""Summarising many rows by an importance sample, which keeps rare groups.

A row's chance grows with its distance from a few seeds and with the rarity of its seed's cell:
the sensitivity of Bachem, Lucic and Krause (2017).
"""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial.distance import cdist

from jmcm._types import AnyArray, Point, Points, Weights, record
from jmcm.coordinates.choice import rounding_variance
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.projection import Projector
from jmcm.device.engine import Engine
from jmcm.device.extremes import least_position
from jmcm.device.hosts import Hosts
from jmcm.device.padding import pad
from jmcm.rows.hashing import distinct_keys, hash_rows
from jmcm.rows.sample import Sample
from jmcm.summary.lottery import REMOTEST, calibrated, draw_by_importance
from jmcm.summary.repeats import count_observations
from jmcm.summary.seeding import seeds_of
from jmcm.summary.summary import Summary

_CELLS = 32
_FAVOUR = 0.25  # the share of the sample that goes to remote rows, and again to rare cells


@record
class _Cells:
    """A row's importance is ``base[cell] + slope × its squared distance from the cell's seed``."""

    seeds: Float[AnyArray, "d c"]
    base: Float[AnyArray, " c"]
    slope: float

    @classmethod
    def of(cls, points: Points, weights: Weights, seeds: Points) -> "_Cells":
        squares, shares = cdist(points, seeds, "sqeuclidean"), weights / weights.sum()
        sizes = np.bincount(squares.argmin(axis=1), shares, len(seeds))
        base = 1 - 2 * _FAVOUR + _FAVOUR / np.maximum(len(seeds) * sizes, 1e-9)
        slope = _FAVOUR / (shares @ squares.min(axis=1) + 1e-12)
        return cls(pad(seeds, _CELLS).T, pad(base, _CELLS), slope)

    def on_host(self, points: Points) -> tuple[np.ndarray, Weights]:
        """Return the cell and the importance of each point."""
        squares = cdist(points, self.seeds.T, "sqeuclidean")
        cell = squares.argmin(axis=1)
        return cell, np.asarray(self.base)[cell] + self.slope * squares.min(axis=1)

    def __call__(self, point: Point) -> tuple[Array, Array]:
        squares = jnp.asarray(sum((point[i] - self.seeds[i]) ** 2 for i in range(len(point))))
        cell = least_position(squares)
        return self.base[cell] + self.slope * squares.min(), cell


Seeding = Callable[[Summary, int], Points]
"""Returns up to that many points that spread over a summary's."""


def summary_of(sample: Sample, frame: Frame) -> Summary:
    counts, row_weight = count_observations(sample)
    points = frame.to_working(sample.rows, REMOTEST)
    return Summary(points, sample.weights, counts, rounding_variance(sample, frame), row_weight)


def _seeds(rng: np.random.Generator, engine: Engine, summary: Summary, count: int) -> Points:
    return seeds_of(summary.points, summary.weights, count, rng, engine).centres


def summarise(
    projector: Projector,
    sample: Sample,
    size: int,
    rng: np.random.Generator,
    hosts: Hosts,
    seeding: Seeding | None = None,
) -> Summary:
    """Summarise every host's rows in at most ``size`` weighted points."""
    summary, engine = summary_of(sample, projector.frame), projector.engine
    if np.isinf(sample.cutoff):
        return compress(summary, size, rng, engine)
    seeds = (seeding or functools.partial(_seeds, rng, engine))(summary, _CELLS)
    cells = hosts.agree(_Cells.of(summary.points, summary.weights, seeds))
    rater = engine.share(cells), _CELLS, _CELLS
    drawn = draw_by_importance("summarising", projector, rater, size, sample.heavy, rng, hosts)
    counts = np.ones(len(drawn.points))
    return dataclasses.replace(summary, points=drawn.points, weights=drawn.weights, counts=counts)


def compress(summary: Summary, size: int, rng: np.random.Generator, engine: Engine) -> Summary:
    """Return a summary of at most ``size`` points, by priority sampling (Duffield et al. 2007)."""
    if len(summary.points) <= size:
        return summary
    cells = _Cells.of(summary.points, summary.weights, _seeds(rng, engine, summary, _CELLS))
    cell, importance = cells.on_host(summary.points)
    tickets = rng.uniform(size=len(cell)) / (importance * summary.weights)
    cutoff = np.partition(tickets, size)[size]
    kept = tickets < cutoff
    chances, totals = cutoff * importance * summary.weights, np.bincount(cell, summary.weights)
    return dataclasses.replace(
        summary,
        points=summary.points[kept],
        weights=calibrated(summary.weights[kept], chances[kept], cell[kept], totals),
        counts=summary.counts[kept],
    )


def pool(first: Summary, second: Summary) -> Summary:
    """Return the summary of the rows of both. A row that is in both is still one observation."""
    points, weights, counts = (
        np.concatenate([getattr(first, name), getattr(second, name)])
        for name in ("points", "weights", "counts")
    )
    distinct, codes = distinct_keys(hash_rows(points))
    rounding = np.sort([first.rounding_variance, second.rounding_variance], axis=0)
    return Summary(
        points[distinct],
        np.bincount(codes, weights),
        1 + np.bincount(codes, counts - 1),
        np.where(rounding[0] > 0, *rounding),  # zero means that one value was seen
        min(first.row_weight, second.row_weight),
    )
