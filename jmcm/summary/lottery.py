"""An importance sample of every host's rows, in one pass.

A kernel gives each row an importance and a cell. The rows whose lottery number over their
importance is lowest are kept, and weigh the inverse of their chance, rescaled so that each cell
has the exact weight of all its rows.
"""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jmcm._types import Point, Points, PyTree, Weights
from jmcm.coordinates.projection import Projector
from jmcm.device import loops
from jmcm.device.hosts import Hosts
from jmcm.device.lanes import map_lanes
from jmcm.device.plan import Plan
from jmcm.rows.hashing import lottery_number
from jmcm.rows.reservoir import lowest_tickets
from jmcm.rows.source import Block

REMOTEST = 1e7  # in spreads; one row farther out would swamp the sums of all the others
_CELL_BITS = 15
_SURELY = 1e-12  # multiplies the ticket of a row that must be kept

Rater = Callable[[Point], tuple[Array, Array]]
"""A pytree that gives a point's importance and its cell."""


@loops.in_line
def ticket_kernel(shared: PyTree, block: Block, plan: Plan) -> tuple[Array, ...]:
    """Return each point's ticket, tag and importance, and how many points each cell has.

    A ticket is a lottery number over the importance. A tag's low bits are the cell, and the rest
    tell the point from another with the same ticket.
    """
    (rate, seed, zeros), (points, weights) = shared, block
    importance, cell = map_lanes(lambda x: rate(jnp.clip(x, -REMOTEST, REMOTEST)), points, plan)
    numbers, marks = (jax.vmap(lottery_number, (0, None))(points, s) for s in (seed, ~seed))
    tags = (marks * 0xFFFF).astype(jnp.int32) << _CELL_BITS | cell.astype(jnp.int32)
    counts = zeros.at[cell].add((weights > 0).astype(zeros.dtype))
    return jnp.where(weights > 0, numbers / importance, jnp.inf), tags, importance, counts[None]


def _cells(tags: np.ndarray) -> np.ndarray:
    return np.bitwise_and(tags, (1 << _CELL_BITS) - 1, dtype=np.intp)


def calibrated(weights: Weights, chances: Weights, cells: np.ndarray, totals: Weights) -> Weights:
    """Weigh a sample so that it has each cell's total. A row that was sure keeps its own weight."""
    sure = np.where(chances >= 1, weights, 0)
    guessed = np.where(chances >= 1, 0, weights / chances)
    if not guessed.any():
        return sure
    left = np.maximum(totals - np.bincount(cells, sure, len(totals)), 0)
    guessed *= left[cells] / (np.bincount(cells, guessed)[cells] + 1e-300)
    return sure + guessed * left.sum() / (guessed.sum() + 1e-300)


@dataclasses.dataclass(frozen=True)
class Drawn:
    points: Points
    weights: Weights
    complete: bool  # whether every row is here


def draw_by_importance(
    task: str,
    projector: Projector,
    rater: tuple[Rater, int, int],
    size: int,
    heavy: Bool[np.ndarray, " n"] | None,
    rng: np.random.Generator,
    hosts: Hosts,
) -> Drawn:
    """Keep at most ``size`` distinct rows. ``rater`` comes with its cost and its count of cells."""
    (rate, cost, n_cells), engine, source = rater, projector.engine, projector.source
    seed = hosts.agree(np.uint32(rng.integers(1 << 32)))
    shared = rate, *engine.share((seed, np.zeros(n_cells, int)))
    plan, totals = projector.plan(cost), np.zeros(n_cells)

    def draws() -> Iterator[tuple[slice, PyTree]]:
        for where, (tickets, tags, importance, counts) in projector.stream(
            task, lambda block: engine.run(ticket_kernel, shared, block, plan)
        ):
            if source.weights is None:
                totals[:] += counts.sum(axis=0)
            else:  # A device would round a long sum of weights.
                totals[:] += np.bincount(_cells(tags), source.weights[where], n_cells)
            if heavy is not None:
                boost = np.where(heavy[where], _SURELY, 1).astype(tickets.dtype)
                tickets, importance = tickets * boost, importance / boost
            yield where, (tickets, tags, importance)

    kept, cutoff = lowest_tickets(
        source, draws(), lambda at: np.clip(projector.take(at), -REMOTEST, REMOTEST), size, hosts
    )
    chances = cutoff * np.asarray(kept.importance, float)
    weights = calibrated(kept.weights, chances, _cells(kept.tags), hosts.add(totals)[0])
    return Drawn(kept.rows[weights > 0].astype(float), weights[weights > 0], np.isinf(cutoff))
