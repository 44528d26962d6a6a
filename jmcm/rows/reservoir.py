"""Keeping the distinct rows of lowest ticket, in one pass over every host's rows.

Copies of a row share their key and their ticket, and no other row has that key.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int, UInt64

from jmcm._types import PyTree, Weights, record
from jmcm.device.hosts import Hosts


def taken(arrays: PyTree, index: np.ndarray) -> PyTree:
    """Return some rows of each array, more quickly than indexing does."""
    return jax.tree.map(lambda leaf: leaf.take(index, axis=0), arrays)


@record
class Entries:
    keys: UInt64[np.ndarray, " n"]
    tickets: Float[np.ndarray, " n"]
    weights: Weights
    values: PyTree  # with an entry for each row

    def lowest(self, count: int, cutoff: float) -> tuple["Entries", float]:
        """Pool the copies of each row, keep at most ``count``, and return the new cutoff.

        They come in the order of their keys, which depends neither on the rows' nor on their hosts.
        """
        order = np.argsort(self.keys)
        keys = self.keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=~keys[:1]))
        tickets = self.tickets[order[starts]]
        if len(starts) > count:
            cutoff = min(cutoff, float(np.partition(tickets, count)[count]))
        low = tickets < cutoff
        weights = np.add.reduceat(self.weights[order], starts)[low]
        return dataclasses.replace(taken(self, order[starts[low]]), weights=weights), cutoff

    def of_all(self, hosts: Hosts) -> "Entries":
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, hosts.concatenate(*leaves))


class Reservoir:
    """Holds the rows whose ticket is under a cutoff, which falls to leave ``size`` of them."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.cutoff = np.inf
        self.parts = list[Entries]()

    def contenders(self, tickets: np.ndarray) -> Int[np.ndarray, " c"]:
        """Lower the cutoff as far as these tickets alone allow, and return those under it."""
        low = np.flatnonzero(tickets < self.cutoff)
        if len(low) > self.size and len(distinct := np.unique(tickets[low])) > self.size:
            self.cutoff = float(distinct[self.size])
            low = np.flatnonzero(tickets < self.cutoff)
        return low

    def add(self, entries: Entries) -> None:
        self.parts.append(entries)
        if sum(len(part.keys) for part in self.parts) > 3 * self.size:
            kept = self._trimmed()
            if len(kept.keys) > 2 * self.size:  # Only copies can be so many.
                kept, self.cutoff = kept.lowest(self.size, self.cutoff)
            self.parts = [kept]

    def winners(
        self, hosts: Hosts, completed: Callable[[PyTree], PyTree] = lambda values: values
    ) -> tuple[Entries, float]:
        """Return every host's, and the ticket under which they are; infinite if all are kept.

        Their values are ``completed`` before they travel.
        """
        kept, cutoff = self._trimmed().lowest(self.size, self.cutoff)
        if not hosts.alone:  # Settle the cutoff first, so that only the winners travel.
            cutoff = hosts.concatenate(np.array([cutoff]))[0].min()
            bare = dataclasses.replace(kept, values=None)
            cutoff = bare.of_all(hosts).lowest(self.size, cutoff)[1]
            kept = taken(kept, np.flatnonzero(kept.tickets < cutoff))
        kept = dataclasses.replace(kept, values=completed(kept.values))
        return kept if hosts.alone else kept.of_all(hosts).lowest(self.size, cutoff)[0], cutoff

    def _trimmed(self) -> Entries:
        if len(self.parts) == 1:
            return self.parts[0]
        every = jax.tree.map(lambda *leaves: np.concatenate(leaves), *self.parts)
        return taken(every, self.contenders(every.tickets))
