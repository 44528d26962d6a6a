"""The rows that growth is judged on. Every row is examined, and the telling ones are kept.

A row's chance grows with the rarity and thinness of its component, and with how badly that
explains it. So a small or unexplained group is kept whole, and a large, dense one is sampled.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmcm._types import AnyArray, Point, PyTree, Weights, record
from jmcm.coordinates.projection import Projector
from jmcm.core.tiles import Layout, Tile, Tiling, WeightedPoints, gather_tiles, sum_over_tiles
from jmcm.density.gaussians import Gaussians
from jmcm.density.local import LocalMixture
from jmcm.density.neighbourhoods import Density
from jmcm.density.placed import PlacedMixture
from jmcm.device import loops
from jmcm.device.extremes import least_position
from jmcm.device.hosts import Hosts
from jmcm.device.padding import pad
from jmcm.device.precision import matmul
from jmcm.rows.hashing import lottery_number
from jmcm.summary.lottery import calibrated, draw_by_importance
from jmcm.summary.summary import Summary

_MOST_SURPRISE = 1e6
_THINNEST = 7  # nats under the usual peak
_FOR_THE_THIN = 8  # parts of a sample, to one for the rows alike and one for the components alike
_SIGNED_AXES = 4


def surprise(squares: Any, n_features: int) -> Any:
    """Return 1 for a typical row of a Gaussian, plus the square of its excess in deviations."""
    excess = (squares - n_features).clip(0, _MOST_SURPRISE)
    return 1 + excess**2 / (2 * n_features)


def _rarity(mixture: LocalMixture) -> Weights:
    """Return the importance of a typical row of each component.

    It grows as the component's peak falls, since a small group is most easily lost among the
    scattered rows of a wide one.
    """
    weights = np.exp(np.maximum(mixture.log_weights, -30))
    peaks = np.asarray(mixture.gaussians().log_peaks)
    usual = np.quantile(peaks, 0.5, weights=weights, method="inverted_cdf")
    thinness = np.exp(np.minimum(usual - peaks, _THINNEST))
    return 1 + 1 / (len(weights) * weights) + _FOR_THE_THIN * thinness / (weights @ thinness)


@record
class _Examiner:
    density: Density
    rarity: Float[AnyArray, " l"]

    def __call__(self, x: Point) -> tuple[Array, Array]:
        home = self.density.home_of(x)
        near = self.density.around(home)
        depths = -near.log_joint(x)
        best = least_position(depths)
        component = self.density.of_members(jnp.arange(len(self.rarity)), home)[best]
        squares = 2 * (jnp.asarray(near.log_peaks)[best] + depths.min())
        return self.rarity[component] * surprise(squares, len(x)), component


@dataclasses.dataclass(frozen=True)
class Evidence:
    summary: Summary
    complete: bool  # whether it holds every row


def examine_rows(
    projector: Projector,
    placed: PlacedMixture,
    size: int,
    like: Summary,
    heavy: Bool[np.ndarray, " n"] | None,
    rng: np.random.Generator,
    hosts: Hosts,
) -> Evidence:
    """Score every host's rows, and keep up to ``size``. They are rounded as ``like`` is."""
    density, cost = placed.for_many_rows
    rarity = placed.engine.share(pad(_rarity(placed.local), placed.slots))
    rater = _Examiner(density, rarity), cost, placed.slots
    drawn = draw_by_importance("examining", projector, rater, size, heavy, rng, hosts)
    counts = np.ones(len(drawn.points))
    summary = dataclasses.replace(like, points=drawn.points, weights=drawn.weights, counts=counts)
    return Evidence(summary, drawn.complete)


@record
class Owners:
    """A component for each of some rows, drawn by its share there, and their squared distance."""

    rows: Int[np.ndarray, " n"]
    components: Int[np.ndarray, " n"]
    squares: Float[np.ndarray, " n"]


def _owners(tile: Tile, density: Gaussians, seed: Array) -> PyTree:
    joint, k = tile.log_joints(density), len(tile.members)
    running = matmul(np.tri(k), jnp.exp(joint - joint.max(axis=0, keepdims=True)))
    draws = jax.vmap(lottery_number, (0, None))(tile.rows[:, None], seed) * 0.9999 * running[-1]
    chosen = jnp.minimum(jnp.sum(running < draws[None], axis=0, dtype=float), k - 1).astype(int)
    squares = 2 * (density.log_peaks[chosen] - joint[chosen, jnp.arange(len(chosen))])
    found = jnp.column_stack([tile.members[chosen], squares])
    return [(tile.rows, jnp.where(tile.rows[:, None] < 0, 0, found))]


@loops.in_line
def draw_owners(
    layout: Layout, points: WeightedPoints, tiling: Tiling, mixture: LocalMixture, seed: Array
) -> Float[Array, "n 2"]:
    """Return the owner of each point in the tiles and its squared distance, and zero for others.

    Drawing, unlike taking the largest share, leaves each component's rows Gaussian if it is right.
    """
    shapes, tiles = [(len(points.points), 2)], gather_tiles(layout, points, tiling)
    return sum_over_tiles(_owners, shapes, layout, tiles, mixture.gaussians(), seed)[0]


def thinned(
    summary: Summary, owners: Owners, mixture: LocalMixture, size: int, rng: np.random.Generator
) -> Summary:
    """Return at most ``size`` points, chosen as the evidence was, and spread evenly over it."""
    if len(summary.points) <= size:
        return summary
    components, squares = owners.components, owners.squares
    claims = _rarity(mixture)[components] * summary.weights
    claims *= surprise(squares, summary.n_features)
    # The largest claims are met in full, and the rest share what is left.
    largest = np.sort(claims)[::-1]
    rates = (size - np.arange(size)) / np.cumsum(largest[::-1])[::-1][:size]
    chances = np.minimum(claims * rates[np.argmax(rates * largest[:size] <= 1)], 1)
    signs = (summary.points > mixture.centres[components])[:, :_SIGNED_AXES]
    corners = components * 2**_SIGNED_AXES + signs @ 2 ** np.arange(signs.shape[1])
    order = np.argsort(corners + squares / (np.abs(squares) + summary.n_features))
    marks = np.floor(np.cumsum(np.append(rng.uniform(), chances[order])))
    kept = np.sort(order[np.diff(marks) > 0][:size])
    totals = np.bincount(components, summary.weights)
    weights = calibrated(summary.weights[kept], chances[kept], components[kept], totals)
    return dataclasses.replace(
        summary, points=summary.points[kept], weights=weights, counts=summary.counts[kept]
    )
