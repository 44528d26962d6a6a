"""Keeping the distinct rows of lowest ticket, in one pass over every host's rows.

Copies of a row share their ticket and their tag, and no other row has both.
"""

import dataclasses
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jaxtyping import Float, Int

from jmcm._types import Weights, record
from jmcm.device.hosts import Hosts
from jmcm.rows.hashing import distinct_keys
from jmcm.rows.source import Source


def _contenders(tickets: np.ndarray, count: int, cutoff: float) -> tuple[np.ndarray, float]:
    """Return where the ``count`` lowest distinct tickets under a cutoff are, and the new cutoff."""
    low = np.flatnonzero(tickets < cutoff)
    if len(low) > count and len(distinct := np.unique(tickets[low])) > count:
        cutoff = float(distinct[count])
        low = low[tickets[low] < cutoff]
    return low, cutoff


@record
class Entries:
    rows: np.ndarray  # their positions, and at last their values
    weights: Weights
    tickets: Float[np.ndarray, " n"]
    tags: Int[np.ndarray, " n"]
    importance: Float[np.ndarray, " n"] | None = None

    def take(self, index: np.ndarray) -> "Entries":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def keys(self) -> np.ndarray:
        return self.tags.astype(np.int64) << 32 | self.tickets.astype(np.float32).view(np.int32)

    def trimmed(self, count: int, cutoff: float) -> tuple["Entries", float]:
        """Do as ``lowest``, but more quickly, by leaving up to twice ``count``."""
        low, cutoff = _contenders(self.tickets, count, cutoff)
        kept = self.take(low)
        return kept.lowest(count, cutoff) if len(low) > 2 * count else (kept, cutoff)

    def lowest(self, count: int, cutoff: float) -> tuple["Entries", float]:
        """Pool the copies of each row, keep at most ``count``, and return the new cutoff."""
        first, codes = distinct_keys(self.keys())
        tickets = self.tickets[first]
        if len(first) > count:
            cutoff = min(cutoff, float(np.partition(tickets, count)[count]))
        low = np.flatnonzero(tickets < cutoff)
        kept = self.take(first[low])
        return dataclasses.replace(kept, weights=np.bincount(codes, self.weights)[low]), cutoff

    def of_all(self, hosts: Hosts) -> "Entries":
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, hosts.concatenate(*leaves))


def _joined(parts: list[Entries]) -> Entries:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def lowest_tickets(
    source: Source,
    slabs: Iterable[tuple[slice, tuple[np.ndarray, ...]]],
    values_of: Callable[[np.ndarray], np.ndarray],
    size: int,
    hosts: Hosts,
) -> tuple[Entries, float]:
    """Return up to ``size`` rows, and the ticket under which they are; infinite if all are kept.

    A slab gives its position, and its rows' tickets, tags and any importance.
    """
    parts, cutoff = list[Entries](), np.inf
    for where, drawn in slabs:
        low, cutoff = _contenders(drawn[0], size, cutoff)
        rows = where.start + low
        parts.append(Entries(rows, source.weights_of(rows), *(each[low] for each in drawn)))
        if sum(len(part.rows) for part in parts) > 3 * size:
            kept, cutoff = _joined(parts).trimmed(size, cutoff)
            parts = [kept]
    kept, cutoff = _joined(parts).trimmed(size, cutoff)
    kept, cutoff = kept.lowest(size, cutoff)
    if not hosts.alone:  # Settle the cutoff first, so that only the winners travel.
        cutoff = kept.of_all(hosts).lowest(size, hosts.concatenate(np.array([cutoff]))[0].min())[1]
        kept = kept.take(kept.tickets < cutoff)
    kept = dataclasses.replace(kept, rows=values_of(kept.rows))
    kept = kept if hosts.alone else kept.of_all(hosts).lowest(size, cutoff)[0]
    # An order that depends neither on that of the rows nor on their hosts.
    return kept.take(np.argsort(kept.keys())), cutoff
