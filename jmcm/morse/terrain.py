"""A log-density placed on the devices, with what the searches may assume about it."""

import dataclasses

import jax
import numpy as np

from jmcm._types import Leaf, LogDensity, PyTree, record
from jmcm.device.engine import Engine


@record
class Stride:
    """The limits on one step of ascent."""

    safe_rate: Leaf  # x + rate·∇log f is known to rise up to this rate; zero if nothing is known
    first_length: Leaf
    longest: Leaf
    most_bend: Leaf  # the cap on |step|·|change of gradient|, in nats


def modal_em_stride(step_size: float) -> Stride:
    """Return the stride for a mixture of unit Gaussians.

    Modal EM crawls along a flat ridge, so a step may be stretched, but only to half a
    bandwidth and only if the density still rises.
    """
    return Stride(*np.array([step_size, 0.5 * step_size, 0.5 * step_size, 0.25]))


def flow_stride(length_scale: float) -> Stride:
    """Return the stride for an unknown density: steps over which the gradient barely changes."""
    return Stride(*np.array([0.0, 0.05 * length_scale, np.inf, 0.01]))


@dataclasses.dataclass(frozen=True)
class Terrain:
    """Everything that the searches know about a density."""

    engine: Engine
    log_density: LogDensity  # a pytree, already on the engine's devices
    stride: Stride
    length_scale: float  # the width of the narrowest bumps
    mode_slots: int = 0  # lists of modes are padded to at least this, to reuse compiled code


def height_kernel(log_density: LogDensity, block: PyTree) -> jax.Array:
    """Return the log-density of a block of points."""
    return jax.vmap(lambda point: log_density(point))(block[0])


def log_densities(terrain: Terrain, points: np.ndarray) -> np.ndarray:
    """Return the log-density at any number of points."""
    return terrain.engine.map_rows(height_kernel, terrain.log_density, points).astype(float)
