"""Sums over weighted points, a tile at a time. The points of a tile meet the same components."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmcm._types import AnyArray, PyTree, record
from jmcm.density.centres import Centres
from jmcm.density.gaussians import Gaussians
from jmcm.density.local.mixture import LocalMixture
from jmcm.density.neighbourhoods import Members, by_component, gathered
from jmcm.device.engine import Engine
from jmcm.device.lanes import map_lanes
from jmcm.device.padding import capacity, pad, row_capacity
from jmcm.device.plan import Plan
from jmcm.periodic import wrapped
from jmcm.summary.summary import Summary

_TILE_ROWS = 64
_CPU_CHUNK_ROWS = 4096
_FEWEST_TILES = 256


@record
class WeightedPoints:
    """A summary on the devices: padded, with weights that sum to one."""

    points: Float[AnyArray, "n d"]
    weights: Float[AnyArray, " n"]
    observation_weights: Float[AnyArray, " n"]  # the weight of one observation in each point
    hidden_variance: Float[AnyArray, " d"]
    periods: Float[AnyArray, " d"] | None

    @classmethod
    def place(cls, summary: Summary, periods: AnyArray | None, engine: Engine) -> "WeightedPoints":
        shares = summary.weights / summary.weights.sum()
        length = row_capacity(len(shares))
        each = shares / summary.counts
        padded = pad(summary.points, length), pad(shares, length, 0), pad(each, length)
        return engine.share(cls(*padded, summary.hidden_variance, periods))


@record
class Tile:
    """What a kernel sees of one tile. Padding has no weight."""

    points: Float[Array, "d t"]
    weights: Float[Array, " t"]
    observation_weights: Float[Array, " t"]
    rows: Int[Array, " t"]
    home: Int[Array, ""]
    members: Int[Array, " k"]


@record
class Tiling:
    """Points in tiles, which are dealt out to the devices."""

    rows: Int[AnyArray, "tiles t"]  # -1 for padding
    homes: Int[AnyArray, " tiles"]
    members: Int[AnyArray, "homes k"]  # the components that each home's points meet
    origins: Float[AnyArray, "homes d"] | None = None  # from which those points are measured

    @classmethod
    def whole(cls, n_rows: int, slots: int, cost: int, engine: Engine) -> "Tiling":
        """Let every point meet every component. A point takes an array of ``cost`` values."""
        length = row_capacity(n_rows, engine.n_devices)
        each = length // engine.n_devices
        width = np.gcd(each, max(engine.plan(length, 1, cost).lanes, _TILE_ROWS))
        rows = pad(np.arange(n_rows), length, -1).reshape(-1, width)
        return cls._placed(rows, np.zeros(len(rows), int), np.arange(slots)[None], None, engine)

    @classmethod
    def by_home(
        cls,
        rows: np.ndarray,
        counts: np.ndarray,
        members: np.ndarray,
        engine: Engine,
        origins: np.ndarray | None = None,
        room: int = 0,
    ) -> "Tiling":
        """Tile ``rows``, of which the first ``counts[0]`` have home 0, and so on.

        Leaving ``room`` for more rows lets tilings of unequal parts of them share a shape.
        """
        n_tiles = -(-counts // _TILE_ROWS)
        shifts = _TILE_ROWS * (np.cumsum(n_tiles) - n_tiles) - (np.cumsum(counts) - counts)
        needed = max(n_tiles.sum(), room // _TILE_ROWS + len(members))
        length = engine.n_devices * capacity(-(-needed // engine.n_devices), _FEWEST_TILES)
        tiled = np.full(length * _TILE_ROWS, -1, np.int32)
        tiled[np.arange(len(rows)) + np.repeat(shifts, counts)] = rows
        homes = pad(np.repeat(np.arange(len(counts)), n_tiles), length, 0)
        return cls._placed(tiled.reshape(length, -1), homes, members, origins, engine)

    @classmethod
    def near(
        cls,
        points: WeightedPoints,
        rows: np.ndarray,
        mixture: LocalMixture,
        members: Members,
        slots: int,
        engine: Engine,
    ) -> "Tiling":
        """Let each of ``rows`` meet the neighbourhood of its nearest centre."""
        centres, cost = Centres.of(mixture, slots).for_many_rows(len(members), engine)
        shared = points.points, engine.share(centres)
        homes = engine.map_rows(home_kernel, shared, rows[:, None], cost)
        order, counts = grouped(homes, len(members))
        return cls.by_home(
            rows[order], counts, pad(members, slots), engine, room=len(points.points)
        )

    @classmethod
    def _placed(
        cls,
        rows: np.ndarray,
        homes: np.ndarray,
        members: np.ndarray,
        origins: PyTree,
        engine: Engine,
    ) -> "Tiling":
        return cls(*engine.deal((rows, homes)), *engine.share((members, origins)))

    def plan(self, cost: int, engine: Engine) -> Plan:
        """Return how many tiles a device takes at once, if a point takes ``cost`` values."""
        (count, width), devices = self.rows.shape, engine.n_devices
        plan = engine.plan(count * width, 1, cost)
        # A CPU skips whole chunks of padding, so its chunks are short.
        most = plan.lanes if plan.burst > 1 else min(plan.lanes, _CPU_CHUNK_ROWS)
        lanes = np.gcd(count // devices, max(most // width, 1))
        return Plan(count // devices, int(lanes), plan.burst)

    def parts(self, points: WeightedPoints) -> tuple[PyTree, PyTree]:
        """Return what ``sum_over_tiles`` needs on every device, and what is split over them."""
        return (points, self.members, self.origins), (self.rows, self.homes)


def home_kernel(shared: PyTree, block: PyTree, plan: Plan) -> Int[Array, " n"]:
    points, centres = shared
    return map_lanes(lambda row: centres.nearest(points[row[0]]), block[0], plan)


def grouped(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of each label in turn, and how many each has."""
    # NumPy sorts 16 bits by radix, in linear time.
    return np.argsort(labels.astype(np.uint16), kind="stable"), np.bincount(labels, None, count)


def _tile(common: PyTree, rows: Array, home: Array) -> Tile:
    source, members, origins = common
    # Padding repeats a row of the same tile, which is near that tile's components.
    safe = jnp.maximum(jnp.where(rows < 0, rows[0], rows), 0)
    points = source.points[safe]
    if origins is not None:
        points = wrapped(points - origins[home][None, :], source.periods)
    weights = jnp.where(rows < 0, 0, source.weights[safe])
    return Tile(points.T, weights, source.observation_weights[safe], rows, home, members[home])


def table_of(density: Gaussians, recentred: bool) -> Gaussians:
    """Lay a density out for ``meet``."""
    return by_component(density if recentred else density.expanded())


def meet(table: Gaussians, tile: Tile) -> tuple[Gaussians, Float[Array, "d t"]]:
    """Return the components that a tile meets, and its points, both measured from one origin.

    Monomials blur a component that is narrow for its distance from the origin. So if the table
    is ``recentred``, they are taken about the tile's own home.
    """
    density = gathered(table, tile.members)
    if table.expansion is not None or table.periods is not None:
        return density, tile.points
    origin = jnp.asarray(table.centres)[tile.home][:, None]
    moved = dataclasses.replace(density, centres=density.centres - origin)
    return moved.expanded(), tile.points - origin


def sum_over_tiles(
    terms: Callable[[Tile], tuple[PyTree, PyTree]],
    zeros: PyTree,
    common: PyTree,
    block: PyTree,
    plan: Plan,
) -> PyTree:
    """Add up one device's tiles. ``terms`` gives the places in ``zeros``, and what goes there."""
    rows, homes = (part.reshape(-1, plan.lanes, *part.shape[1:]) for part in block)
    each = jax.vmap(lambda *tile: terms(_tile(common, *tile)))

    def add(chunk: Array, sums: PyTree) -> PyTree:
        places, values = each(rows[chunk], homes[chunk])
        return jax.tree.map(lambda s, at, value: s.at[at].add(value), sums, places, values)

    # A CPU skips the padding. An accelerator would stall on a loop of unknown length.
    n_chunks = len(rows) if plan.burst > 1 else jnp.sum(rows[:, 0, 0] >= 0)
    sums = jax.lax.fori_loop(0, n_chunks, add, zeros)
    return jax.tree.map(functools.partial(jnp.expand_dims, axis=0), sums)
