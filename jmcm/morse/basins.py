"""Labelling rows by their basin, once the modes are known.

A row takes one step of Modal EM. If that does not settle it, it moves to the centre of its cell
in a fine fixed lattice and climbs from there. Rows of one cell then share one ascent, and a
row's label still depends on that row alone.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jmcm._types import Leaf, LogDensity, PyTree, record
from jmcm.device.hashing import distinct_keys, hash_rows
from jmcm.morse.ascent import Ending, Targets, climb, climb_one, share_targets
from jmcm.morse.terrain import Stride, Terrain

_CELLS_PER_STEP = 16
_HORIZON = 100  # in spans of the modes


@record
class _Entry:
    log_density: Leaf
    mode: Leaf  # -1 if it is not yet certain
    cell_centre: Leaf


def _enter(log_density: LogDensity, stride: Stride, targets: Targets, x: jax.Array) -> _Entry:
    value, gradient = jax.value_and_grad(log_density)(x)
    # From very far away, rounding hides which component is nearest. Come closer on a ray.
    remoteness = jnp.abs(x).max() / (_HORIZON * (10 + jnp.abs(targets.modes).max()))
    point = jnp.where(
        remoteness > 1, x / jnp.maximum(remoteness, 1), x + stride.safe_rate * gradient
    )
    mode, inside = targets.nearest(point)
    spacing = stride.safe_rate / _CELLS_PER_STEP
    return _Entry(value, jnp.where(inside, mode, -1), (jnp.floor(point / spacing) + 0.5) * spacing)


def enter_kernel(shared: PyTree, block: PyTree) -> _Entry:
    """Take the first step from a block of rows."""
    log_density, stride, targets = shared
    return jax.vmap(functools.partial(_enter, log_density, stride, targets))(block[0])


def basin_of_one(
    log_density: LogDensity, stride: Stride, targets: Targets, x: jax.Array
) -> jax.Array:
    """Return the mode of one point. For use under the caller's own ``jit`` and ``vmap``."""
    entry = _enter(log_density, stride, targets, x)
    start = jnp.where(entry.mode >= 0, targets.modes[entry.mode], entry.cell_centre)
    return climb_one(log_density, stride, targets, start).mode


def find_basins(
    terrain: Terrain, targets: Targets, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return each point's mode and log-density, and how many ascents did not finish."""
    entry = terrain.engine.map_rows(enter_kernel, share_targets(terrain, targets), points)
    modes, pending = entry.mode, np.flatnonzero(entry.mode < 0)
    if not len(pending):
        return modes, entry.log_density, 0
    starts = entry.cell_centre[pending]
    first, cell = distinct_keys(hash_rows(starts))
    arrival = climb(terrain, starts[first], targets)
    modes[pending] = arrival.mode[cell]
    return modes, entry.log_density, int(np.sum((arrival.ending >= Ending.NOT_FINITE)[cell]))
