"""Collectives between the processes of a ``jax.distributed`` context."""

import contextlib
import dataclasses
import io
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jmcm.device.padding import pad, row_capacity

_Tree = TypeVar("_Tree")
_FAILED = -1


class OtherHostError(ValueError):
    """Another host has stopped, with an error of its own."""


def _identity(array: jax.Array) -> jax.Array:
    return array


def _all_gather(array: np.ndarray | np.generic) -> np.ndarray:
    """Stack one array from each host, through the first device of each."""
    firsts = [jax.local_devices(host)[0] for host in range(jax.process_count())]
    mesh = Mesh(np.array(firsts), ("hosts",), axis_types=(AxisType.Auto,))
    with jax.set_mesh(mesh):
        split, whole = (NamedSharding(mesh, PartitionSpec(*axis)) for axis in (["hosts"], []))
        joined = jax.make_array_from_process_local_data(split, np.asarray(array)[None])
        return jax.device_get(jax.jit(_identity, out_shardings=whole)(joined).addressable_data(0))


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
        lengths = _all_gather(np.int32(len(payload)))
        if (lengths == _FAILED).any():
            raise OtherHostError(
                "The input was refused, or the fit failed, on hosts "
                f"{np.flatnonzero(lengths == _FAILED).tolist()}. Their errors say why."
            )
        payloads = _all_gather(pad(payload, row_capacity(int(lengths.max())), 0))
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
        return jax.tree.unflatten(
            structure, [leaf[()] for leaf in self.gather(*map(np.asarray, leaves))[0]]
        )

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """Make an error on one host an error on all, where the others would wait for ever."""
        try:
            yield
        except OtherHostError:
            raise
        except Exception:
            if not self.alone:  # Every exchange starts with a length, so the next one hears this.
                _all_gather(np.int32(_FAILED))
            raise
        self.gather()
