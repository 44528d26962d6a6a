"""The hash of every row as it was given, from which all the samples of a fit are drawn.

A projected row would not do: one bit of rounding would draw another sample.
"""

import numpy as np
from jaxtyping import Array

from jmcm.device.engine import Engine
from jmcm.device.lanes import map_lanes
from jmcm.device.plan import Plan
from jmcm.rows import blocks
from jmcm.rows.hashing import Hashes, hash_row, hash_sparse_rows
from jmcm.rows.source import Source

_SEEDS = np.array([0x243F6A88, 0xB7E15162], np.uint32)


def hash_kernel(_: None, rows: Array, plan: Plan) -> list[Array]:
    return map_lanes(lambda row: [hash_row(row, seed) for seed in _SEEDS], rows, plan)


def _hashed(source: Source, engine: Engine) -> Hashes:
    hashes = Hashes(np.empty((2, len(source)), np.uint32))
    if source.is_wide_sparse:
        for where, rows, _ in source.slabs("sampling", as_they_are=True):
            hashes.words[:, where] = hash_sparse_rows(rows)
        return hashes
    slabs = blocks.read_rows(source, engine, hash_kernel, None, source.n_features, again=True)
    for where, found in blocks.stream("sampling", source, engine, slabs, lambda slab: slab.values):
        for word, part in zip(hashes.words, blocks.fetch_rows(engine, where, found), strict=True):
            word[where] = part
        if engine.can_keep(hashes.words.nbytes):
            hashes.on_devices[where.start, len(found[0])] = found
    return hashes


def hashes_of(source: Source, engine: Engine) -> Hashes:
    """The first call reads the rows, which then stay on the devices if there is room."""
    if source.given is not None:
        return hashes_of(source.given, engine)
    if source.hashes is None:
        source.hashes = _hashed(source, engine)
    return source.hashes
