"""What the columns that a row has say about its point, before any mixture is asked.

Points are taken to be standard normal, and what they leave out of each column to be independent
noise. The missing values are then Gaussian, and move the point along a few directions at most.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from jmcm._types import Points
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.reduction import Reduction
from jmcm.coordinates.remoteness import Remoteness

_SLIGHT = 0.03  # the noise, over its spread, of a column that the points show whole
_DEVIATIONS_OF_A_SLOPE = 2 * ndtri(0.99)


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """Standard normal ``e`` gives the missing values ``centres + lifts @ e``.

    The point is then ``points + (e @ axes) @ directions``.
    """

    centres: Float[np.ndarray, "n m"]
    lifts: Float[np.ndarray, "n m m"]  # upper triangles
    axes: Float[np.ndarray, "n m r"]
    points: Points
    directions: Float[np.ndarray, "n r d"]

    @property
    def log_volumes(self) -> Float[np.ndarray, " n"]:
        return np.log(np.diagonal(self.lifts, axis1=1, axis2=2)).sum(axis=1)

    def values(self, steps: np.ndarray, noise: np.ndarray) -> Float[np.ndarray, "n m"]:
        """Return the values that take these steps, with ``noise`` in what moves no point."""
        change = steps - np.einsum("nm,nmr->nr", noise, self.axes)
        whole = noise + np.einsum("nmr,nr->nm", self.axes, change)
        return self.centres + np.einsum("nij,nj->ni", self.lifts, whole)


@dataclasses.dataclass(frozen=True)
class Factors:
    """The maps between centred columns and points, with each column in a unit near its spread."""

    units: Float[np.ndarray, " D"]
    forward: Float[np.ndarray, "D d"]
    backward: Float[np.ndarray, "d D"]
    precisions: Float[np.ndarray, " D"]  # of the noise

    @classmethod
    def _of(cls, forward: np.ndarray, backward: np.ndarray, slopes: np.ndarray) -> "Factors":
        units = np.abs(backward).max(axis=0)
        constant, units = units == 0, np.where(units > 0, units, 1)
        precisions = np.where(slopes > 0, slopes * units, 1 / _SLIGHT) ** 2
        precisions[constant] = 2 * math.pi  # so that it integrates to one, and counts for nothing
        return cls(units, forward * units[:, None], backward / units, precisions)

    @classmethod
    def of_frame(cls, frame: Frame, remoteness: Remoteness | None) -> "Factors":
        slopes = None if remoteness is None else remoteness.slopes
        slopes = np.zeros(len(frame.offset)) if slopes is None else slopes
        return cls._of(frame.forward, frame.backward, _DEVIATIONS_OF_A_SLOPE * slopes)

    @classmethod
    def of_reduction(cls, reduction: Reduction) -> "Factors":
        """What the axes leave out varies less than the last of them."""
        basis, roots = np.asarray(reduction.basis, float), np.sqrt(reduction.variances)
        return cls._of(basis / roots, (basis * roots).T, np.full(len(basis), 1 / roots.min()))

    def given(self, centred: np.ndarray, missing: Int[np.ndarray, "n m"]) -> Unknowns:
        """Condition on rows that are zero in their ``missing`` columns, equally many in each."""
        rows = np.clip(centred / self.units, -1e12, 1e12)
        points, weighted = rows @ self.forward, (self.backward * self.precisions).T
        pulls = (rows - points @ self.backward) * self.precisions
        forward, count = self.forward[missing], missing.shape[1]
        slopes = np.take_along_axis(pulls, missing, axis=1) + np.einsum(
            "nmd,nd->nm", forward, points - pulls @ self.backward.T
        )
        inner = self.backward @ weighted + np.eye(points.shape[1])
        half = (forward @ inner / 2 - weighted[missing]) @ forward.swapaxes(1, 2)
        curvature = half + half.swapaxes(1, 2) + self.precisions[missing][..., None] * np.eye(count)
        roots = np.tril(np.linalg.inv(np.linalg.cholesky(curvature)))
        centres = -np.einsum("nji,nj->ni", roots, np.einsum("nij,nj->ni", roots, slopes))
        axes, directions = np.linalg.qr(roots @ forward)
        units = self.units[missing]
        return Unknowns(
            centres * units,
            roots.swapaxes(1, 2) * units[..., None],
            axes,
            points + np.einsum("nm,nmd->nd", centres, forward),
            directions,
        )
