"""Where kernels run, in what blocks, and every transfer to and from there."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from jmcm._types import PyTree
from jmcm.device.padding import pad
from jmcm.device.precision import working_dtype

_AXIS = "rows"
_SMALL_BLOCK = 4096
_LARGEST_BLOCK = 1 << 20
# Room for sixteen float32 temporaries of 1,024 components.
_BYTES_PER_ROW = 16 * 4 * 1024

Kernel = Callable[[PyTree, PyTree], PyTree]
"""A pure function of what all rows share, and of one block of rows."""


def largest_block(memory_bytes: int | None) -> int:
    """Return the rows per block that a device with this much memory can work on."""
    if memory_bytes is None:  # A CPU: its cache matters more than its memory.
        return _SMALL_BLOCK
    rows = min(max(memory_bytes // _BYTES_PER_ROW, _SMALL_BLOCK), _LARGEST_BLOCK)
    return 1 << (rows.bit_length() - 1)


_thread_pools = functools.cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager:
    """Hold BLAS to one thread: its matrices here are small, and its idle threads slow XLA's."""
    return _thread_pools().limit(limits=1, user_api="blas")


@dataclasses.dataclass(frozen=True)
class Engine:
    """A mesh of this process's devices, with rows split over its one axis."""

    mesh: Mesh
    rows_per_device: int

    @classmethod
    def local(cls, n_devices: int | None = None) -> "Engine":
        """Build an engine on this process's first devices; by default, on all of them."""
        devices = jax.local_devices()[:n_devices]
        if n_devices is not None and n_devices > len(devices):
            raise ValueError(f"n_devices is {n_devices}, but this process has {len(devices)}.")
        memory = (devices[0].memory_stats() or {}).get("bytes_limit")
        return cls(Mesh(np.array(devices), (_AXIS,)), largest_block(memory))

    @property
    def n_devices(self) -> int:
        return self.mesh.size

    def share(self, tree: PyTree) -> PyTree:
        """Copy arrays to every device."""
        return self._put(tree, PartitionSpec())

    def split(self, tree: PyTree) -> PyTree:
        """Spread the first axis of arrays over the devices."""
        return self._put(tree, PartitionSpec(_AXIS))

    def fetch(self, tree: PyTree) -> PyTree:
        """Wait for arrays and bring them to the host."""
        return jax.device_get(tree)

    def blocks(self, rows: np.ndarray, fill: float | None = None) -> Iterator[np.ndarray]:
        """Cut rows into blocks of one of two lengths, padding the last."""
        many = len(rows) >= self.rows_per_device * self.n_devices
        length = (self.rows_per_device if many else _SMALL_BLOCK) * self.n_devices
        for start in range(0, len(rows), length):
            yield pad(rows[start : start + length], length, fill)

    def map_rows(self, kernel: Kernel, shared: PyTree, rows: np.ndarray) -> PyTree:
        """Run ``kernel(shared, (block, live))`` over all rows, and join the results on the host.

        ``live`` is false for padding. Every block is dispatched before any is awaited.
        """
        # Dealing rows out in turn gives each device its share of a short block.
        results = []
        for block, live in zip(
            self.blocks(rows), self.blocks(np.ones(len(rows), bool), fill=False), strict=True
        ):
            dealt = self.split((self._deal(block), self._deal(live)))
            results.append(_run_block(kernel, self.mesh, shared, dealt))
        return jax.tree.map(
            lambda *parts: np.concatenate([self._collect(part) for part in parts])[: len(rows)],
            *self.fetch(results),
        )

    def _deal(self, block: np.ndarray) -> np.ndarray:
        return (
            block.reshape(-1, self.n_devices, *block.shape[1:]).swapaxes(0, 1).reshape(block.shape)
        )

    def _collect(self, block: np.ndarray) -> np.ndarray:
        return (
            block.reshape(self.n_devices, -1, *block.shape[1:]).swapaxes(0, 1).reshape(block.shape)
        )

    def _put(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        return jax.device_put(jax.tree.map(_to_working, tree), NamedSharding(self.mesh, spec))


def _to_working(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    leaf = np.asarray(leaf)
    if leaf.dtype.kind == "f":
        return leaf.astype(working_dtype(), copy=False)
    return leaf.astype(np.int32, copy=False) if leaf.dtype.kind == "i" else leaf


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_block(kernel: Kernel, mesh: Mesh, shared: PyTree, block: PyTree) -> PyTree:
    if mesh.size == 1:
        return kernel(shared, block)
    rows = PartitionSpec(_AXIS)
    return jax.shard_map(
        kernel, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False
    )(shared, block)
