"""The caller's rows, read one slab at a time."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped
from scipy import sparse

from jmcm._types import AnyArray, PyTree, Weights
from jmcm.device.engine import Engine
from jmcm.device.padding import capacity, pad
from jmcm.device.plan import FEW_ROWS, Plan
from jmcm.device.programs import Effort, launch
from jmcm.progress import progress_bar

_HOST_SLAB_VALUES = 1 << 20
_SPARSE_WIDTH = 128  # the values that a sparse row is reckoned to hold
LARGEST = 1e300
MOST_DENSE_COLUMNS = 2048  # a sparse slab of up to that many is made dense as it is read
PADDING = -1.0
"""The weight that marks a row of padding."""

Block = tuple[Shaped[Array, "n D"], Float[Array, " n"]]
"""Rows on the devices, and their weights over ``Source.heaviest``."""

_Stage = Callable[[np.ndarray], np.ndarray]

Slab = tuple[slice, Block, Array | bool]
"""The position of a block, the block, and whether it is finite."""


@dataclasses.dataclass(frozen=True)
class Source:
    """Rows that may be too many to copy, and their weights."""

    rows: Any  # in NumPy, perhaps a memory map; in JAX; or a SciPy ``csr_array``
    weights: Weights | None = None
    progress: bool = False
    names: Sequence[str] | None = None
    checked: bool = False  # whether an earlier pass found every row finite
    remoteness: Float[np.ndarray, " n"] | None = None  # if the rows are an embedding's points
    allow_missing: bool | None = None  # None where the caller has no such choice

    def __post_init__(self) -> None:
        if sparse.issparse(self.rows):
            for entry in np.flatnonzero(~(np.abs(self.rows.data) <= np.float64(LARGEST)))[:1]:
                row = int(np.searchsorted(self.rows.indptr, entry, "right")) - 1
                self._refuse_unless_finite(self._on_host(slice(row, row + 1)), row)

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
    def heaviest(self) -> float:
        """Return a power of two within half of the greatest weight, so that dividing is exact."""
        return 1.0 if self.weights is None else 2.0 ** (math.frexp(self.weights.max())[1] - 1)

    @property
    def total_weight(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    def weights_of(self, where: slice | np.ndarray) -> Weights:
        if self.weights is not None:
            return self.weights[where]
        return np.ones(len(range(len(self))[where] if isinstance(where, slice) else where))

    def subset(self, index: np.ndarray, engine: Engine) -> AnyArray:
        """Return some rows where they are and in their own type. A device may add more."""
        if sparse.issparse(self.rows):
            return self.rows[index].toarray()
        if isinstance(self.rows, np.ndarray):
            return (
                np.asarray(self.rows).take(index, axis=0)
                if self.rows.flags.c_contiguous
                else self.rows[index]
            )
        padded = engine.share(pad(index, capacity(len(index), 1024), 0))
        return launch(_gather, (), Effort.LOOPS, self.rows, padded)

    def take(self, index: np.ndarray, engine: Engine) -> Float[np.ndarray, "n D"]:
        """Bring a few rows to the host."""
        rows = self.subset(index, engine)
        return np.asarray(engine.fetch(rows) if isinstance(rows, jax.Array) else rows, float)[
            : len(index)
        ]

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
                rows = self.rows[where] if kept_sparse else self._on_host(where)
                if not kept_sparse:  # Those were checked at the start.
                    self._refuse_unless_finite(rows, start)
                yield where, rows, self.weights_of(where)
                bar.update(rows.shape[0])

    def blocks(
        self, engine: Engine, plan: Plan, stage: _Stage, always: bool = False
    ) -> Iterator[Slab]:
        """Put each slab on the devices. ``stage`` prepares rows ``always``, or if they must be."""
        length, heaviest = plan.rows * engine.n_devices, self.heaviest
        whole: Array | None = None  # the weights of any full slab, if all rows weigh the same
        for start in range(0, len(self), length):
            where = slice(start, min(start + length, len(self)))
            if whole is None or self.weights is not None or where.stop - start < length:
                whole = engine.split(pad(self.weights_of(where) / heaviest, length, PADDING))
            rows, finite = self._on_device(where, length, engine, stage, always)
            yield where, (rows, whole), finite

    def stream(
        self, task: str, engine: Engine, slabs: Iterable[Slab], work: Callable[[Block], PyTree]
    ) -> Iterator[tuple[slice, PyTree]]:
        """Yield the position of each slab, and what ``work`` makes of it.

        A vector has a value for each row, and loses its padding. One slab is always in flight.
        """
        pending = []
        with progress_bar(task, len(self), self.progress) as bar:
            for where, block, finite in slabs:
                pending.append((where, finite, work(block)))
                while len(pending) > (where.stop < len(self)):
                    done, *results = pending.pop(0)
                    finite, result = engine.fetch(results)
                    if not finite:
                        self._refuse_unless_finite(self._on_host(done), done.start)
                    yield done, _unpadded(result, done.stop - done.start)
                    bar.update(done.stop - done.start)

    def _on_host(self, where: slice) -> np.ndarray:
        if sparse.issparse(self.rows):
            return self.rows[where].toarray()
        if isinstance(self.rows, np.ndarray):
            return np.asarray(self.rows[where])
        # Slicing on the device would compile, and JAX keeps the host's copy of a whole array.
        few = len(self) <= FEW_ROWS
        rows = jax.device_get(self.rows)[where] if few else jax.device_get(self.rows[where])
        return rows.astype(np.float32) if rows.dtype.kind == "V" else rows

    def _on_device(
        self, where: slice, length: int, engine: Engine, stage: _Stage, always: bool
    ) -> tuple[Array, Array | bool]:
        """Return a padded slab on the devices, and whether it is finite."""
        rows: AnyArray
        if self.on_device and not always:
            rows = engine.slab(self.rows, where.start, length)
        elif fits_device(self.rows) and not always:
            rows = pad(self._on_host(where), length)
        else:
            slab = self._on_host(where)
            self._refuse_unless_finite(slab, where.start)
            return engine.put(pad(stage(slab), length), split=True), True
        placed = engine.put(rows, split=True)
        if not self.on_device:
            self._refuse_unless_finite(np.asarray(rows), where.start)
            return placed, True
        return placed, self.checked or launch(_all_finite, (), Effort.LOOPS, placed)

    def _refuse_unless_finite(self, slab: np.ndarray, start: int) -> None:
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


def _unpadded(results: PyTree, n_rows: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[:n_rows] if leaf.ndim == 1 else leaf, results)


def fits_device(rows: AnyArray) -> bool:
    """Return whether float32 holds every value of this type exactly, or JAX already has them."""
    narrow = rows.dtype.isnative and np.can_cast(rows.dtype, np.float32)
    return isinstance(rows, jax.Array) or narrow


def _gather(rows: Array, index: Array) -> Array:
    return rows[index]


def _all_finite(rows: Array) -> Array:
    return jnp.isfinite(rows).all()
