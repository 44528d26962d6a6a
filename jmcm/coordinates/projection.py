"""A frame applied on the devices, to rows in their own type."""

import functools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmcm._types import AnyArray, Point, PyTree, record
from jmcm.coordinates.frame import Frame
from jmcm.device.engine import Engine
from jmcm.device.lanes import map_lanes
from jmcm.device.plan import Plan
from jmcm.device.precision import FAR, matmul, working_dtype
from jmcm.periodic import wrapped
from jmcm.rows.source import Block, Slab, Source, fits_device


@record
class _Projection:
    """A frame whose numbers are all of a size that float32 holds."""

    origin: Float[AnyArray, "2 D"]  # its leading bits and the rest, so that no precision is lost
    slope: Float[AnyArray, " D"]
    bent: Float[AnyArray, " D"] | None
    period: Float[AnyArray, " D"] | None
    offset: Float[AnyArray, " D"]
    forward: Float[AnyArray, "D d"]

    def __call__(self, row: Array) -> Point:
        gaps = wrapped(row.astype(float) - self.origin[0] - self.origin[1], self.period)
        ratio = jnp.clip(gaps * self.slope, -FAR, FAR)
        if self.bent is not None:
            ratio = jnp.where(self.bent > 0, jnp.arcsinh(ratio), ratio)
        return jnp.clip(matmul(ratio - self.offset, self.forward), -FAR, FAR)


def project_kernel(projection: _Projection, rows: Array, plan: Plan) -> Float[Array, "n d"]:
    return map_lanes(projection, rows, plan)


def _staged(frame: Frame, slope: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Centre and scale float64 rows, which a device without x64 would round first."""
    gaps = frame.warp.centred(rows)
    with np.errstate(over="ignore"):
        gaps *= slope
    return np.clip(gaps, -FAR, FAR, out=gaps).astype(working_dtype(), copy=False)


class Projector:
    """Takes the slabs of one source to working coordinates.

    If it is ``keeping`` and the points fit on the devices, it reads the rows only once.
    """

    def __init__(self, source: Source, frame: Frame, engine: Engine, keeping: bool = False) -> None:
        self.source, self.frame, self.engine, self.keeping = source, frame, engine, keeping
        self.kept: list[Slab] = []
        warp, largest = frame.warp, np.abs(frame.forward).max(axis=1)
        factor = np.where((warp.bent > 0) | (largest == 0), 1, largest)
        slope = np.where(largest > 0, factor / warp.knee, 0)
        self.stage = functools.partial(_staged, frame, slope)
        origin, period = np.zeros((2, len(slope))), None
        if fits_device(source.rows):
            origin[0] = warp.origin.astype(working_dtype())
            origin[1], period = warp.origin - origin[0], warp.period if warp.period.any() else None
        self.projection = engine.share(
            _Projection(
                origin=origin,
                slope=slope if fits_device(source.rows) else np.ones(len(slope)),
                bent=warp.bent if warp.bent.any() else None,
                period=period,
                offset=np.where(largest > 0, frame.offset * factor, 0),
                forward=frame.forward / factor[:, None],
            )
        )

    def plan(self, cost: int) -> Plan:
        return self.engine.plan(len(self.source), self.source.n_features, cost)

    def points(self, rows: Array) -> Float[Array, "n d"]:
        plan = self.plan(self.source.n_features)
        return self.engine.run(project_kernel, self.projection, rows, plan)

    def in_frame(self, frame: Frame) -> "Projector":
        """Return a projector of the same rows; this one, with what it has kept, if it will do."""
        same = np.array_equal(frame.forward, self.frame.forward)
        return self if same else Projector(self.source, frame, self.engine, self.keeping)

    def stream(self, task: str, work: Callable[[Block], PyTree]) -> Iterator[tuple[slice, PyTree]]:
        """Yield the position of each slab, and what ``work`` makes of its points and weights."""
        return self.source.stream(task, self.engine, self.kept or self._slabs(), work)

    def first_block(self) -> Block:
        return next(iter(self.kept or self._slabs()))[1]

    def take(self, index: np.ndarray) -> Float[np.ndarray, "n d"]:
        """Bring some rows' points to the host."""
        parts: list[AnyArray] = [np.empty((0, self.frame.forward.shape[1]), working_dtype())]
        plan = self.plan(1)
        length = plan.rows * self.engine.n_devices
        for start in range(0, len(index), length):
            chosen = self.source.subset(index[start : start + length], self.engine)
            some = Source(chosen, checked=True)
            _, (rows, _), _ = next(some.blocks(self.engine, plan, self.stage))
            parts.append(self.points(rows))
        return np.concatenate(self.engine.fetch(parts))[: len(index)]

    def _slabs(self) -> Iterator[Slab]:
        values, slabs = len(self.source) * (self.frame.forward.shape[1] + 1), []
        keep = self.keeping and self.engine.can_keep(values)
        for where, (rows, weights), finite in self.source.blocks(
            self.engine, self.plan(1), self.stage
        ):
            slab = where, (self.points(rows), weights), finite
            slabs += [slab] * keep
            yield slab
        self.kept = slabs


class FewRows(Projector):
    """Projects on the host, since a program would serve only rows of this many columns.

    It rounds otherwise than a device does, so it is not for passes that sample by hash.
    """

    def _slabs(self) -> Iterator[Slab]:
        def stage(rows: np.ndarray) -> np.ndarray:
            return self.frame.to_working(rows).astype(working_dtype())

        return self.source.blocks(self.engine, self.plan(1), stage, always=True)
