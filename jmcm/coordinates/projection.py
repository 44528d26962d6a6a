"""A frame applied on the devices, to rows in their own type."""

import functools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmcm._types import AnyArray, Point, PyTree, record
from jmcm.coordinates.frame import Frame
from jmcm.device.engine import Engine
from jmcm.device.lanes import map_lanes
from jmcm.device.plan import Plan
from jmcm.device.precision import FAR, matmul, working_dtype
from jmcm.periodic import wrapped
from jmcm.rows import blocks, words
from jmcm.rows.blocks import Slab
from jmcm.rows.source import Source


@record
class _Origin:
    parts: Float[AnyArray, "2 D"]  # its leading bits and the rest, so that no precision is lost
    period: Float[AnyArray, " D"] | None

    def gaps(self, row: Array) -> Float[Array, " D"]:
        rest: Array | float = 0.0
        if row.dtype in (np.int32, np.uint32):  # which have more bits than float32
            row, rest = row >> 8 << 8, (row & 0xFF).astype(float)
        return wrapped(row.astype(float) - self.parts[0] + (rest - self.parts[1]), self.period)


@record
class _WideOrigin:
    """For rows that come as words. Their gaps are scaled by powers of two, into float32's range."""

    place: words.Words
    shifts: Int[AnyArray, " D"]

    def gaps(self, row: Array) -> Float[Array, " D"]:
        pairs = zip(*(words.in_parts(each, self.shifts) for each in (row, self.place)), strict=True)
        high, middle, low = (own - origin for own, origin in pairs)
        return high + middle + low


@record
class _Projection:
    """A frame whose numbers are all of a size that float32 holds."""

    origin: _Origin | _WideOrigin
    slope: Float[AnyArray, " D"]
    bent: Float[AnyArray, " D"] | None
    offset: Float[AnyArray, " D"]
    forward: Float[AnyArray, "D d"]

    @classmethod
    def of(cls, frame: Frame, in_words: bool) -> "_Projection":
        warp, largest = frame.warp, np.abs(frame.forward).max(axis=1)
        factor = np.where((warp.bent > 0) | (largest == 0), 1, largest)
        slope = np.where(largest > 0, factor / warp.knee, 0)
        origin: _Origin | _WideOrigin
        if in_words:
            slope, shifts = np.frexp(slope)
            origin = _WideOrigin(words.as_words(warp.origin), shifts)
        else:
            leading = warp.origin.astype(working_dtype())
            parts = np.stack([leading, warp.origin - leading])
            origin = _Origin(parts, warp.period if warp.period.any() else None)
        return cls(
            origin=origin,
            slope=slope,
            bent=warp.bent if warp.bent.any() else None,
            offset=np.where(largest > 0, frame.offset * factor, 0),
            forward=frame.forward / factor[:, None],
        )

    def __call__(self, row: Array) -> Point:
        ratio = jnp.clip(self.origin.gaps(row) * self.slope, -FAR, FAR)
        if self.bent is not None:
            ratio = jnp.where(self.bent > 0, jnp.arcsinh(ratio), ratio)
        return jnp.clip(matmul(ratio - self.offset, self.forward), -FAR, FAR)


def project_kernel(projection: _Projection, rows: Array, plan: Plan) -> Float[Array, "n d"]:
    return map_lanes(projection, rows, plan)


class Projector:
    """Takes the slabs of one source to working coordinates.

    If it is ``keeping`` and the points fit on the devices, it projects the rows only once. It
    works ``on_host`` for rows too few to repay a program, and for angles that need all their bits.
    """

    def __init__(
        self,
        source: Source,
        frame: Frame,
        engine: Engine,
        keeping: bool = False,
        on_host: bool = False,
    ) -> None:
        self.source, self.frame, self.engine, self.keeping = source, frame, engine, keeping
        self.on_host = on_host or (frame.warp.period.any() and words.are_needed(source.rows))
        self.kept: list[Slab] = []

    def plan(self, cost: int) -> Plan:
        return self.engine.plan(len(self.source), self.source.n_features, cost)

    def in_frame(self, frame: Frame) -> "Projector":
        """Return a projector of the same rows; this one, with what it has kept, if it will do."""
        same = np.array_equal(frame.forward, self.frame.forward)
        return self if same else Projector(self.source, frame, self.engine, self.keeping)

    def stream(self, task: str, work: Callable[[Slab], PyTree]) -> Iterator[tuple[slice, PyTree]]:
        """Yield the position of each slab, and what ``work`` makes of its points."""
        n_bytes = len(self.source) * self.frame.forward.shape[1] * working_dtype().itemsize
        slabs = blocks.kept(
            self._slabs(), self.kept, self.keeping and self.engine.can_keep(n_bytes)
        )
        return blocks.stream(task, self.source, self.engine, slabs, work)

    @functools.cached_property
    def _projection(self) -> _Projection:
        return self.engine.share(_Projection.of(self.frame, words.are_needed(self.source.rows)))

    def _slabs(self) -> Iterator[Slab]:
        source, engine = self.source, self.engine
        if not self.on_host:
            cost = source.n_features
            return blocks.read_rows(source, engine, project_kernel, self._projection, cost)

        def stage(rows: np.ndarray) -> np.ndarray:
            return self.frame.to_working(rows).astype(working_dtype())

        return blocks.staged_rows(source, engine, self.plan(1).rows * engine.n_devices, stage)
