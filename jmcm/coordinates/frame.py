"""The map from the user's columns to the coordinates that a model works in."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jmcm._types import AnyArray, Points, record
from jmcm.coordinates.warp import Warp
from jmcm.device.extremes import within
from jmcm.device.padding import widened
from jmcm.device.precision import FAR, matmul, product


@record
class Frame:
    """The map ``(warp(x) - offset) @ forward`` from the user's columns, and its inverse."""

    warp: Warp
    offset: Float[np.ndarray, " D"]
    forward: Float[np.ndarray, "D d"]
    backward: Float[np.ndarray, "d D"]
    log_jacobian: float  # of the linear part
    measured: Float[np.ndarray, " D"]  # one for the columns in whose units densities are given

    @classmethod
    def identity(cls, n_features: int) -> "Frame":
        zeros, ones, eye = np.zeros(n_features), np.ones(n_features), np.eye(n_features)
        return cls(Warp(zeros, ones, zeros, zeros), zeros, eye, eye, 0.0, ones)

    @property
    def periods(self) -> Float[np.ndarray, " d"] | None:
        """The period of each working axis, with zero for a plain one; None if all are plain."""
        return self.warp.period @ np.abs(self.forward) if self.warp.period.any() else None

    def to_working(self, rows: np.ndarray, limit: float = FAR) -> Points:
        """Map rows on the host, in float64."""
        with np.errstate(over="ignore"):
            points = self.warp.apply_on_host(rows) @ self.forward
        points -= self.offset @ self.forward
        return np.clip(points, -limit, limit, out=points)

    def trace_to_working(self, rows: Float[Array, "n D"]) -> Float[Array, "n d"]:
        """Map rows in JAX."""
        warped = self.warp.apply(rows)[0] - self.offset[None, :]
        return within(matmul(warped, self.forward), -FAR, FAR)

    def log_volume(self, rows: Float[AnyArray, "n D"]) -> Float[AnyArray, " n"]:
        """Return what turns a working log-density at ``rows`` into one in the user's units."""
        return (self.warp.apply(rows)[1] * self.measured[None, :]).sum(axis=1) + self.log_jacobian

    def to_user(self, points: Float[Any, "n d"]) -> Float[Any, "n D"]:
        """Map points back, in NumPy or JAX."""
        return self.warp.undo(product(points, self.backward) + self.offset[None])

    def residuals(self, rows: np.ndarray) -> Float[np.ndarray, "n D"]:
        """Return what the working coordinates leave out of each warped row."""
        gaps = self.warp.apply_on_host(rows) - self.offset
        return gaps - gaps @ self.forward @ self.backward

    def turned(self, axes: np.ndarray) -> "Frame":
        """Return the frame whose coordinates are this one's times a map that keeps volumes."""
        backward = np.linalg.solve(axes, self.backward)
        return dataclasses.replace(self, forward=self.forward @ axes, backward=backward)

    def widened(self, width: int) -> "Frame":
        """Return the frame with more axes, on which every row is zero."""
        forward, backward = widened(self.forward, width), widened(self.backward.T, width).T
        return dataclasses.replace(self, forward=forward, backward=backward)

    def divided_by(self, scales: np.ndarray) -> "Frame":
        """Return the frame whose coordinates are this one's over ``scales``."""
        return dataclasses.replace(
            self,
            forward=self.forward / scales,
            backward=self.backward * scales[:, None],
            log_jacobian=self.log_jacobian - np.log(scales).sum(),
        )
