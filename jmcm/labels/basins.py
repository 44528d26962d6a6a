"""The basin of a row: it climbs by Modal EM until its mode is certain.

That is so once one mode's components hold enough of its density (``certainty_for``), which for most
rows is at once. Under the paper's rule no share is enough: a row climbs until it is beside a mode.
"""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmcm._types import AnyArray, Point, PyTree, Scalar, record
from jmcm.density.local.mixture import LocalMixture
from jmcm.density.neighbourhoods import Density
from jmcm.device.lanes import map_lanes, run_lanes
from jmcm.device.padding import capacity, pad
from jmcm.device.plan import Plan
from jmcm.labels.far_rows import Horizon
from jmcm.morse.ascent import Climber, Ending, Targets, climbing, next_point, start_climb, step_up
from jmcm.morse.graph import ModeGraph
from jmcm.morse.modes import capture_radii
from jmcm.morse.objective import StepLimits, modal_em_limits
from jmcm.rows.hashing import lottery_number
from jmcm.rows.source import PADDING, Block

MODE_DTYPE = np.int16
MOST_MIXTURE_MODES = int(np.iinfo(MODE_DTYPE).max)
_CERTAIN = 0.9
_FEW_AXES = 3
_MOST_FULL_STEPS = 8
_LEVEL = 1e-3  # nats; a step that gains less has reached the top
_PAPERS_HORIZON = 100  # Equal components keep their order, until rounding hides it.
_CELLS_PER_STEP = 16
_CLIMBERS_PER_LANE = 8  # few rows climb, so fewer lanes keep busy
_FEWEST_CLIMBERS = 32


@record
class BasinFinder:
    """Finds the mode of a point. Every leaf is a float, so that ``jax.grad`` accepts a model."""

    component_modes: Float[AnyArray, " l"]
    horizon: Horizon
    limits: StepLimits
    certainty: float
    targets: Targets | None  # under the paper's rule

    def mode_of(self, density: Density, x: Point) -> Int[Array, ""]:
        """For use under the caller's own ``jit`` and ``vmap``."""
        near = self.horizon.drawn_in(x)[0]
        seen = _look(self, density, near)
        start = _start(self, _entry(self, density, near, seen.home))
        certain = _ended(start.climber, seen.certain)
        # Under shard_map a loop's state must vary over the devices from the start, as x does.
        start = jax.tree.map(
            lambda leaf: jnp.where(jnp.isnan(x[0]), leaf, leaf),
            _Ascent(certain, seen.home, seen.mode),
        )
        return jax.lax.while_loop(_ascending, functools.partial(_ascend, self, density), start).mode


def certainty_for(n_features: int, papers_rule: bool) -> float:
    """Return the share of a row's density that settles its mode; 1 if none does.

    In many dimensions half of the rows can be in some doubt. Their ascents would take most of a
    large fit, and they change only the borders between modes of one cluster.
    """
    return 1.0 if papers_rule else _CERTAIN if n_features <= _FEW_AXES else 0.5


def basins_of(
    mixture: LocalMixture,
    graph: ModeGraph,
    component_modes: np.ndarray,
    step_size: float,
    certainty: float,
    slots: int = 0,
) -> BasinFinder:
    """Return the basins of a mixture in the graph's coordinates, padded to any ``slots``."""
    modes = pad(component_modes, slots or len(component_modes)).astype(float)
    limits = modal_em_limits(step_size)
    if certainty < 1:
        unstretched = dataclasses.replace(limits, first_length=0.0, longest=0.0)
        return BasinFinder(modes, Horizon.of(mixture, 1), unstretched, certainty, None)
    targets = Targets(graph.modes, capture_radii(graph.modes, graph.saddles))
    targets = targets.padded(capacity(len(graph.modes), slots)) if slots else targets
    return BasinFinder(modes, Horizon.of(mixture, _PAPERS_HORIZON), limits, 1.0, targets)


@record
class _Sight:
    home: Int[Array, ""]
    mode: Int[Array, ""]  # of the component that holds most
    certain: Bool[Array, ""]
    log_density: Scalar


@record
class _Ascent:
    climber: Climber
    home: Int[Array, ""]
    mode: Int[Array, ""]


def _verdict(
    basins: BasinFinder, density: Density, x: Point, home: Array, odds: Array
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """Return the likeliest mode, and whether it is certain."""
    if basins.targets is not None:
        return basins.targets.nearest(x)
    modes = density.of_members(basins.component_modes, home)
    mode = jnp.where(odds >= 1, modes, 0).max()
    held = jnp.where(modes == mode, odds, 0).sum()
    return mode.astype(jnp.int32), held >= basins.certainty * odds.sum()


def _look(basins: BasinFinder, density: Density, x: Point) -> _Sight:
    home = density.home_of(x)
    log_density, odds = density.around(home).weigh(x)
    return _Sight(home, *_verdict(basins, density, x, home, odds), log_density)


def _entry(basins: BasinFinder, density: Density, x: Point, home: Array) -> Float[Array, " d+1"]:
    """Return where a row's ascent starts, and then its home.

    The paper's ascents are long. After one step a row moves to the centre of its cell in a fine
    fixed lattice, so that rows can share an ascent, and a label still depends on its row alone.
    """
    if basins.targets is not None:
        x += basins.limits.safe_rate * jax.grad(density.around(home))(x)
        spacing = basins.limits.safe_rate / _CELLS_PER_STEP
        x = jnp.where(basins.targets.nearest(x)[1], x, (jnp.floor(x / spacing) + 0.5) * spacing)
    return jnp.append(x, home.astype(x.dtype))


def _start(basins: BasinFinder, entry: Array) -> _Ascent:
    return _Ascent(
        start_climb(basins.limits, entry[:-1]), entry[-1].astype(jnp.int32), jnp.int32(0)
    )


def _ended(climber: Climber, certain: Array) -> Climber:
    ending = jnp.where(certain, Ending.CAPTURED.value, climber.ending)
    return dataclasses.replace(climber, ending=ending)


def _ascend(basins: BasinFinder, density: Density, state: _Ascent) -> _Ascent:
    old, limits = state.climber, basins.limits
    point = next_point(limits, old)
    home = density.follow(state.home, point)
    value, gradient, direction, odds = density.around(home).survey(point)
    new = step_up(limits, old, (value, gradient, direction))
    mode, done = _verdict(basins, density, new.point, home, odds)
    if basins.targets is None:
        done |= (old.steps > 0) & (jnp.sum(old.gradient * old.direction) <= _LEVEL)
        done |= old.steps * limits.safe_rate >= _MOST_FULL_STEPS
    return _Ascent(_ended(new, done), home, mode)


def _ascending(state: _Ascent) -> Bool[Array, ""]:
    return climbing(state.climber)


def cluster_shares(
    basins: BasinFinder, density: Density, mode_clusters: AnyArray, zeros: AnyArray, x: Point
) -> Float[Array, " k"]:
    """Return each cluster's share of the density, added to ``zeros``. A far row is drawn in."""
    near = basins.horizon.drawn_in(x)[0]
    home = density.home_of(near)
    modes = density.of_members(basins.component_modes, home).astype(int)
    clusters = jnp.asarray(mode_clusters)[modes].astype(int)
    return jnp.asarray(zeros).at[clusters].add(density.around(home).shares(near))


def _leaders(entries: Float[Array, "n d"]) -> Int[Array, " n"]:
    """Return, for each entry, an equal one that many share. A hash table finds it with no sort."""
    own = jnp.arange(len(entries))
    numbers = jax.vmap(lottery_number, (0, None))(entries, jnp.uint32(0))
    slots = (numbers * (4 * len(own) - 1)).astype(own.dtype)
    first = jnp.full(4 * len(own), len(own)).at[slots].min(own)[slots]
    return jnp.where((entries[first] == entries).all(axis=1), first, own)


def label_kernel(shared: PyTree, block: Block, plan: Plan) -> tuple[Array, Array, Array]:
    """Return each point's mode and log-density, and how many ascents failed to finish."""
    (basins, density), (points, weights) = shared, block
    chex.assert_shape(points, (None, len(basins.horizon.reach)))

    def first_look(x: Point) -> tuple[_Sight, Array]:
        near, rise = basins.horizon.drawn_in(x)
        seen = _look(basins, density, near)
        lowered = dataclasses.replace(seen, log_density=seen.log_density - rise)
        return lowered, _entry(basins, density, near, seen.home)

    seen, entries = map_lanes(first_look, points, plan)
    count, doubtful = len(points), ~seen.certain & (weights != PADDING)
    leaders: slice | Array = slice(None)
    needed = doubtful
    if basins.targets is not None:
        leaders = _leaders(entries)
        needed = jnp.zeros(count, bool).at[leaders].max(doubtful)
    (queue,) = jnp.nonzero(needed, size=count, fill_value=count)
    lanes = min(max(plan.lanes // _CLIMBERS_PER_LANE, _FEWEST_CLIMBERS), plan.lanes)
    last = run_lanes(
        lambda row: _start(basins, entries.at[row].get(mode="clip")),
        functools.partial(_ascend, basins, density),
        _ascending,
        (queue, queue < count),
        plan._replace(
            lanes=lanes, burst=min(plan.burst, 2) if basins.targets is None else plan.burst
        ),
        lambda state: jnp.where(
            state.climber.ending >= Ending.NOT_FINITE.value, ~state.mode, state.mode
        ),
    )
    reached = jnp.where(doubtful, seen.mode.at[queue].set(last, mode="drop")[leaders], seen.mode)
    modes = jnp.maximum(reached, ~reached).astype(MODE_DTYPE)
    return modes, seen.log_density, jnp.sum(reached < 0).reshape(1, 1)
