"""Where to look for saddles: on the ridgelines between neighbouring components.

Every critical point of two Gaussians lies on x(α) = [(1 − α)P₁ + αP₂]⁻¹[(1 − α)P₁μ₁ + αP₂μ₂],
where α is the second one's share of the density (Ray and Lindsay 2005).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jmcm._types import Point
from jmcm.density.gaussians import Gaussians
from jmcm.density.local import LocalMixture
from jmcm.density.neighbourhoods import Density
from jmcm.device import loops
from jmcm.device.extremes import least_position
from jmcm.device.lanes import for_batches, map_lanes
from jmcm.device.plan import Plan
from jmcm.device.precision import matmul
from jmcm.morse.adjacency import REFINEMENTS
from jmcm.periodic import wrapped

_LOG_ODDS, _GRID = 20, 32


def pairs_each(n_axes: int) -> int:
    """Return the room for one component's searches. In more dimensions it has more neighbours."""
    return min(max(n_axes // 4, 2), 4) + 1


def _spanning_parents(mixture: LocalMixture, plan: Plan) -> Int[Array, " l"]:
    """Join the centres by Prim's algorithm, so that remote groups get a partner too."""
    live, count = jnp.isfinite(mixture.log_weights), len(mixture.centres)
    spheres = Gaussians(mixture.centres.T, mixture.log_weights, None, mixture.periods)
    typical = jnp.exp(matmul(live / live.sum(), jnp.log(jnp.sum(mixture.whiteners**2, axis=1))))

    def join(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        outside, distances, parents = state
        new = least_position(jnp.where(outside, distances, jnp.inf))
        outside &= jnp.arange(count) != new
        squares = jnp.sum(typical[:, None] * spheres.gaps(mixture.centres[new]) ** 2, axis=0)
        closer = outside & (squares < distances)
        return outside, jnp.where(closer, squares, distances), jnp.where(closer, new, parents)

    start = live, jnp.full(count, 1e37, float), jnp.arange(count, dtype=jnp.int32)
    return loops.fori_loop(0, count if plan.burst > 1 else live.sum(), join, start)[2]


def choose_pairs(
    mixture: LocalMixture, density: Density, modes: Int[Array, " l"], plan: Plan
) -> tuple[Int[Array, "p 2"], Bool[Array, " p"]]:
    """Return pairs of components, the likeliest first, and whether each is worth a search.

    Each is paired with those of other modes that it meets soonest, in deviations from both
    centres, and with those that are densest at its centre, which may be wide ones from far away.
    """
    own, room = jnp.arange(len(modes), dtype=jnp.int32), pairs_each(mixture.centres.shape[1])

    def partners_of(i: Array) -> Array:
        near, ids, centre = density.around(i), density.of_members(own, i), mixture.centres[i]
        there = jnp.sum(matmul(mixture.whiteners[i], near.gaps(centre)) ** 2, axis=0)
        back = jnp.maximum(near.squares(centre), 0)
        closeness = jax.lax.rsqrt(there + 1e-18) + jax.lax.rsqrt(back + 1e-18)
        other = jnp.isfinite(near.log_peaks) & (density.of_members(modes, i) != modes[i])
        scores = jnp.stack([closeness, near.log_peaks - back / 2])
        best, places = jax.lax.top_k(jnp.where(other[None], scores, -jnp.inf), room - 1)
        return jnp.where(best > -jnp.inf, ids[places], i).T.ravel()

    partners = jnp.vstack([_spanning_parents(mixture, plan), map_lanes(partners_of, own, plan).T])
    # Most pairs are chosen twice, from one end or from both, and only the first time counts.
    turns = np.arange(partners.size).reshape(partners.shape)
    same = (partners[:, None] == partners[None]) & (turns[:, None] < turns[None])
    mutual = (partners[:, partners] == own[None, None]) & (
        jnp.asarray(turns)[:, partners] < turns[None]
    )
    live = jnp.isfinite(mixture.log_weights)
    repeated = jnp.any(same | (mutual & live[partners][None]), axis=0)
    wanted = (live[None] & (modes[partners] != modes[None]) & ~repeated).ravel()
    kept = jnp.argsort(~wanted)[: room * len(own)].astype(jnp.int32)
    return jnp.column_stack([kept % len(own), partners.ravel()[kept]]), wanted[kept]


def two_component_saddle(mixture: LocalMixture, log_peaks: Array, pair: Int[Array, " 2"]) -> Point:
    """Return the saddle that two components would have by themselves, or the nearest to one."""
    (first, second), (whitener, other) = mixture.centres[pair], mixture.whiteners[pair]
    # In these axes the first component is the standard normal, and the second is diagonal.
    eye = np.eye(len(first), dtype=first.dtype)
    root = for_batches(
        lambda w: jax.lax.linalg.triangular_solve(w, eye, left_side=True, lower=True)
    )(whitener)
    relative = matmul(other, root)
    precisions, axes = for_batches(jnp.linalg.eigh)(matmul(relative.T, relative))
    precisions = jnp.maximum(precisions, 1e-30)[None]
    ends = matmul(matmul(whitener, wrapped(second - first, mixture.periods)), axes)[None]
    lead = log_peaks[pair[1]] - log_peaks[pair[0]]

    def refine(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, step, _ = state
        log_odds = low + step * np.arange(_GRID + 1)
        pulls = jnp.exp(log_odds)[:, None] * precisions
        points, left = ends * pulls / (1 + pulls), ends / (1 + pulls)
        # The second's true log-odds, less these, fall through zero at a mode and rise at a saddle.
        excess = lead - jnp.sum(precisions * left**2 - points**2, axis=1) / 2 - log_odds
        crossing = (excess[:-1] < 0) & (excess[1:] >= 0)
        best = least_position(jnp.where(crossing, -jnp.inf, excess[:-1] - excess[1:]))
        return log_odds[best], step / _GRID, points[best]

    start = 0 * lead - _LOG_ODDS, 0 * lead + 2 * _LOG_ODDS / _GRID, first
    return first + matmul(root, matmul(axes, loops.fori_loop(0, REFINEMENTS, refine, start)[2]))
