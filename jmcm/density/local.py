"""A Gaussian mixture whose components have their own covariances."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import softmax

from jmcm._types import AnyArray, Point, Scalar, record
from jmcm.density.gaussians import Gaussians
from jmcm.device.padding import pad, widened
from jmcm.device.precision import working_eps

CANCELLATION = 100
"""In epsilons of a centre's squared norm: the least variance that monomials resolve."""


@record
class LocalMixture:
    """A Gaussian mixture in which each component has its own covariance.

    It is a pytree, and calling it on one point ``(d,)`` gives the log-density there.

    Attributes
    ----------
    centres : array of shape (l, d)
    log_weights : array of shape (l,)
        Minus infinity marks a padding component.
    whiteners : array of shape (l, d, d)
        Lower triangles ``W`` with ``WᵀW`` the inverse of the covariance.
    periods : array of shape (d,), or None
        The period of each axis, with 0 for a plain one.

    Examples
    --------
    >>> import jax.numpy as jnp, jmcm
    >>> normal = jmcm.LocalMixture(jnp.zeros((1, 1)), jnp.zeros(1), jnp.ones((1, 1, 1)))
    >>> round(float(normal(jnp.zeros(1))), 3)
    -0.919
    """

    centres: Float[AnyArray, "l d"]
    log_weights: Float[AnyArray, " l"]
    whiteners: Float[AnyArray, "l d d"]
    periods: Float[AnyArray, " d"] | None = None

    @classmethod
    def spheres(cls, centres: AnyArray, periods: AnyArray | None = None) -> "LocalMixture":
        """Return standard normals of equal weight, in NumPy."""
        count, d = centres.shape
        return cls(
            centres, np.full(count, -np.log(count)), np.tile(np.eye(d), (count, 1, 1)), periods
        )

    def __call__(self, x: Point) -> Scalar:
        return self.gaussians()(x)

    def gaussians(self) -> Gaussians:
        """Return the density as kernels take it; from NumPy arrays, it is made on the host."""
        lower = (np if isinstance(self.whiteners, np.ndarray) else jnp).tril(self.whiteners)
        return Gaussians.of(self.centres, self.log_weights, lower, self.periods)

    @property
    def scales(self) -> Float[np.ndarray, " d"]:
        """What the searches divide coordinates by: nothing, since no one scale fits."""
        return np.ones(self.centres.shape[1])

    @property
    def covariances(self) -> Float[np.ndarray, "l d d"]:
        """The covariance of each component, in NumPy."""
        roots = np.linalg.inv(np.tril(self.whiteners))
        return roots @ roots.swapaxes(1, 2)

    @property
    def bandwidth(self) -> float:
        """The geometric mean of the components' principal standard deviations, by weight."""
        log_widths = -np.log(np.diagonal(self.whiteners, axis1=1, axis2=2)).mean(axis=1)
        return float(np.exp(log_widths @ softmax(self.log_weights)))

    @property
    def widths(self) -> Float[np.ndarray, "l d"]:
        """The standard deviation of each component along each axis."""
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))

    @property
    def needs_differences(self) -> bool:
        """Whether monomials would blur a component, or cannot express it at all."""
        precision = np.sum(np.square(self.whiteners), axis=(1, 2)) / self.centres.shape[1]
        error = working_eps() * np.sum(np.square(self.centres), axis=1) * precision
        return self.periods is not None or bool(error.max() > 2 / CANCELLATION)

    def take(self, components: Any) -> "LocalMixture":
        """Return some of the components, in float64 and with their weights as they are."""
        centres, log_weights, whiteners = (
            np.asarray(leaf[components], float)
            for leaf in (self.centres, self.log_weights, self.whiteners)
        )
        return LocalMixture(centres, log_weights, whiteners, self.periods)

    def scaled(self) -> "LocalMixture":
        return self

    def as_local(self) -> "LocalMixture":
        return self

    def padded(self, length: int) -> "LocalMixture":
        """Return the same density with ``length`` components, so that more fits share a shape."""
        return LocalMixture(
            pad(self.centres, length),
            pad(self.log_weights, length, -np.inf),
            pad(self.whiteners, length),
            self.periods,
        )

    def widened(self, width: int) -> "LocalMixture":
        """Return a mixture with more axes, which has the same log-density where those are zero."""
        d, bandwidth = self.centres.shape[1], self.bandwidth
        return LocalMixture(
            widened(self.centres, width),
            self.log_weights + (width - d) * math.log(math.sqrt(2 * math.pi) * bandwidth),
            widened(self.whiteners, width, 2) + np.diag(np.arange(width) >= d) / bandwidth,
            None if self.periods is None else widened(self.periods, width),
        )

    def shifted(self, moves: Float[Array, "l d"]) -> "LocalMixture":
        """Return the mixture with each centre moved by that many of its own deviations."""
        gaps = jax.scipy.linalg.solve_triangular(self.whiteners, moves[..., None], lower=True)
        return dataclasses.replace(self, centres=self.centres + gaps[..., 0])


def joined(parts: Sequence[LocalMixture]) -> LocalMixture:
    """Return the components of all the parts, with their weights as they are."""
    centres, log_weights, whiteners = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("centres", "log_weights", "whiteners")
    )
    return LocalMixture(centres, log_weights, whiteners, parts[0].periods)
