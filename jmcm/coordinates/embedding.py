"""The first map of embeddings and of wide sparse rows, which takes them to a few columns."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmcm._types import Point, PyTree, Scalar, record
from jmcm.coordinates.climb import Climb
from jmcm.coordinates.reduction import Reduction, Scores
from jmcm.device.engine import Engine
from jmcm.device.lanes import map_lanes
from jmcm.device.plan import Plan
from jmcm.device.precision import FAR, working_dtype
from jmcm.rows import blocks, words
from jmcm.rows.source import Source


def _placed(climb: Climb | None, scores: Float[Array, " p+1"]) -> tuple[Point, Scalar]:
    return (scores[:-1], scores[-1]) if climb is None else climb(scores)


@record
class Embedding:
    """Principal components, and a climb if the rows have groups to climb to."""

    reduction: Reduction
    climb: Climb | None

    def __call__(self, row: Float[Array, " D"]) -> tuple[Point, Scalar]:
        """Return a row's point, and its remoteness: how far it is from what the point can show."""
        return _placed(self.climb, self.reduction(row))

    def to_user(self, points: Float[Any, "n d"]) -> Float[Any, "n D"]:
        return self.reduction.to_user(points if self.climb is None else self.climb.undo(points))

    def apply(self, source: Source, engine: Engine) -> Source:
        """Return the points of all the rows, as the source of the later stages."""
        if source.is_wide_sparse:
            return self.of_scores(scores_of(source, self.reduction), engine)
        return self._points(source, self.reduction, engine)

    def of_scores(self, scores: Source, engine: Engine) -> Source:
        """The same for rows that are reduced already."""
        return self._points(scores, None, engine)

    def _points(self, rows: Source, reduction: Reduction | None, engine: Engine) -> Source:
        climb = self.climb
        d = self.reduction.basis.shape[1] if climb is None else len(climb.centre)
        found = np.empty((len(rows), d), working_dtype()), np.empty(len(rows), np.float32)
        cost = max(rows.n_features, 0 if climb is None else climb.anchors.cost(engine))
        slabs = blocks.read_rows(rows, engine, embed_kernel, engine.share((reduction, climb)), cost)
        for where, parts in blocks.stream("embedding", rows, engine, slabs, lambda s: s.values):
            found[0][where], found[1][where] = blocks.fetch_rows(engine, where, parts)
        return rows.derived(*found)


def _narrowed(reduction: Reduction | None, row: words.Words) -> Float[Array, " D"]:
    """Bring a wide row into the range of float32, which its direction always is in."""
    shift = jnp.int32(0)
    if reduction is not None:
        row = row if reduction.used is None else row * (reduction.used > 0)[:, None]
        shift = jnp.where(reduction.by_direction > 0, -words.exponents(row).max(), 0)
    high, middle, low = words.in_parts(row, shift)
    return jnp.clip(high + (middle + low), -FAR, FAR)


def embed_kernel(shared: PyTree, rows: Array, plan: Plan) -> tuple[Array, Array]:
    """Without a reduction, the rows are scores already."""
    reduction, climb = shared

    def each(row: Array) -> tuple[Point, Scalar]:
        row = row.astype(float) if row.ndim == 1 else _narrowed(reduction, row)
        point, remoteness = _placed(climb, row if reduction is None else reduction(row))
        return jnp.clip(point, -FAR, FAR), remoteness

    return map_lanes(each, rows, plan)


def scores_by_slab(source: Source, reduction: Reduction) -> Iterator[tuple[slice, Scores]]:
    """Yield the position and the scores of each slab, worked out on the host."""
    for where, rows, _ in source.slabs("reducing", as_they_are=True):
        yield where, reduction.on_host(rows)


def scores_of(source: Source, reduction: Reduction) -> Source:
    scores = np.empty((len(source), reduction.basis.shape[1] + 1), np.float32)
    for where, slab in scores_by_slab(source, reduction):
        scores[where] = slab
    return source.derived(scores)
