"""A sample of the distinct rows that does not depend on their order or on their host."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from jmcm._types import Weights, record
from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.rows.hashing import distinct_keys, hash_rows
from jmcm.rows.heavy import find_heavy_rows
from jmcm.rows.identity import hashes_of
from jmcm.rows.reservoir import Entries, Reservoir
from jmcm.rows.source import Source

_USUAL_ROWS = 1 << 13
_MOST_VALUES = 1 << 23
# Principal components of fewer rows fit their noise, which sets those rows apart from the rest.
_ENOUGH_ROWS = 1 << 11
_SORTED_COLUMNS = 16
_TICKETS_AT_ONCE = 1 << 17


@record
class Sample:
    """Distinct rows in lexical order, each with the total weight of its copies."""

    rows: Float[np.ndarray, "n D"]
    weights: Weights
    cutoff: float  # the ticket under which a row was kept; infinite if all were
    heavy: Bool[np.ndarray, " n"] | None = None  # this host's rows that no summary may miss


def _in_order(rows: np.ndarray, weights: Weights, keys: np.ndarray, cutoff: float) -> Sample:
    # Sorting by hundreds of columns is slow; the key settles what the first few leave tied.
    order = np.argsort(rows[:, 0])
    same = np.diff(rows[order, 0]) == 0
    places = np.flatnonzero(np.append(same, False) | np.append(False, same))
    tied = order[places]
    order[places] = tied[np.lexsort([keys[tied], *rows[tied, :_SORTED_COLUMNS].T[::-1]])]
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
        source.checked = True
        rows, weights = hosts.concatenate(
            *(np.concatenate(parts, dtype=float) for parts in zip(*slabs, strict=True))
        )
        first, codes = distinct_keys(keys := hash_rows(rows))
        return _in_order(rows[first], np.bincount(codes, weights), keys[first], np.inf)
    hashes, reservoir = hashes_of(source, engine), Reservoir(size)
    for start in range(0, len(source), _TICKETS_AT_ONCE):
        where = slice(start, start + _TICKETS_AT_ONCE)
        tickets = hashes.tickets(where, seed)
        if source.weights is not None:
            tickets[source.weights[where] == 0] = np.inf
        low = reservoir.contenders(tickets)
        rows = start + low
        reservoir.add(Entries(hashes.keys(rows), tickets[low], source.weights_of(rows), rows))
    kept, cutoff = reservoir.winners(hosts, lambda rows: source.take(rows, engine))
    heavy = find_heavy_rows(hashes.words[1], source.weights, summary_size, seed, hosts)
    return dataclasses.replace(_in_order(kept.values, kept.weights, kept.keys, cutoff), heavy=heavy)
