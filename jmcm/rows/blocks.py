"""A source's rows on the devices. They go there in their own type, once if there is room.

A block goes up in pieces, which the program joins. So the host copies at most one short piece to
pad it, and no shape follows the count of rows.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int8, Shaped

from jmcm._types import PyTree
from jmcm.device.engine import Engine, Kernel, on_devices
from jmcm.device.padding import pad
from jmcm.device.plan import Plan, rows_in_a_piece
from jmcm.device.precision import keeping_wide_types
from jmcm.device.programs import Effort, launch
from jmcm.progress import progress_bar
from jmcm.rows import words
from jmcm.rows.source import LARGEST, Source

PADDING = -1

Marks = Int8[Array, " n"]
"""One for a row that has weight, zero for one that has none, and ``PADDING``."""

Block = tuple[Shaped[Array, "n ..."], Marks]


class Slab(NamedTuple):
    """What a kernel has made of one block of rows."""

    where: slice
    values: PyTree
    marks: Marks
    finite: Array | bool  # whether the rows were


def _spans(n_rows: int, length: int, start: int = 0) -> list[slice]:
    return [slice(at, min(at + length, n_rows)) for at in range(start, n_rows, length)]


def _marker(source: Source, engine: Engine, length: int) -> Callable[[slice], Marks]:
    """Return what marks ``length`` rows. Without weights, all full pieces share one array."""

    def marks(live: np.ndarray) -> Marks:
        return engine.put(pad(live.astype(np.int8), length, PADDING), split=True)

    @functools.cache
    def marks_of_first(count: int) -> Marks:
        return marks(np.ones(count, bool))

    def marks_of(where: slice) -> Marks:
        if source.weights is None or where.start == where.stop:
            return marks_of_first(where.stop - where.start)
        return marks(source.weights[where] > 0)

    return marks_of


def _cut(length: int, as_words: bool, rows: Array, start: Array) -> Array:
    """The last row pads a block."""
    block = rows.at[start + jnp.arange(length)].get(mode="clip")
    return words.as_words(block) if as_words else block


def _from_device(
    source: Source, engine: Engine, length: int
) -> Iterator[tuple[slice, list[Block]]]:
    marks_of, static = _marker(source, engine, length), (length, words.are_needed(source.rows))
    for where in _spans(len(source), length):
        start = engine.share(where.start)
        with keeping_wide_types(source.rows):
            rows = launch(_cut, static, Effort.LOOPS, source.rows, start)
        yield where, [(engine.put(rows, split=True), marks_of(where))]


def _from_host(source: Source, engine: Engine, length: int) -> Iterator[tuple[slice, list[Block]]]:
    step = rows_in_a_piece(engine.memory, length // engine.n_devices) * engine.n_devices
    marks_of = _marker(source, engine, step)
    for where in _spans(len(source), length):
        spans = _spans(where.stop, step, where.start)
        rows = [pad(words.for_device(source.on_host(span)), step) for span in spans]
        pieces = list(zip(engine.put(rows, split=True), map(marks_of, spans), strict=True))
        if n_missing := length // step - len(pieces):
            pieces += [(pieces[0][0], marks_of(slice(0, 0)))] * n_missing
        yield where, pieces


def kept(items: Iterable, store: list, room: bool) -> Iterator:
    """Yield what is in a ``store``; or else the ``items``, which go there if there is ``room``."""
    if store or not room:
        yield from store or items
        return
    seen = []
    for item in items:
        seen.append(item)
        yield item
    store += seen


def _read(kernel: Kernel, mesh: Mesh, plan: Plan, shared: PyTree, pieces: list[Block]) -> PyTree:
    rows, marks = (jnp.concatenate(parts) for parts in zip(*pieces, strict=True))
    finite = words.all_under(rows, LARGEST)
    return on_devices(kernel, mesh, plan, shared, rows), marks, finite


def read_rows(
    source: Source, engine: Engine, kernel: Kernel, shared: PyTree, cost: int, again: bool = False
) -> Iterator[Slab]:
    """Start a kernel on each block of rows. Those that will be read ``again`` stay there."""
    plan = engine.plan(len(source), source.n_features, cost)
    reader = _from_device if source.on_device else _from_host
    n_bytes = len(source) * source.n_features * words.bytes_on_device(source.rows)
    room = again and not source.on_device and engine.can_keep(n_bytes)
    blocks = reader(source, engine, plan.rows * engine.n_devices)
    for where, pieces in kept(blocks, source.uploaded, room):
        yield Slab(where, *launch(_read, (kernel, engine.mesh, plan), plan.effort, shared, pieces))


def staged_rows(
    source: Source, engine: Engine, length: int, stage: Callable[[np.ndarray], np.ndarray]
) -> Iterator[Slab]:
    """Put on the devices what the host makes of each block of rows."""
    marks_of = _marker(source, engine, length)
    for where in _spans(len(source), length):
        source.refuse_unless_finite(rows := source.on_host(where), where.start)
        yield Slab(where, engine.put(pad(stage(rows), length), split=True), marks_of(where), True)


def stream(
    task: str, source: Source, engine: Engine, slabs: Iterable[Slab], work: Callable[[Slab], PyTree]
) -> Iterator[tuple[slice, PyTree]]:
    """Yield the position of each slab, and what ``work`` makes of it, still on the devices.

    The next slab is always in flight. Rows that are not finite are refused.
    """
    pending = []
    with progress_bar(task, len(source), source.progress) as bar:
        for slab in slabs:
            pending.append((slab.where, slab.finite, work(slab)))
            while len(pending) > (slab.where.stop < len(source)):
                where, finite, result = pending.pop(0)
                if not (source.checked or engine.fetch(finite)):
                    source.refuse_unless_finite(source.on_host(where), where.start)
                yield where, result
                bar.update(where.stop - where.start)
    source.checked = True


def fetch_rows(engine: Engine, where: slice, results: PyTree) -> PyTree:
    """Bring a value for each row of a slab to the host, without the padding."""
    return jax.tree.map(lambda leaf: leaf[: where.stop - where.start], engine.fetch(results))
