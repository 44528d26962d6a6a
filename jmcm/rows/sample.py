"""A sample of the distinct rows that does not depend on their order or on their host."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jmcm._types import PyTree, Weights, record
from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.device.lanes import map_lanes
from jmcm.device.plan import Plan
from jmcm.rows.hashing import as_words, contenders, distinct_keys, hash_rows, lottery_number
from jmcm.rows.heavy import find_heavy_rows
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


@dataclasses.dataclass
class _LowestTickets:
    """Keeps the ``count`` distinct rows of lowest ticket. Copies of a row share their ticket."""

    source: Source
    engine: Engine
    count: int
    cutoff: float = np.inf

    def __post_init__(self) -> None:
        # Tickets, hashes, rows and weights.
        rows = np.empty((0, self.source.n_features))
        self.kept = [np.empty(0), np.empty(0, np.uint64), rows, np.empty(0)]
        self.waiting: list[tuple[np.ndarray, np.ndarray]] = []

    def offer(self, where: slice, tickets: Float[np.ndarray, " n"]) -> None:
        """Show it a slab's tickets, which are infinite for rows of no weight."""
        chosen, self.cutoff = contenders(tickets, self.count, self.cutoff)
        self.waiting.append((tickets[chosen], where.start + chosen))
        if sum(len(index) for _, index in self.waiting) > 2 * self.count:
            self._collect()

    def sample(self, hosts: Hosts) -> Sample:
        """Return the rows of lowest ticket over all the hosts."""
        self._collect()
        *kept, cutoffs = hosts.concatenate(*self.kept, np.array([self.cutoff]))
        self.cutoff = float(cutoffs.min())
        if not hosts.alone:
            self._keep(*kept)
        tickets, _, rows, weights = self.kept
        # Sorting by hundreds of columns is slow; the ticket settles what the first few leave tied.
        order = np.lexsort([tickets, *rows.T[:_SORTED_COLUMNS][::-1]])
        return Sample(rows[order], weights[order], self.cutoff)

    def add(self, rows: np.ndarray, weights: Weights, tickets: np.ndarray | None = None) -> None:
        keys = hash_rows(rows)
        new = keys / 2.0**64 if tickets is None else tickets, keys, rows, weights
        self._keep(*map(np.concatenate, zip(self.kept, new, strict=True)))

    def _collect(self) -> None:
        if self.waiting:
            tickets, index = map(np.concatenate, zip(*self.waiting, strict=True))
            self.waiting = []
            index, tickets = index[tickets < self.cutoff], tickets[tickets < self.cutoff]
            self.add(self.source.take(index, self.engine), self.source.weights_of(index), tickets)

    def _keep(
        self, tickets: np.ndarray, keys: np.ndarray, rows: np.ndarray, weights: Weights
    ) -> None:
        first, codes = distinct_keys(keys)
        tickets, weights = tickets[first], np.bincount(codes, weights, len(first))
        if len(first) > self.count:
            self.cutoff = min(self.cutoff, float(np.partition(tickets, self.count)[self.count]))
        low = tickets < self.cutoff
        self.kept = [tickets[low], keys[first[low]], rows[first[low]], weights[low]]


def lottery_kernel(seed: PyTree, block: Block, plan: Plan) -> Float[Array, " n"]:
    """Return each row's lottery number, or infinity if it has no weight."""
    rows, weights = block
    numbers = map_lanes(lambda row: lottery_number(row, seed), rows, plan)
    return jax.numpy.where(weights > 0, numbers, np.inf)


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
    lowest = _LowestTickets(source, engine, size)
    if hosts.add(np.array(len(source)))[0] <= size:
        slabs = [(rows[w > 0], w[w > 0]) for _, rows, w in source.slabs("reading")]
        rows, weights = (np.concatenate(parts, dtype=float) for parts in zip(*slabs, strict=True))
        lowest.add(rows, weights)
        return lowest.sample(hosts)
    plan = engine.plan(len(source), source.n_features, source.n_features)
    key, keys = engine.share(np.uint32(seed)), np.empty(len(source), np.float32)
    blocks = source.blocks(engine, plan, as_words)
    for where, tickets in source.stream(
        "sampling", engine, blocks, lambda block: engine.run(lottery_kernel, key, block, plan)
    ):
        lowest.offer(where, tickets)
        keys[where] = tickets
    heavy = find_heavy_rows(keys, source.weights, summary_size, seed, hosts)
    return dataclasses.replace(lowest.sample(hosts), heavy=heavy)
