"""The caller's rows, read one slab at a time."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jmcm._types import Weights
from jmcm.device.engine import Engine
from jmcm.device.padding import capacity, pad
from jmcm.device.plan import FEW_ROWS
from jmcm.device.precision import keeping_wide_types
from jmcm.device.programs import Effort, launch
from jmcm.progress import progress_bar
from jmcm.rows.hashing import Hashes

_HOST_SLAB_VALUES = 1 << 20
_SPARSE_WIDTH = 128  # the values that a sparse row is reckoned to hold
LARGEST = 1e300
MOST_DENSE_COLUMNS = 2048  # a sparse slab of up to that many is made dense as it is read


@dataclasses.dataclass(eq=False)
class Source:
    """Rows that may be too many to copy, their weights, and what a pass over them has left."""

    rows: Any  # in NumPy, perhaps a memory map; in JAX; or a SciPy ``csr_array``
    weights: Weights | None = None
    progress: bool = False
    names: Sequence[str] | None = None
    checked: bool = False  # whether an earlier pass found every row finite
    remoteness: Float[np.ndarray, " n"] | None = None  # if the rows are an embedding's points
    allow_missing: bool | None = None  # None where the caller has no such choice
    given: "Source | None" = None  # the rows that these were computed from, one from each
    hashes: Hashes | None = dataclasses.field(default=None, init=False)
    uploaded: list = dataclasses.field(default_factory=list, init=False)  # blocks on the devices

    def __post_init__(self) -> None:
        if sparse.issparse(self.rows):
            for entry in np.flatnonzero(~(np.abs(self.rows.data) <= np.float64(LARGEST)))[:1]:
                row = int(np.searchsorted(self.rows.indptr, entry, "right")) - 1
                self.refuse_unless_finite(self.on_host(slice(row, row + 1)), row)

    def __len__(self) -> int:
        return self.rows.shape[0]

    @property
    def on_device(self) -> bool:
        return isinstance(self.rows, jax.Array)

    @property
    def is_wide_sparse(self) -> bool:
        return sparse.issparse(self.rows) and self.n_features > MOST_DENSE_COLUMNS

    @property
    def may_have_gaps(self) -> bool:
        dense = not sparse.issparse(self.rows)
        return bool(self.allow_missing) and dense and self.rows.dtype.kind not in "biu"

    @property
    def n_features(self) -> int:
        return self.rows.shape[1]

    @property
    def eps(self) -> float:
        """The relative precision in which the rows were given."""
        dtype = self.rows.dtype
        floating = jnp.issubdtype(dtype, jnp.floating)
        return float(jnp.finfo(dtype).eps if floating else np.finfo(float).eps)

    @property
    def total_weight(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    def weights_of(self, where: slice | np.ndarray) -> Weights:
        if self.weights is not None:
            return self.weights[where]
        return np.ones(len(range(len(self))[where] if isinstance(where, slice) else where))

    def derived(self, rows: np.ndarray, remoteness: np.ndarray | None = None) -> "Source":
        """Return a source of what has been computed from each of these rows."""
        given = self if self.given is None else self.given
        return Source(rows, self.weights, self.progress, None, True, remoteness, given=given)

    def take(self, index: np.ndarray, engine: Engine) -> Float[np.ndarray, "n D"]:
        """Bring a few rows to the host."""
        if sparse.issparse(self.rows):
            rows = self.rows[index].toarray()
        elif self.on_device:
            padded = engine.share(pad(index, capacity(len(index), 1024), 0))
            with keeping_wide_types(self.rows):
                rows = engine.fetch(launch(_gather, (), Effort.LOOPS, self.rows, padded))
        elif self.rows.flags.c_contiguous:
            rows = np.asarray(self.rows).take(index, axis=0)
        else:
            rows = self.rows[index]
        return np.asarray(rows[: len(index)], float)

    def slabs(self, task: str, as_they_are: bool = False) -> Iterator[tuple[slice, Any, Weights]]:
        """Yield the position, rows and weights of each slab, on the host.

        Sparse rows are made dense, unless they are wanted ``as_they_are``.
        """
        kept_sparse = as_they_are and sparse.issparse(self.rows)
        width = _SPARSE_WIDTH if kept_sparse else self.n_features
        length = 1 << (max(_HOST_SLAB_VALUES // width, 1).bit_length() - 1)
        with progress_bar(task, len(self), self.progress) as bar:
            for start in range(0, len(self), length):
                where = slice(start, start + length)
                rows = self.rows[where] if kept_sparse else self.on_host(where)
                if not kept_sparse:  # Those were checked at the start.
                    self.refuse_unless_finite(rows, start)
                yield where, rows, self.weights_of(where)
                bar.update(rows.shape[0])

    def on_host(self, where: slice) -> np.ndarray:
        if sparse.issparse(self.rows):
            return self.rows[where].toarray()
        if isinstance(self.rows, np.ndarray):
            return np.asarray(self.rows[where])
        # Slicing on the device would compile, and JAX keeps the host's copy of a whole array.
        few = len(self) <= FEW_ROWS
        with keeping_wide_types(self.rows):
            rows = jax.device_get(self.rows)[where] if few else jax.device_get(self.rows[where])
        return rows.astype(np.float32) if rows.dtype.kind == "V" else rows

    def refuse_unless_finite(self, slab: np.ndarray, start: int) -> None:
        if self.checked or slab.dtype.kind != "f":
            return
        limit = min(LARGEST, float(np.finfo(slab.dtype).max))
        if -limit <= slab.min() and slab.max() <= limit:
            return
        bad = np.abs(slab) > limit if self.may_have_gaps else ~(np.abs(slab) <= limit)
        for row, column in np.argwhere(bad)[:1]:
            value, advice = slab[row, column], "Drop such rows, or impute their values."
            odd = "NaN" if np.isnan(value) else "infinity"
            what = f"{value:g}, too large," if np.isfinite(value) else odd
            name = "" if self.names is None else f" ({self.names[column]!r})"
            if np.isnan(value) and self.allow_missing is not None:
                dense = "make X dense and " * sparse.issparse(self.rows)
                advice = f"If it marks a missing value, {dense}set allow_missing=True."
            raise ValueError(
                f"X contains {what} at row {start + row}, column {column}{name}, counting "
                f"from 0. {advice}"
            )


def _gather(rows: Array, index: Array) -> Array:
    return rows[index]
