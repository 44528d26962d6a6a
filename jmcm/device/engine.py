"""Where kernels run, and every transfer to and from there."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jmcm._types import Points, PyTree
from jmcm.device.lanes import value_kernel
from jmcm.device.padding import pad
from jmcm.device.plan import Plan, bytes_kept, plan_work
from jmcm.device.precision import keeping_wide_types, usual_promotion, working_dtype
from jmcm.device.process import one_blas_thread, refuse_if_forked
from jmcm.device.programs import launch

_AXIS = "rows"
_FEW_POINTS = 256
_MOST_NUMBERS = 128
_UNREPORTED_MEMORY = 8 << 30
_UNDER_TRANSFORMATION = (
    "This runs a search from the host, so it cannot be called under jit, vmap or grad. Call it "
    "outside, and use its result inside: MCM.model_, track_critical_points and merge_losses all "
    "work there. So does jmcm.fit_model."
)

Kernel = Callable[[PyTree, PyTree, Plan], PyTree]
"""A pure function of what all rows share, and of one device's block of rows."""


def device_memory(device: Any) -> int | None:
    """Return an accelerator's bytes, or None for a CPU."""
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", _UNREPORTED_MEMORY)


def refuse_tracers(tree: PyTree) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise TypeError(_UNDER_TRANSFORMATION)


def _devices_for(rows: Any) -> list[Any]:
    """Follow JAX's own order: an array's devices, then the caller's mesh or default device."""
    local = jax.local_devices()
    if isinstance(rows, jax.Array) and (rows.committed or rows.devices() != {local[0]}):
        return sorted(rows.sharding.addressable_devices, key=lambda device: device.id)
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None:
        return local
    return jax.local_devices(backend=default) if isinstance(default, str) else [default]


@dataclasses.dataclass(frozen=True)
class Engine:
    """A mesh of this process's devices, with rows split over its one axis."""

    mesh: Mesh
    memory: int | None  # of one device

    @classmethod
    def local(cls, n_devices: int | None = None, rows: Any = None) -> "Engine":
        """Build an engine on the first ``n_devices`` of those that ``rows`` would run on."""
        refuse_if_forked()
        refuse_tracers(rows if isinstance(rows, jax.Array) else None)
        devices = _devices_for(rows)
        if n_devices is not None and n_devices > len(devices):
            devices = list(dict.fromkeys([*devices, *jax.local_devices()]))
            if n_devices > len(devices):
                raise ValueError(f"n_devices is {n_devices}, but this process has {len(devices)}.")
        mesh = Mesh(np.array(devices[:n_devices]), (_AXIS,), axis_types=(AxisType.Auto,))
        return cls(mesh, device_memory(devices[0]))

    @property
    def n_devices(self) -> int:
        return self.mesh.size

    @contextlib.contextmanager
    def working(self) -> Iterator["Engine"]:
        """Put this mesh in place of any that the caller has set, and hold BLAS to one thread."""
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(jax.set_mesh(self.mesh))
            except ValueError as error:  # JAX allows it only outside every transformation
                raise TypeError(_UNDER_TRANSFORMATION) from error
            stack.enter_context(one_blas_thread())
            stack.enter_context(usual_promotion())
            yield self

    def plan(self, n_rows: int, width: int, cost: int, searching: bool = False) -> Plan:
        return plan_work(self.memory, -(-n_rows // self.n_devices), width, cost, searching)

    def can_keep(self, n_bytes: int) -> bool:
        return n_bytes <= bytes_kept(self.memory) * self.n_devices

    def share(self, tree: PyTree) -> PyTree:
        """Copy arrays to every device, in the working precision."""
        leaves, structure = jax.tree.flatten(tree)
        numbers = [type(leaf) in (bool, int, float) for leaf in leaves]
        pairs = list(zip(numbers, leaves, strict=True))
        arrays = iter(self.put([_to_working(leaf) for n, leaf in pairs if not n], split=False))
        placed = [
            _shared_number(self, leaf, working_dtype()) if number else next(arrays)
            for number, leaf in pairs
        ]
        return jax.tree.unflatten(structure, placed)

    def split(self, tree: PyTree) -> PyTree:
        """Spread the first axis of arrays over the devices, in the working precision."""
        return self.put(jax.tree.map(_to_working, tree), split=True)

    def deal(self, tree: PyTree) -> PyTree:
        """Split arrays by dealing their rows out in turn, so that padding at the end is shared."""
        return self.split(jax.tree.map(lambda a: _transposed(a, len(a) // self.n_devices), tree))

    def adopt(self, rows: jax.Array) -> jax.Array:
        """Return the caller's array as one of this mesh. On one device, nothing is copied."""
        if isinstance(old := rows.sharding, NamedSharding) and old.mesh.explicit_axes:
            # jax 0.7 would look for the names of explicit axes in the new mesh.
            names = old.mesh.axis_names
            mesh = Mesh(old.mesh.devices, names, axis_types=(AxisType.Auto,) * len(names))
            parts = [shard.data for shard in rows.addressable_shards]
            sharding = NamedSharding(mesh, old.spec)
            rows = jax.make_array_from_single_device_arrays(rows.shape, sharding, parts)
        with keeping_wide_types(rows):
            return self.put(rows, split=len(rows) % self.n_devices == 0)

    def put(self, tree: PyTree, split: bool) -> PyTree:
        spec = PartitionSpec(_AXIS) if split else PartitionSpec()
        return jax.device_put(tree, NamedSharding(self.mesh, spec))

    def fetch(self, tree: PyTree) -> PyTree:
        """Wait for arrays and bring them to the host."""
        return jax.device_get(tree)

    def run(self, kernel: Kernel, shared: PyTree, block: PyTree, plan: Plan) -> PyTree:
        """Start a kernel on each device's part of a block. Its results join on their first axis."""
        return launch(on_devices, (kernel, self.mesh, plan), plan.effort, shared, block)

    def map_rows(
        self,
        kernel: Kernel,
        shared: PyTree,
        rows: Points,
        cost: int,
        searching: bool = False,
        width: int = 0,
        most: int = 0,
        like: int = 0,
    ) -> PyTree:
        """Run ``kernel(shared, (block, live), plan)`` over rows, and join the results on the host.

        ``live`` is false for padding, and ``width`` counts a row's results if they are many. No
        block is longer than ``most``, and blocks are planned as for ``like`` rows if that is given.
        Every block is dispatched before any is awaited.
        """
        # A search's result may hold a matrix for each row.
        width = max(rows.shape[1] ** (1 + searching), width)
        plan = self.plan(like or len(rows), width, cost, searching)
        plan = plan.within(most or plan.rows)
        length, results = plan.rows * self.n_devices, []
        for start in range(0, len(rows), length):
            part = rows[start : start + length]
            dealt = self.deal((pad(part, length), np.arange(length) < len(part)))
            results.append(self.run(kernel, shared, dealt, plan))

        def joined(*parts: np.ndarray) -> np.ndarray:
            whole = [_transposed(part, self.n_devices) for part in parts]
            return (whole[0] if len(whole) == 1 else np.concatenate(whole))[: len(rows)].copy()

        return jax.tree.map(joined, *self.fetch(results))

    def values(self, function: PyTree, points: Points, cost: int) -> np.ndarray:
        """Apply a callable pytree to points. A CPU would pay for the padding of a few."""
        most = _FEW_POINTS if self.memory is None and len(points) <= 4 * _FEW_POINTS else 0
        return self.map_rows(value_kernel, function, points, cost, most=most).astype(float)


@functools.lru_cache(_MOST_NUMBERS, typed=True)
def _shared_number(engine: Engine, number: float, _precision: np.dtype) -> jax.Array:
    """A fit sends the same few options again and again, and each costs as much as an array."""
    return engine.put(_to_working(number), split=False)


def _transposed(block: np.ndarray, n_groups: int) -> np.ndarray:
    """Interleave the ``n_groups`` equal runs of a block's rows."""
    return block.reshape(n_groups, -1, *block.shape[1:]).swapaxes(0, 1).reshape(block.shape)


def _to_working(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    leaf = np.asarray(leaf)
    if leaf.dtype.kind == "f":
        return leaf.astype(working_dtype(), copy=False)
    return leaf.astype(np.int32, copy=False) if leaf.dtype.kind == "i" else leaf


def on_devices(
    kernel: Kernel, mesh: Mesh | None, plan: Plan, shared: PyTree, block: PyTree
) -> PyTree:
    """Run a kernel on each device's part of a block, inside a program."""
    if mesh is None or mesh.size == 1:
        return kernel(shared, block, plan)
    rows = PartitionSpec(_AXIS)
    return jax.shard_map(
        lambda shared, block: kernel(shared, block, plan),
        mesh=mesh,
        in_specs=(PartitionSpec(), rows),
        out_specs=rows,
        check_vma=False,
    )(shared, block)
