"""Sums over weighted points, a tile at a time. The points of a tile meet the same components."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jmcm._types import AnyArray, PyTree, record
from jmcm.density.gaussians import Gaussians, monomials
from jmcm.density.neighbourhoods import by_component, gathered
from jmcm.device import loops
from jmcm.device.engine import on_devices
from jmcm.device.padding import capacity, pad
from jmcm.device.plan import Plan, effort_for, plan_work
from jmcm.periodic import wrapped

FEW_POINTS = 2048
_TILE_ROWS = 64
_CPU_CHUNK_ROWS = 4096
_FEWEST_TILES = 256


@record
class WeightedPoints:
    """What a mixture is fitted on. A padded row has no weight, and a padded axis is zero."""

    points: Float[AnyArray, "n d"]
    weights: Float[AnyArray, " n"]  # they sum to one
    observation_weights: Float[AnyArray, " n"]  # the weight of one observation in each point
    n_counted: Float[AnyArray, ""]  # the observations in all the points
    axes: Float[AnyArray, " d"]  # one, or zero for padding
    hidden_variance: Float[AnyArray, " d"]
    periods: Float[AnyArray, " d"] | None


@record
class Tile:
    """The points of one tile, or with a first axis those of many. Padding has no weight."""

    points: Float[Array, "d t"]
    weights: Float[Array, " t"]
    observation_weights: Float[Array, " t"]
    rows: Int[Array, " t"]
    home: Int[Array, ""]
    members: Int[Array, " k"]
    terms: Float[Array, "features+1 t"] | None = None  # the monomials, and ``observation_weights``

    def log_joints(self, density: Gaussians) -> Float[Array, "k t"]:
        return density.log_joints(self.points, self.terms)


@record
class Tiling:
    """Points in tiles, which are dealt out to the devices."""

    rows: Int[AnyArray, "tiles t"]  # -1 for padding
    homes: Int[AnyArray, " tiles"]
    members: Int[AnyArray, "homes k"]  # the components that each home's points meet
    origins: Float[AnyArray, "homes d"] | None = None  # from which those points are measured

    @property
    def slots(self) -> int:
        """The padded number of components."""
        homes, k = self.members.shape
        return k if homes == 1 else homes

    @classmethod
    def whole(cls, rows: np.ndarray, length: int, slots: int, n_devices: int = 1) -> "Tiling":
        """Let each of ``rows`` meet every component. A CPU skips a tile that is all padding."""
        width = max(min(length // 8, FEW_POINTS // 2) // capacity(n_devices, 1), 1)
        count = n_devices * -(-length // (width * n_devices))
        tiled = pad(rows, count * width, -1).reshape(count, width)
        return cls(tiled, np.zeros(count, int), np.arange(slots)[None])

    @classmethod
    def by_home(
        cls,
        rows: np.ndarray,
        counts: np.ndarray,
        members: np.ndarray,
        n_devices: int,
        room: int,
        origins: np.ndarray | None = None,
    ) -> "Tiling":
        """Tile ``rows``, of which the first ``counts[0]`` have home 0, and so on.

        Leaving ``room`` for more rows lets tilings of unequal parts of them share a shape.
        """
        n_tiles = -(-counts // _TILE_ROWS)
        shifts = _TILE_ROWS * (np.cumsum(n_tiles) - n_tiles) - (np.cumsum(counts) - counts)
        needed = max(n_tiles.sum(), room // _TILE_ROWS + len(members))
        length = n_devices * capacity(-(-needed // n_devices), _FEWEST_TILES)
        tiled = np.full(length * _TILE_ROWS, -1, np.int32)
        tiled[np.arange(len(rows)) + np.repeat(shifts, counts)] = rows
        homes = pad(np.repeat(np.arange(len(counts)), n_tiles), length, 0)
        return cls(tiled.reshape(length, -1), homes, members, origins)


class Layout(NamedTuple):
    """The choices that shape the compiled code of a sum over tiles."""

    mesh: Mesh | None  # None under the caller's own transformations
    plan: Plan  # in tiles
    exact: bool  # whether monomials about the origin would blur a component
    rivals: int = 1  # the separate mixtures that a tile's components make, side by side

    @classmethod
    def of(
        cls,
        tiling: Tiling,
        points: WeightedPoints,
        exact: bool,
        memory: int | None,
        mesh: Mesh | None = None,
    ) -> "Layout":
        (count, width), k, (n, d) = tiling.rows.shape, tiling.members.shape[1], points.points.shape
        count //= 1 if mesh is None else mesh.size
        differences = exact and (len(tiling.members) == 1 or points.periods is not None)
        cost = k * d if differences else max(k, (d + 1) * (d + 2) // 2)
        plan = plan_work(memory, max(count * width, 1 << 16), 1, cost, False)
        on_cpu = memory is None
        # A CPU skips whole chunks of padding, so its chunks are short.
        most = min(plan.lanes, _CPU_CHUNK_ROWS, n // 8) if on_cpu else plan.lanes
        lanes = int(np.gcd(count, max(most // width, 1)))
        effort = effort_for(memory, n * (k if len(tiling.members) == 1 else cost))
        return cls(mesh, Plan(count, lanes, min(plan.burst, 3), effort), exact)


def _gathered_tile(source: PyTree, rows: Array, home: Array, exact: bool) -> Tile:
    points, members, origins = source
    # Padding repeats a row of the same tile, which is near that tile's components.
    safe = jnp.maximum(jnp.where(rows < 0, rows[0], rows), 0)
    own, each = points.points[safe], points.observation_weights[safe]
    if origins is not None:
        own = wrapped(own - origins[home][None, :], points.periods)
    weights = jnp.where(rows < 0, 0, points.weights[safe])
    terms = None if exact else monomials(own.T, each[None])
    return Tile(own.T, weights, each, rows, home, members[home], terms)


def gather_tiles(layout: Layout, points: WeightedPoints, tiling: Tiling) -> PyTree:
    """Return what every device needs for any number of sums, and what is split over them.

    A whole tiling is laid out at once. Any other may be large and mostly padding, so it waits.
    """
    source, block = (points, tiling.members, tiling.origins), (tiling.rows, tiling.homes)
    if len(tiling.members) > 1:
        return source, block

    def kernel(source: PyTree, block: PyTree, _: Plan) -> Tile:
        return jax.vmap(lambda rows, home: _gathered_tile(source, rows, home, layout.exact))(*block)

    return None, on_devices(kernel, layout.mesh, layout.plan, source, block)


def sum_over_tiles(
    terms: Callable[[Tile, Gaussians, PyTree], list[tuple[Array, Array]]],
    shapes: Sequence[tuple[int, ...]],
    layout: Layout,
    tiles: PyTree,
    density: Gaussians,
    extra: PyTree = None,
) -> list[Array]:
    """Add up every device's tiles, into arrays of these ``shapes``.

    ``terms`` takes a tile, the components that it meets and ``extra``. For each array it gives
    places, and what goes there.
    """
    whole = tiles[0] is None

    def kernel(shared: PyTree, block: PyTree, plan: Plan) -> list[Array]:
        source, table, extra = shared

        def each(own: PyTree) -> list[tuple[Array, Array]]:
            tile = own if whole else _gathered_tile(source, own[0], own[1], layout.exact)
            near = table if whole else gathered(table, tile.members)
            if layout.exact and not whole and near.periods is None:
                # Monomials about the tile's own home blur nothing, and beat differences.
                origin = table.centres[tile.home][:, None]
                near = dataclasses.replace(near, centres=near.centres - origin).expanded()
                own = monomials(tile.points - origin, tile.observation_weights[None])
                tile = dataclasses.replace(tile, terms=own)
            return terms(tile, near, extra)

        def added(total: Array, places: Array, values: Array) -> Array:
            if whole and values.size == plan.lanes * total.size:  # Every tile adds to every place.
                return total + values.reshape(-1, *total.shape).sum(0)
            return total.at[places].add(values)

        def add(chunk: Array, sums: list[Array]) -> list[Array]:
            if plan.lanes > 1:
                some = jax.tree.map(lambda a: a.reshape(-1, plan.lanes, *a.shape[1:])[chunk], block)
                parts = jax.vmap(each)(some)
            else:
                parts = each(jax.tree.map(lambda leaf: leaf[chunk], block))
            return [added(total, *part) for total, part in zip(sums, parts, strict=True)]

        # A CPU skips the padding. An accelerator would stall on a loop of unknown length.
        firsts = (block.rows if whole else block[0])[:: plan.lanes, 0]
        n_chunks = len(firsts) if plan.burst > 1 else jnp.sum(firsts >= 0)
        sums = loops.fori_loop(0, n_chunks, add, [jnp.zeros(shape) for shape in shapes])
        return [part[None] for part in sums]

    table = density if layout.exact else density.expanded()
    shared = tiles[0], table if whole else by_component(table), extra
    return [
        part.sum(axis=0) for part in on_devices(kernel, layout.mesh, layout.plan, shared, tiles[1])
    ]
