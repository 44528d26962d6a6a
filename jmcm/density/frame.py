"""The coordinates that a model works in: centred, scaled, and reduced if there are many."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jmcm._types import Leaf, record
from jmcm.density.sample import Sample
from jmcm.density.warp import Warp, choose_warp
from jmcm.device.precision import FAR, matmul, working_dtype
from jmcm.exceptions import ClusteringWarning

MOST_DIMENSIONS = 32
_MOST_UNREDUCED = 10
_MOST_AUTO_DIMENSIONS = 16
_TAIL = 0.01
_MOST_COMPARED = 2048


@record
class Frame:
    """The map ``(warp(x) - offset) @ forward`` from the user's columns, and its inverse."""

    warp: Warp
    offset: Leaf  # (D,)
    forward: Leaf  # (D, d)
    backward: Leaf  # (d, D)
    log_jacobian: Leaf  # of the linear part
    measured: Leaf  # (D,) one for the columns in whose units densities are given

    def to_working(self, rows: np.ndarray, limit: float = FAR) -> np.ndarray:
        """Map rows on the host, in float64."""
        with np.errstate(over="ignore"):
            points = self.warp.apply_on_host(rows) @ self.forward
        points -= self.offset @ self.forward
        return np.clip(points, -limit, limit, out=points)

    def trace_to_working(self, rows: jax.Array) -> jax.Array:
        """Map rows of shape ``(n, D)`` in JAX."""
        warped = self.warp.apply(rows)[0] - self.offset[None, :]
        return jnp.clip(matmul(warped, self.forward), -FAR, FAR)

    def log_volume(self, rows: Leaf) -> Leaf:
        """Return what turns a working log-density at ``rows`` into one in the user's units."""
        return (self.warp.apply(rows)[1] * self.measured[None, :]).sum(axis=1) + self.log_jacobian

    def to_user(self, points: np.ndarray) -> np.ndarray:
        return self.warp.undo(points @ self.backward + self.offset)

    def turned(self, axes: np.ndarray) -> "Frame":
        """Return the frame whose coordinates are this one's times a map that keeps volumes."""
        backward = np.linalg.solve(axes, self.backward)
        return dataclasses.replace(self, forward=self.forward @ axes, backward=backward)

    def divided_by(self, scales: np.ndarray) -> "Frame":
        """Return the frame whose coordinates are this one's over ``scales``."""
        return dataclasses.replace(
            self,
            forward=self.forward / scales,
            backward=self.backward * scales[:, None],
            log_jacobian=self.log_jacobian - np.log(scales).sum(),
        )


def _rounding_steps(rows: np.ndarray) -> np.ndarray:
    """Return the typical gap between a column's distinct values."""
    gaps = np.diff(np.sort(rows, axis=0), axis=0, prepend=rows.min(axis=0, keepdims=True))
    gaps.sort(axis=0)
    # The lower median, so that with three values an outlier does not set the step.
    middle = len(gaps) - 1 - np.count_nonzero(gaps, axis=0) // 2
    return gaps[middle, np.arange(rows.shape[1])]


def _standardise(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each column's mean and spread, and the standardised rows, with tails pulled in."""
    low, high = np.quantile(
        rows, [_TAIL, 1 - _TAIL], axis=0, weights=weights, method="inverted_cdf"
    )
    tame = np.where(high > low, np.clip(rows, low, high), rows)
    mean = np.average(tame, axis=0, weights=weights)
    extent = np.ptp(tame, axis=0)
    extent[extent == 0] = 1
    tame = (tame - mean) / extent  # so that squares neither overflow nor vanish
    spread = np.sqrt(np.average(tame**2, axis=0, weights=weights))
    spread[spread == 0] = 1
    return mean, spread * extent, tame / spread


def _principal_axes(weighted: np.ndarray, count: int | str | None) -> np.ndarray:
    n_rows, n_columns = weighted.shape
    if n_columns > n_rows:  # A matrix of columns × columns might not fit in memory.
        vectors, roots, _ = scipy.linalg.svd(weighted.T, full_matrices=False)
        eigenvalues = roots**2
    else:
        eigenvalues, vectors = scipy.linalg.eigh(weighted.T @ weighted)
        eigenvalues, vectors = eigenvalues[::-1], vectors[:, ::-1]
    if not isinstance(count, int):
        # Keep those above the largest that noise alone would give (Marchenko and Pastur).
        noise_edge = (1 + np.sqrt(n_columns / n_rows)) ** 2
        count = int(np.clip(np.sum(eigenvalues > noise_edge), 2, _MOST_AUTO_DIMENSIONS))
    axes = vectors[:, : min(count, np.sum(eigenvalues > 1e-10 * eigenvalues[0]))]
    # An eigenvector's sign is arbitrary; fix it so that results repeat.
    return axes * np.sign(np.arange(1.0, len(axes) + 1) @ axes + 1e-9)


def choose_frame(
    sample: Sample, n_dimensions: int | str | None, unskew: bool, input_eps: float
) -> Frame:
    """Standardise the columns, drop those that carry nothing, and reduce to ``n_dimensions``."""
    n_columns = sample.rows.shape[1]
    varies = np.ptp(sample.rows, axis=0) > 8 * input_eps * np.abs(sample.rows).max(axis=0)
    # Principal components rest on second moments, so for them a column is judged as one group.
    many = varies.sum() > _MOST_UNREDUCED
    warp = choose_warp(sample.rows, sample.weights, unskew, n_groups=1 if many else 4)
    offset, spread, standard = _standardise(warp.apply_on_host(sample.rows), sample.weights)
    measured = np.zeros(n_columns)
    if not varies.any():
        nothing = np.zeros((n_columns, 1))
        return Frame(warp, offset, nothing, nothing.T, np.float64(0), measured)

    columns = np.flatnonzero(varies)
    _warn_if_blurred(sample.rows, standard, columns)
    weighted = standard[:, columns] * np.sqrt(sample.weights / sample.weights.sum())[:, None]
    original = _originals(weighted)
    kept = np.unique(original)
    if len(kept) > _MOST_UNREDUCED if n_dimensions == "auto" else n_dimensions is not None:
        # Principal components have no units, so a reduced density stays in theirs.
        axes = _principal_axes(weighted[:, kept], n_dimensions)
    elif len(kept) > MOST_DIMENSIONS:
        raise ValueError(
            f"A density in {len(kept)} dimensions is past the limit of {MOST_DIMENSIONS}. "
            f'Set n_dimensions to "auto" or to at most {MOST_DIMENSIONS}.'
        )
    else:
        axes, measured[columns[kept]] = np.eye(len(kept)), 1

    forward, backward = np.zeros((n_columns, axes.shape[1])), np.zeros((axes.shape[1], n_columns))
    forward[columns[kept]] = axes / spread[columns[kept], None]
    signs = np.sign(np.sum(weighted[:, original] * weighted, axis=0))
    backward[:, columns] = axes[np.searchsorted(kept, original)].T * signs * spread[columns]
    return Frame(warp, offset, forward, backward, -np.log(spread) @ measured, measured)


def _warn_if_blurred(rows: np.ndarray, standard: np.ndarray, columns: np.ndarray) -> None:
    """Warn of a column that is left with only a few values at the working precision."""
    some = slice(None, None, len(rows) // 1000 + 1)
    left = _count_distinct(standard[some, columns].astype(working_dtype()))
    for column in columns[(left < 16) & (4 * left < _count_distinct(rows[some, columns]))]:
        warnings.warn(
            f"Column {column} spans too many orders of magnitude for {working_dtype()}, so "
            "only its largest gaps are seen. If it holds codes for missing values, remove "
            "them; otherwise transform it, or enable jax_enable_x64.",
            ClusteringWarning,
            stacklevel=2,
        )


def _count_distinct(rows: np.ndarray) -> np.ndarray:
    return 1 + np.count_nonzero(np.diff(np.sort(rows, axis=0), axis=0), axis=0)


def _originals(weighted: np.ndarray) -> np.ndarray:
    """Return, for each unit column, the first one that it copies up to sign; often itself."""
    if weighted.shape[1] > _MOST_COMPARED:  # Too many pairs, and a copy hardly sways so many.
        return np.arange(weighted.shape[1])
    original = np.argmax(np.abs(weighted.T @ weighted) > 1 - 1e-9, axis=0)
    return original[original]


def rounding_variance(sample: Sample, frame: Frame) -> np.ndarray:
    """Return the variance that rounding of the columns hides, along each working axis.

    Counting it stops a column with few distinct values from driving its scale to zero.
    """
    steps = _rounding_steps(frame.warp.apply_on_host(sample.rows))
    variance = np.sum((steps[:, None] * frame.forward) ** 2, axis=0) / 12
    return np.where(frame.forward.any(axis=0), variance, 1.0)
