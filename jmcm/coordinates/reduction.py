"""Principal components of wide rows, dense or sparse, or of their directions."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from scipy import sparse
from sklearn.utils.extmath import row_norms

from jmcm._types import AnyArray, Weights, record
from jmcm.device.extremes import at_least
from jmcm.device.precision import matmul, product

MOST_AXES = 128
_MOST_COVARIED = 1024  # columns; the axes of more come from a random sketch
_SPARE_AXES, _POWER_STEPS = 16, 3
_TINY = 1e-30

Matrix = Any
"""A NumPy array, or a SciPy sparse array in rows."""

Scores = Float[np.ndarray, "n p+1"]
"""The principal components of each row, and last the length of what they leave out."""


def unit_length(vectors: Any) -> Any:
    """Scale the last axis to length 1, in NumPy or JAX. Zero stays zero, and has a gradient."""
    xp = vectors.__array_namespace__()
    squares = xp.sum(vectors**2, axis=-1, keepdims=True)
    return vectors / xp.sqrt(xp.where(squares > _TINY, squares, 1))


def directions(rows: Matrix) -> tuple[Matrix, Weights]:
    """Return rows of any magnitude scaled to length 1, and the lengths that they had."""
    rows = rows.astype(float, copy=False)
    largest = abs(rows).max(axis=1)
    largest = largest.toarray().ravel() if sparse.issparse(rows) else largest
    scaled = rows * (1 / np.maximum(largest, 1e-300))[:, None]
    lengths = row_norms(scaled)
    scaled = scaled * (1 / np.maximum(lengths, _TINY))[:, None]
    return scaled.tocsr() if sparse.issparse(rows) else scaled, lengths * largest


def only(used: np.ndarray | None, rows: Matrix) -> Matrix:
    """Return the rows with zeros in the columns that are not ``used``."""
    if used is None:
        return rows
    return (rows * used[None]).tocsr() if sparse.issparse(rows) else rows * used


@record
class Reduction:
    """The map ``(x / length - mean) @ basis``. By direction, the length is each row's own."""

    by_direction: float  # one or zero; a float, so that jax.grad accepts a whole model
    length: float  # of a typical row
    mean: Float[AnyArray, " D"]
    basis: Float[AnyArray, "D p"]
    variances: Float[np.ndarray, " p"]
    used: Float[np.ndarray, " D"] | None = None  # zero for a column that is left out, if any is

    def __call__(self, row: Float[Array, " D"]) -> Float[Array, " p+1"]:
        row = row if self.used is None else row * self.used
        largest = jax.lax.stop_gradient(jnp.abs(row).max())
        direction = unit_length(row / jnp.where(largest > 0, largest, 1))
        gap = jnp.where(self.by_direction > 0, direction, row / self.length) - self.mean
        scores = matmul(gap, self.basis)
        # A row of zeros has no direction, so it is as remote as one that no axis shows.
        squares = jnp.sum(gap**2) + self.by_direction * (largest == 0)
        left_out = at_least(squares - jnp.sum(scores**2), _TINY)
        return jnp.append(scores, jnp.sqrt(left_out))

    def scaled(self, rows: Matrix) -> Matrix:
        rows = only(self.used, rows)
        return directions(rows)[0] if self.by_direction else rows.astype(float) / self.length

    def on_host(self, rows: Matrix) -> Scores:
        """Do the same in NumPy, which never makes a sparse row dense."""
        scaled, mean = self.scaled(rows), np.asarray(self.mean, float)
        scores = scaled.astype(self.basis.dtype) @ self.basis - mean @ self.basis
        own = 1 if self.by_direction else row_norms(scaled, squared=True)
        squares = own - 2 * (scaled @ mean) + mean @ mean
        left_out = np.maximum(squares - row_norms(scores, squared=True), 0)
        return np.column_stack([scores, np.sqrt(left_out)])

    def to_user(self, scores: Float[Any, "n p"]) -> Float[Any, "n D"]:
        """Map scores back, in NumPy or JAX."""
        xp, dtype = scores.__array_namespace__(), self.basis.dtype
        rows = product(scores.astype(dtype), self.basis.T) + self.mean.astype(dtype)[None]
        return xp.where(self.by_direction > 0, unit_length(rows), rows) * xp.asarray(
            self.length, dtype
        )

    def leading(self, count: int) -> "Reduction":
        basis, variances = self.basis[:, :count].copy(), self.variances[:count]
        return dataclasses.replace(self, basis=basis, variances=variances)

    def pooled_with(self, other: "Reduction", share: float) -> "Reduction":
        """Return the axes of the rows of both, of which ``other`` has that share."""
        ratio = 1.0 if self.by_direction else other.length / self.length
        gap = ratio * other.mean - self.mean
        roots = np.column_stack(
            [
                self.basis * np.sqrt((1 - share) * self.variances),
                other.basis * np.sqrt(share * other.variances) * ratio,
                gap * np.sqrt(share * (1 - share)),
            ]
        )
        basis, variances = _axes_of_factor(roots)
        mean = self.mean + share * gap
        return dataclasses.replace(self, mean=mean, basis=basis, variances=variances)

    def rescored(self, scores: Scores, old: "Reduction") -> Scores:
        """Carry scores over from ``old`` axes. What those left out stays left out."""
        gap, kept = old.mean - self.mean, scores[:, :-1]
        moved = kept @ (old.basis.T @ self.basis) + gap @ self.basis
        squares = row_norms(scores, squared=True) + 2 * kept @ (gap @ old.basis) + gap @ gap
        left_out = np.maximum(squares - row_norms(moved, squared=True), 0)
        return np.column_stack([moved, np.sqrt(left_out)])


def _leading_axes(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    variances, axes = scipy.linalg.eigh(covariances, driver="evd")
    count = np.clip(np.sum(variances > 1e-6 * variances[-1]), 1, MOST_AXES)
    return axes[:, ::-1][:, :count], np.maximum(variances[::-1][:count], _TINY)


def _axes_of_factor(roots: Float[np.ndarray, "D r"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading axes of ``roots @ roots.T``, without forming it."""
    turn, variances = _leading_axes(roots.T @ roots)
    return (roots @ (turn / np.sqrt(variances))).astype(np.float32), variances


def _sketched_factor(
    rows: Matrix, mean: np.ndarray, roots: Weights, rng: np.random.Generator
) -> Float[np.ndarray, "D r"]:
    """Subspace iteration (Halko, Martinsson and Tropp 2011), with the centring left implicit."""

    def in_columns(sketch: np.ndarray) -> np.ndarray:
        return rows.T @ (sketch * roots[:, None]) - np.outer(mean, roots @ sketch)

    sketch = rng.normal(size=(rows.shape[0], MOST_AXES + _SPARE_AXES))
    for _ in range(_POWER_STEPS):
        axes = in_columns(sketch)
        sketch = np.linalg.qr((rows @ axes - mean @ axes) * roots[:, None])[0]
    return in_columns(sketch)


def fit_reduction(
    rows: Matrix,
    weights: Weights,
    by_direction: bool,
    rng: np.random.Generator,
    used: np.ndarray | None = None,
) -> Reduction:
    """Return up to ``MOST_AXES`` principal axes of some rows."""
    rows = only(used, rows)
    shares, (scaled, lengths) = weights / weights.sum(), directions(rows)
    length = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
    scaled = scaled if by_direction else rows.astype(float) / length
    mean = scaled.T @ shares
    if sparse.issparse(rows) or rows.shape[1] > _MOST_COVARIED:
        basis, variances = _axes_of_factor(_sketched_factor(scaled, mean, np.sqrt(shares), rng))
    else:
        weighted = (scaled - mean).astype(np.float32) * np.sqrt(shares, dtype=np.float32)[:, None]
        basis, variances = _leading_axes(weighted.T @ weighted)
    return Reduction(float(by_direction), length, mean, basis.copy(), variances.astype(float), used)
