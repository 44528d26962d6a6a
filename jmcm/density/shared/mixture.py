"""The paper's mixture."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmcm._types import AnyArray, Point, Scalar, record
from jmcm.density.gaussians import Gaussians
from jmcm.density.local import LocalMixture
from jmcm.device.extremes import within
from jmcm.device.padding import pad
from jmcm.device.precision import FAR


@record
class ScaledMixture:
    """A mixture of standard normals, in which the Modal EM step is ``x + α ∇log f(x)``.

    Padding components have a log-weight of minus infinity.
    """

    centres: Float[AnyArray, "l d"]
    log_weights: Float[AnyArray, " l"]

    def __call__(self, x: Point) -> Scalar:
        return self.gaussians()(x)

    def gaussians(self) -> Gaussians:
        return Gaussians.of(self.centres, self.log_weights)

    def as_local(self) -> LocalMixture:
        return dataclasses.replace(LocalMixture.spheres(self.centres), log_weights=self.log_weights)


@record
class Mixture:
    """A Gaussian mixture whose components share one diagonal covariance.

    It is a pytree, and calling it on one point ``(d,)`` gives the log-density there.

    Attributes
    ----------
    centres : array of shape (l, d)
    log_weights : array of shape (l,)
        Minus infinity marks a padding component.
    scales : array of shape (d,)
        The standard deviation of every component along each axis.

    Examples
    --------
    >>> import jax.numpy as jnp, jmcm
    >>> normal = jmcm.Mixture(jnp.zeros((1, 1)), jnp.zeros(1), jnp.ones(1))
    >>> round(float(normal(jnp.zeros(1))), 3)
    -0.919
    """

    centres: Float[AnyArray, "l d"]
    log_weights: Float[AnyArray, " l"]
    scales: Float[AnyArray, " d"]

    def __call__(self, x: Point) -> Scalar:
        scaled = jax.tree.map(jnp.asarray, self.scaled())
        return scaled(within(x / self.scales, -FAR, FAR)) - jnp.log(self.scales).sum()

    @property
    def bandwidth(self) -> float:
        """The geometric mean of ``scales``."""
        return float(np.exp(np.log(self.scales).mean()))

    def shifted(self, moves: Float[Array, "l d"]) -> "Mixture":
        """Return the mixture with each centre moved by that many deviations."""
        return dataclasses.replace(self, centres=self.centres + moves * self.scales[None, :])

    def scaled(self) -> ScaledMixture:
        """Return the mixture of ``x / scales``."""
        return ScaledMixture(self.centres / self.scales[None, :], self.log_weights)

    def padded(self, length: int) -> "Mixture":
        """Return the same density with ``length`` components, so that more fits share a shape."""
        return Mixture(
            pad(self.centres, length), pad(self.log_weights, length, -np.inf), self.scales
        )
