"""A log-density placed on the devices, with what the searches may assume about it."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jmcm._types import LogDensity, Points, record
from jmcm.device.engine import Engine
from jmcm.morse.space import Space


@record
class StepLimits:
    """The limits on one step of ascent."""

    safe_rate: float  # a step is known to rise up to this rate; zero if nothing is known
    first_length: float
    longest: float
    most_bend: float  # the cap on |step|·|change of gradient|, in nats


def modal_em_limits(step_size: float) -> StepLimits:
    """Return the limits for a mixture.

    Modal EM crawls along a flat ridge, so a step may be stretched, but only to half a
    deviation and only if the density still rises.
    """
    return StepLimits(*np.array([step_size, 0.5 * step_size, 0.5 * step_size, 0.25]))


def flow_limits(length_scale: float) -> StepLimits:
    """Return the limits for an unknown density: steps over which the gradient barely changes."""
    return StepLimits(*np.array([0.0, 0.05 * length_scale, np.inf, 0.01]))


@dataclasses.dataclass(frozen=True)
class Objective:
    """Everything that the searches know about a density."""

    engine: Engine
    log_density: LogDensity  # a pytree, already on the engine's devices
    limits: StepLimits
    length_scale: float  # the width of a typical bump
    cost: int  # the size of the largest array in one evaluation
    space: Space
    mode_slots: int = 0  # lists of modes are padded to at least this, to reuse compiled code


def log_densities(objective: Objective, points: Points) -> Float[np.ndarray, " n"]:
    """Return the log-density at any number of points."""
    return objective.engine.values(objective.log_density, points, objective.cost)
