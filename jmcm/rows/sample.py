"""A sample of the distinct rows that does not depend on their order or on their host."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmcm._types import PyTree, Weights, record
from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.device.lanes import map_lanes
from jmcm.device.plan import Plan
from jmcm.rows.hashing import as_words, distinct_keys, hash_rows, lottery_number
from jmcm.rows.heavy import find_heavy_rows
from jmcm.rows.reservoir import lowest_tickets
from jmcm.rows.source import Block, Source

_USUAL_ROWS = 1 << 13
_MOST_VALUES = 1 << 23
# Principal components of fewer rows fit their noise, which sets those rows apart from the rest.
_ENOUGH_ROWS = 1 << 11
_SORTED_COLUMNS = 16


@record
class Sample:
    """Distinct rows in lexical order, each with the total weight of its copies."""

    rows: Float[np.ndarray, "n D"]
    weights: Weights
    cutoff: float  # the ticket under which a row was kept; infinite if all were
    heavy: Bool[np.ndarray, " n"] | None = None  # this host's rows that no summary may miss


def lottery_kernel(seed: PyTree, block: Block, plan: Plan) -> tuple[Array, Array]:
    """Return each row's ticket, which is infinite if it has no weight, and its tag."""
    rows, weights = block
    tickets, tags = map_lanes(
        lambda row: (lottery_number(row, seed), lottery_number(row, ~seed)), rows, plan
    )
    return jnp.where(weights > 0, tickets, np.inf), tags.view(jnp.int32)


def _in_order(rows: np.ndarray, weights: Weights, tickets: np.ndarray, cutoff: float) -> Sample:
    # Sorting by hundreds of columns is slow; the ticket settles what the first few leave tied.
    order = np.lexsort([tickets, *rows.T[:_SORTED_COLUMNS][::-1]])
    return Sample(rows[order], weights[order], cutoff)


def draw_sample(
    source: Source,
    summary_size: int,
    seed: int,
    engine: Engine,
    hosts: Hosts,
    size: int | None = None,
) -> Sample:
    """Keep up to ``size`` distinct rows, each with the same chance; small data is kept whole."""
    most = max(_MOST_VALUES // source.n_features, _ENOUGH_ROWS)
    size = size or min(max(summary_size, _USUAL_ROWS), most)
    if hosts.add(np.array(len(source)))[0] <= size:
        slabs = [(rows[w > 0], w[w > 0]) for _, rows, w in source.slabs("reading")]
        rows, weights = hosts.concatenate(
            *(np.concatenate(parts, dtype=float) for parts in zip(*slabs, strict=True))
        )
        first, codes = distinct_keys(hashes := hash_rows(rows))
        return _in_order(rows[first], np.bincount(codes, weights), hashes[first], np.inf)
    plan = engine.plan(len(source), source.n_features, source.n_features)
    key, keys = engine.share(np.uint32(seed)), np.empty(len(source), np.float32)

    def draws() -> Iterator[tuple[slice, PyTree]]:
        blocks = source.blocks(engine, plan, as_words)
        for where, drawn in source.stream(
            "sampling", engine, blocks, lambda block: engine.run(lottery_kernel, key, block, plan)
        ):
            keys[where] = drawn[0]
            yield where, drawn

    kept, cutoff = lowest_tickets(source, draws(), lambda at: source.take(at, engine), size, hosts)
    heavy = find_heavy_rows(keys, source.weights, summary_size, seed, hosts)
    return dataclasses.replace(
        _in_order(kept.rows, kept.weights, kept.tickets, cutoff), heavy=heavy
    )
