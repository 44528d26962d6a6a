"""A sample of the distinct rows that does not depend on their order or on their host."""

import numpy as np

from jmcm._types import Leaf, record
from jmcm.device.hashing import distinct_keys, hash_rows
from jmcm.device.hosts import Hosts
from jmcm.source import Source

_MOST_ROWS = 1 << 15
_MOST_CELLS = 1 << 23
# Principal components of fewer rows fit their noise, which sets those rows apart from the rest.
_ENOUGH_ROWS = 1 << 11
_SORTED_COLUMNS = 16


@record
class Sample:
    """Distinct rows in lexical order, each with the total weight of its copies."""

    rows: Leaf  # (n, D)
    weights: Leaf  # (n,)
    fraction: Leaf  # the share of the distinct rows that were kept; 1 if all were


def _smallest_keys(
    keys: np.ndarray, rows: np.ndarray, weights: np.ndarray, count: int
) -> list[np.ndarray]:
    first, codes = distinct_keys(keys)
    weights = np.bincount(codes, weights)
    kept = np.arange(len(first))
    if len(first) > count:
        kept = np.argpartition(keys[first], count - 1)[:count]
    return [keys[first[kept]], rows[first[kept]], weights[kept]]


def draw_sample(source: Source, hosts: Hosts, seed: int) -> Sample:
    """Keep the rows with the smallest hashes; small data is kept whole."""
    count = min(_MOST_ROWS, max(_MOST_CELLS // source.n_features, _ENOUGH_ROWS))
    kept = [np.empty(0, np.uint64), np.empty((0, source.n_features)), np.empty(0)]
    for _, rows, weights in source.slabs("sampling"):
        keys = hash_rows(rows, seed)
        wanted = weights > 0
        if len(kept[0]) > count:
            wanted &= keys <= kept[0].max()
        new = (keys[wanted], rows[wanted], weights[wanted])
        # One extra row tells whether any were left out.
        keys, rows, weights = (np.concatenate(pair) for pair in zip(kept, new, strict=True))
        kept = _smallest_keys(keys, rows, weights, count + 1)
    keys, rows, weights = hosts.concatenate(*kept)
    keys, rows, weights = _smallest_keys(keys, rows, weights, count + 1)
    fraction = float(keys.max()) / 2.0**64 if len(keys) > count else 1.0
    # Sorting by hundreds of columns is slow; the hash settles what the first few leave tied.
    order = np.lexsort([keys, *rows.T[:_SORTED_COLUMNS][::-1]])
    return Sample(rows[order], weights[order], fraction)
