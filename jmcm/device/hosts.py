"""Collectives between the processes of a ``jax.distributed`` job."""

import contextlib
import dataclasses
import io
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jmcm.device.padding import pad, row_capacity

_Tree = TypeVar("_Tree")


@dataclasses.dataclass(frozen=True)
class Hosts:
    """The processes that fit one model together; unless ``joint``, this process alone."""

    joint: bool = False

    @property
    def alone(self) -> bool:
        return not self.joint or jax.process_count() == 1

    def gather(self, *arrays: np.ndarray) -> list[list[np.ndarray]]:
        """Return every host's ``arrays``, in the order of the hosts. Shapes may differ."""
        if self.alone:
            return [list(arrays)]
        # As bytes, so that float64 survives a JAX without x64.
        buffer = io.BytesIO()
        for array in arrays:
            np.save(buffer, array, allow_pickle=False)
        payload = np.frombuffer(buffer.getvalue(), np.uint8)
        longest = int(multihost_utils.process_allgather(np.int32(len(payload))).max())
        payloads = multihost_utils.process_allgather(pad(payload, row_capacity(longest), 0))
        streams = [io.BytesIO(payload.tobytes()) for payload in payloads]
        return [[np.load(stream) for _ in arrays] for stream in streams]

    def concatenate(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """Join each array's first axis over the hosts."""
        return [np.concatenate(parts) for parts in zip(*self.gather(*arrays), strict=True)]

    def add(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """Sum each array over the hosts, in one order everywhere."""
        return [np.sum(parts, axis=0) for parts in zip(*self.gather(*arrays), strict=True)]

    def agree(self, tree: _Tree) -> _Tree:
        """Return the first host's copy of a pytree of NumPy arrays."""
        if self.alone:
            return tree
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, [leaf[()] for leaf in self.gather(*leaves)[0]])

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """Make an error on one host an error on all, where the others would wait for ever."""
        try:
            yield
        except Exception:
            self.gather(np.array([True]))
            raise
        (failed,) = self.concatenate(np.array([False]))
        if failed.any():
            raise ValueError(f"The input was refused on hosts {np.flatnonzero(failed).tolist()}.")
