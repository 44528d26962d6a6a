"""A mixture with some directions integrated out, which for Gaussians is exact.

A row's point is ``point + s @ directions``. If points were standard normal, so would ``s`` be.
Under a component, its density is that times the component's density over the standard normal's.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmcm._types import PyTree
from jmcm.coordinates.unknowns import Unknowns
from jmcm.density.gaussians import Gaussians, eliminate
from jmcm.density.local import LocalMixture
from jmcm.density.placed import PlacedMixture
from jmcm.device.lanes import map_lanes
from jmcm.device.plan import Plan
from jmcm.device.precision import matmul
from jmcm.periodic import wrapped

_PADDED_DIRECTIONS = (2, 8)  # and then all, so that three shapes are compiled at most
_FEW_ROWS, _SHORT_BLOCK = 1024, 32  # rows come in batches of like gaps, and padding is dear


def _solved(system: Float[Array, "r r+1 l"]) -> tuple[Float[Array, "r l"], Float[Array, " l"]]:
    """Solve each ``[A | b]`` by elimination, whose pivots give the log-determinant too."""

    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, total = state
        return eliminate(i, rows), total + jnp.log(rows[i, i])

    rows, total = jax.lax.fori_loop(0, len(system), step, (system, 0 * system[0, 0]))
    return rows[:, -1], total


def _log_marginals(density: Gaussians, packed: Array) -> Float[Array, " l"]:
    vectors = packed.reshape(-1, len(density.centres))
    point, directions = vectors[0], vectors[1:]

    def own_part(steps: Array) -> Array:
        shift = matmul(steps, directions)
        return jnp.sum(shift * (point + shift / 2)) - jnp.sum(steps**2) / 2

    def logs(steps: Array) -> Array:
        return density.log_joint(point + matmul(steps, directions)) + own_part(steps)

    # Each is quadratic in the steps, so one of Newton's steps reaches its peak.
    origin = jnp.zeros(len(directions), packed.dtype)
    slopes, curvatures = jax.jacfwd(logs)(origin), -jax.jacfwd(jax.jacfwd(logs))(origin)
    steps, log_determinants = _solved(jnp.concatenate([curvatures.T, slopes.T[:, None]], axis=1))
    # Scoring each component at its own peak avoids a difference of large numbers.
    moved = dataclasses.replace(density, centres=density.centres - matmul(directions.T, steps))
    found = moved.log_joint(point) + jax.vmap(own_part, 1)(steps) - log_determinants / 2
    return jnp.where(jnp.isnan(found), -jnp.inf, found)


def marginal_kernel(density: Gaussians, block: PyTree, plan: Plan) -> Float[Array, "n l"]:
    return map_lanes(functools.partial(_log_marginals, density), block[0], plan)


def log_marginals(placed: PlacedMixture, unknowns: Unknowns) -> Float[np.ndarray, "n l"]:
    """Return the log of each component's weighted density, over all that a row could be."""
    count, r, d = unknowns.directions.shape
    padded = min(size for size in (*_PADDED_DIRECTIONS, d) if size >= r)
    packed = np.zeros((count, 1 + padded, d))
    packed[:, 0], packed[:, 1 : 1 + r] = unknowns.points, unknowns.directions
    logs = placed.engine.map_rows(
        marginal_kernel,
        placed.engine.share(placed.gaussians),
        packed.reshape(count, -1),
        placed.slots * d * max(d, padded**2),
        width=placed.slots,
        most=_SHORT_BLOCK * (count <= _FEW_ROWS and placed.engine.memory is None),
    )
    return np.maximum(logs[:, : len(placed.members)], -1e30, dtype=float)


def steps_under(
    mixture: LocalMixture, components: Int[np.ndarray, " n"], unknowns: Unknowns, noise: np.ndarray
) -> Float[np.ndarray, "n r"]:
    """Draw each row's steps under one component. With no ``noise``, return their mean."""
    directions, whiteners = unknowns.directions, np.tril(mixture.whiteners[components])
    gaps = wrapped(mixture.centres[components] - unknowns.points, mixture.periods)
    white = directions @ whiteners.swapaxes(1, 2)
    own = np.eye(directions.shape[1]) * (1 + 1e-9) - directions @ directions.swapaxes(1, 2)
    roots = np.linalg.inv(np.linalg.cholesky(white @ white.swapaxes(1, 2) + own))
    slopes = white @ (whiteners @ gaps[..., None]) + directions @ unknowns.points[..., None]
    along = unknowns.axes.swapaxes(1, 2) @ noise[..., None]
    return (roots.swapaxes(1, 2) @ (roots @ slopes + along))[..., 0]
