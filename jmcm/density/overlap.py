"""How many rows each two components share: Σ_i w_i p_ij p_ik.

A component flatters the rows that it was fitted on, most of all in many dimensions. So each row
is scored as if it had been left out, by the Sherman-Morrison update of mean and covariance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import coo_array

from jmcm._types import PyTree
from jmcm.density.local.em import prior_rows, values_per_point
from jmcm.density.neighbourhoods import find_members
from jmcm.density.placed import PlacedMixture
from jmcm.density.tiles import Tile, Tiling, WeightedPoints, meet, sum_over_tiles, table_of
from jmcm.device.plan import Plan
from jmcm.device.precision import matmul
from jmcm.summary.summary import Summary

_MOST_LEVERAGE = 0.98
_NEGLIGIBLE = 1e-4  # of one row
_MOST_DENSE_PAIRS = 1 << 22  # of a point and a component


def mass_kernel(shared: PyTree, block: PyTree, plan: Plan) -> Float[Array, "1 l 2"]:
    """Sum each component's share of the weights, and of the squared weights of observations."""
    common, table = shared

    def terms(tile: Tile) -> tuple[Array, Array]:
        density, points = meet(table, tile)
        shares = jax.nn.softmax(density.log_joints(points), axis=0)
        powers = jnp.column_stack([tile.weights, tile.weights * tile.observation_weights])
        return tile.members, matmul(shares, powers)

    return sum_over_tiles(terms, jnp.zeros((len(table.log_peaks), 2)), common, block, plan)


def overlap_kernel(shared: PyTree, block: PyTree, plan: Plan) -> Float[Array, "1 homes k k"]:
    """Return the overlaps among the components that each home's points meet."""
    common, table, sums, prior = shared
    masses, squared = sums.sum(axis=0).T + 1e-30

    def terms(tile: Tile) -> tuple[Array, Array]:
        (density, points), mass = meet(table, tile), masses[tile.members][:, None]
        joint, d = density.log_joints(points), len(tile.points)
        shares = jax.nn.softmax(joint, axis=0)
        counts = mass / (squared[tile.members][:, None] / mass + 1e-30)
        freedom = counts + prior - 1
        live = jnp.isfinite(density.log_peaks)[:, None]
        squares = 2 * jnp.maximum(jnp.where(live, density.log_peaks[:, None], 0) - joint, 0)
        squares = jnp.where(live, squares, 0)

        own = jnp.minimum(shares * tile.observation_weights[None] / mass, _MOST_LEVERAGE)
        rest = 1 - jnp.minimum(own * counts / freedom, _MOST_LEVERAGE)
        kept = 1 - jnp.minimum((1 - rest) * squares / (1 - own), _MOST_LEVERAGE)
        left_out = joint + jnp.log((1 - own) * jax.lax.rsqrt(kept)) + 0.5 * d * jnp.log(rest)
        left_out += 0.5 * squares * (1 - rest / ((1 - own) ** 2 * kept))
        shares = jax.nn.softmax(left_out, axis=0)
        return tile.home, matmul(shares * tile.weights[None], shares.T)

    homes, k = common[1].shape
    return sum_over_tiles(terms, jnp.zeros((homes, k, k)), common, block, plan)


def component_overlap(
    placed: PlacedMixture, summary: Summary, shared: bool
) -> tuple[coo_array, Float[np.ndarray, " l"]]:
    """Return the overlaps, and the weight of one observation in each component.

    Both are in the summary's weights. A ``shared`` covariance owes one row little.
    """
    engine, local, (n_rows, d) = placed.engine, placed.local, summary.points.shape
    count, total, exact = len(local.centres), summary.weights.sum(), local.needs_differences
    points = WeightedPoints.place(summary, local.periods, engine)
    if (
        placed.members.size
        or (exact and local.periods is None)
        or n_rows * placed.slots > _MOST_DENSE_PAIRS
    ):
        members = placed.members if placed.members.size else find_members(local, engine)
        tiling = Tiling.near(points, np.arange(n_rows), local, members, placed.slots, engine)
    else:
        members, cost = np.arange(placed.slots)[None], values_per_point(placed.slots, points)
        tiling = Tiling.whole(n_rows, placed.slots, cost, engine)
    density = local.padded(placed.slots).gaussians()
    table = engine.share(table_of(density, exact))
    (common, block), k = tiling.parts(points), members.shape[1]
    plan = tiling.plan(values_per_point(k, points), engine)
    prior = engine.share(float(prior_rows(d) + shared * summary.n_observations))
    sums = engine.run(mass_kernel, (common, table), block, plan)
    sums, parts = engine.fetch(
        (sums, engine.run(overlap_kernel, (common, table, sums, prior), block, plan))
    )
    mass, squared = sums.sum(axis=0, dtype=float)[:count].T
    home, first, second = np.nonzero(parts.max(axis=0) > _NEGLIGIBLE * summary.row_weight / total)
    values = total * parts[:, home, first, second].sum(axis=0, dtype=float)
    overlap = coo_array((values, (members[home, first], members[home, second])), (count, count))
    overlap.sum_duplicates()
    return overlap, total * squared / (mass + 1e-30)
