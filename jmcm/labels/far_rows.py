"""Rows beyond every component, where the widest would hold them whatever group they are beside."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmcm._types import AnyArray, Point, Scalar, record
from jmcm.density.local import LocalMixture
from jmcm.device.extremes import within
from jmcm.device.padding import widened
from jmcm.device.precision import FAR, matmul

_REACH = 5  # deviations
_SNUGGER = 0.5  # the volume of a turned box, over that of the upright one, at which it is used


@record
class Horizon:
    """Brings a far row to the nearest point of a box round the centres."""

    reach: Float[AnyArray, " d"]  # on any axis, beyond which a row is far
    forward: Float[AnyArray, "d d"]  # to typical deviations along the box's sides
    backward: Float[AnyArray, "d d"]
    corners: Float[AnyArray, "2 d"]

    @classmethod
    def of(cls, mixture: LocalMixture, stretch: float) -> "Horizon":
        """Put the horizon ``stretch`` times as far out as the components reach."""
        widths, weights = mixture.widths, np.exp(mixture.log_weights)
        reach = stretch * np.max(np.abs(mixture.centres) + _REACH * widths, axis=0)
        typical = np.exp(np.log(widths).mean(axis=0))
        centres, axes = mixture.centres / typical, np.eye(len(reach))
        gaps = centres - weights @ centres
        turned = np.linalg.eigh(gaps.T * weights @ gaps)[1]
        upright, snug = (np.log1p(np.ptp(centres @ a, axis=0)).sum() for a in (axes, turned))
        if mixture.periods is None and snug < upright + np.log(_SNUGGER):
            axes = turned
        corners = np.quantile(centres @ axes, [0, 1], axis=0)
        if mixture.periods is not None:  # An angle is never far.
            reach = np.maximum(reach, mixture.periods)
            corners = np.where(mixture.periods > 0, np.outer([-1, 1], reach / typical), corners)
        return cls(reach, axes / typical[:, None], axes.T * typical, corners)

    def widened(self, width: int) -> "Horizon":
        squares = widened(self.forward, width, 2), widened(self.backward, width, 2)
        return Horizon(widened(self.reach, width), *squares, widened(self.corners, width))

    def drawn_in(self, x: Point) -> tuple[Point, Scalar]:
        """Return the point that stands in for a row, and about how many nats higher it is."""
        far, seen = jnp.any(jnp.abs(x) > self.reach), matmul(x, self.forward)
        inside = within(seen, self.corners[0], self.corners[1])
        rise = 0.5 * jnp.sum(within(seen - inside, -FAR, FAR) ** 2)
        return jnp.where(far, matmul(inside, self.backward), x), jnp.where(far, rise, 0)
