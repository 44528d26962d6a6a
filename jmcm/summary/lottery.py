"""An importance sample of every host's rows, in one pass.

A kernel gives each row an importance and a cell. The rows whose lottery number over their
importance is lowest are kept, and weigh the inverse of their chance, rescaled so that each cell
has the exact weight of all its rows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmcm._types import Point, Points, PyTree, Weights, record
from jmcm.coordinates.projection import Projector
from jmcm.device import loops
from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.device.lanes import map_lanes
from jmcm.device.padding import capacity, pad
from jmcm.device.plan import Plan
from jmcm.rows.blocks import Slab, fetch_rows
from jmcm.rows.hashing import lottery_number
from jmcm.rows.identity import hashes_of
from jmcm.rows.reservoir import Entries, Reservoir, taken

REMOTEST = 1e7  # in spreads; one row farther out would swamp the sums of all the others
_SURELY = 1e12  # multiplies the importance of a row that must be kept

Rater = Callable[[Point], tuple[Array, Array]]
"""A pytree that gives a point's importance and its cell."""


@record
class _Rated:
    tickets: Float[Any, " n"]  # a lottery number over the importance
    importance: Float[Any, " n"]
    cells: Int[Any, " n"]


_Shortlist = tuple[Int[Any, " s"], _Rated, Float[Any, "s d"]]
"""The rows of lowest ticket in each device's block, in order: their positions, and their points."""


@loops.in_line
def ticket_kernel(
    shared: PyTree, block: PyTree, plan: Plan
) -> tuple[_Rated, _Shortlist | None, Int[Array, "1 cells"]]:
    """Rate a block of points, list any of them that the plan asks for, and count each cell's."""
    (rate, seed, zeros), (points, marks, hashes, heavy) = shared, block
    importance, cells = map_lanes(lambda x: rate(jnp.clip(x, -REMOTEST, REMOTEST)), points, plan)
    if heavy is not None:
        importance *= jnp.where(heavy, _SURELY, 1)
    numbers = jax.vmap(lottery_number, (0, None))(jnp.stack(hashes, axis=1), seed)
    tickets = jnp.where(marks > 0, numbers / importance, jnp.inf)
    rated = _Rated(tickets, importance, cells.astype(jnp.int32))
    counts = zeros.at[cells].add((marks > 0).astype(zeros.dtype))[None]
    if not plan.shortlist:
        return rated, None, counts
    negated, rows = jax.lax.top_k(-tickets, plan.shortlist)
    listed = _Rated(-negated, importance[rows], rated.cells[rows])
    return rated, (rows, listed, points[rows]), counts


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


def _contenders(
    reservoir: Reservoir, engine: Engine, rated: _Rated, points: Array, short: _Shortlist | None
) -> _Shortlist:
    """Fetch the rows of a block that are under the cutoff, with their positions in it.

    The whole block comes only if it has no shortlist, or if copies have crowded that.
    """

    if short is not None:
        rows, listed, _ = short = engine.fetch(short)
        low, length = reservoir.contenders(listed.tickets), len(rows) // engine.n_devices
        if reservoir.cutoff <= listed.tickets[length - 1 :: length].min():
            rows, listed, their_points = taken(short, low)
            return rows + low // length * (len(points) // engine.n_devices), listed, their_points
    rated, points = engine.fetch((rated, points))
    low = reservoir.contenders(rated.tickets)
    return low, taken(rated, low), taken(points, low)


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
    plan, hashes = projector.plan(cost), hashes_of(source, engine)
    # A CPU fetches for nothing, and sorts slowly.
    if engine.memory is not None and 2 * capacity(size) < plan.rows:
        plan = plan._replace(shortlist=2 * capacity(size))

    def rate_rows(slab: Slab) -> PyTree:
        length = len(slab.marks)
        sure = None if heavy is None else engine.split(pad(heavy[slab.where], length, False))
        block = slab.values, slab.marks, hashes.block(slab.where, length, engine), sure
        return slab.values, *engine.run(ticket_kernel, shared, block, plan)

    reservoir, totals = Reservoir(size), np.zeros(n_cells)
    for where, (points, rated, shortlist, counts) in projector.stream(task, rate_rows):
        if source.weights is None:
            totals += engine.fetch(counts).sum(axis=0)
        else:  # A device would round a long sum of weights.
            cells = fetch_rows(engine, where, rated.cells)
            totals += np.bincount(cells, source.weights[where], n_cells)
        rows, rated, points = _contenders(reservoir, engine, rated, points, shortlist)
        rows, values = where.start + rows, (rated.importance, rated.cells, points)
        reservoir.add(Entries(hashes.keys(rows), rated.tickets, source.weights_of(rows), values))

    kept, cutoff = reservoir.winners(hosts)
    importance, cells, points = kept.values
    chances = cutoff * importance.astype(float)
    weights = calibrated(kept.weights, chances, cells.astype(np.intp), hosts.add(totals)[0])
    points = np.clip(points if weights.all() else points[weights > 0], -REMOTEST, REMOTEST)
    return Drawn(points.astype(float), weights[weights > 0], np.isinf(cutoff))
