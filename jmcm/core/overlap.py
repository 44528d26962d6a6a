"""How many rows each two components share: Σ_i w_i p_ij p_ik.

A component flatters the rows that it was fitted on, most of all in many dimensions. So each row
is scored as if it had been left out, by the Sherman-Morrison update of mean and covariance.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jmcm._types import AnyArray, PyTree, record
from jmcm.core.tiles import Layout, Tile, Tiling, WeightedPoints, gather_tiles, sum_over_tiles
from jmcm.density.gaussians import Gaussians
from jmcm.device import loops
from jmcm.device.extremes import materialised
from jmcm.device.precision import matmul

_MOST_LEVERAGE = 0.98


@record
class Overlaps:
    """In shares of the whole weight."""

    shared: Float[AnyArray, "homes k k"]  # among the components that each home's points meet
    members: Int[AnyArray, "homes k"]
    observation_weights: Float[AnyArray, " l"]


def _masses(tile: Tile, density: Gaussians, _: None) -> PyTree:
    """Sum each component's share of the weights, and of the squared weights of observations."""
    shares = jax.nn.softmax(tile.log_joints(density), axis=0)
    powers = jnp.column_stack([tile.weights, tile.weights * tile.observation_weights])
    return [(tile.members, matmul(shares, powers))]


def _shared(tile: Tile, density: Gaussians, extra: PyTree) -> PyTree:
    masses, each, prior, d = extra
    joint, mass = tile.log_joints(density), masses[tile.members][:, None]
    shares, counts = jax.nn.softmax(joint, axis=0), mass / (each[tile.members][:, None] + 1e-30)
    live = jnp.isfinite(density.log_peaks)[:, None]
    squares = 2 * jnp.maximum(jnp.where(live, density.log_peaks[:, None], 0) - joint, 0)
    squares = jnp.where(live, squares, 0)

    own = jnp.minimum(shares * tile.observation_weights[None] / mass, _MOST_LEVERAGE)
    rest = 1 - jnp.minimum(own * counts / (counts + prior - 1), _MOST_LEVERAGE)
    kept = 1 - jnp.minimum((1 - rest) * squares / (1 - own), _MOST_LEVERAGE)
    left_out = joint + jnp.log((1 - own) * jax.lax.rsqrt(kept)) + 0.5 * d * jnp.log(rest)
    left_out += 0.5 * squares * (1 - rest / ((1 - own) ** 2 * kept))
    shares = jax.nn.softmax(materialised(left_out), axis=0)
    return [(tile.home, matmul(shares * tile.weights[None], shares.T))]


@loops.in_line
def find_overlaps(
    layout: Layout, points: WeightedPoints, tiling: Tiling, density: Gaussians, prior: Array
) -> Overlaps:
    """``prior`` counts the rows, besides a component's own, that its covariance rests on."""
    homes, k = tiling.members.shape
    given = (layout, gather_tiles(layout, points, tiling), density)
    masses, squared = sum_over_tiles(_masses, [(len(density.log_peaks), 2)], *given)[0].T + 1e-30
    extra = masses, squared / masses, prior, points.axes.sum()
    (shared,) = sum_over_tiles(_shared, [(homes, k, k)], *given, extra)
    return Overlaps(shared, tiling.members, squared / masses)
