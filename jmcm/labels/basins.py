"""The basin of a row: it climbs by Modal EM until its mode is certain.

That is so once one mode's components hold enough of its density (``certainty_for``), which for most
rows is at once. Under the paper's rule no share is enough: a row climbs until it is beside a mode.
"""

import dataclasses
import functools
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmcm._types import AnyArray, Point, PyTree, Scalar, record
from jmcm.density.local import LocalMixture
from jmcm.density.neighbourhoods import Density
from jmcm.device import loops
from jmcm.device.extremes import at_least, is_greatest, materialised
from jmcm.device.lanes import map_lanes, run_lanes
from jmcm.device.padding import capacity, pad
from jmcm.device.plan import Plan
from jmcm.labels.far_rows import Horizon
from jmcm.morse.ascent import Ending, Targets, climbing, start_climb, take_steps
from jmcm.morse.graph import ModeGraph
from jmcm.morse.modes import capture_radii
from jmcm.morse.objective import StepLimits, modal_em_limits
from jmcm.rows.blocks import PADDING, Block
from jmcm.rows.hashing import lottery_number

MODE_DTYPE = np.int16
MOST_MIXTURE_MODES = int(np.iinfo(MODE_DTYPE).max)
NO_CHANCE = -1e30
"""The log-probability of a cluster with no components. Minus infinity would spoil an entropy."""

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
    horizon: Horizon | None  # None if no point is far
    limits: StepLimits
    certainty: float
    targets: Targets | None  # under the paper's rule

    def widened(self, width: int) -> "BasinFinder":
        return dataclasses.replace(self, horizon=self.horizon and self.horizon.widened(width))

    def drawn_in(self, x: Point) -> tuple[Point, Scalar | float]:
        return (x, 0.0) if self.horizon is None else self.horizon.drawn_in(x)

    def mode_of(self, density: Density, x: Point) -> Int[Array, ""]:
        """For use under the caller's own ``jit`` and ``vmap``."""
        near = self.drawn_in(x)[0]
        seen = _look(self, density, near)
        start, advance, running, result = _ascent(self, density)
        # Under shard_map a loop's state must vary over the devices from the start, as x does.
        first = jax.tree.map(
            lambda leaf: jnp.where(jnp.isnan(x[0]), leaf, leaf),
            start((_entry(self, density, near), seen.home)),
        )
        last = jax.lax.while_loop(lambda state: running(state) & ~seen.certain, advance, first)
        return jnp.where(seen.certain, seen.mode, result(last)[0])


def certainty_for(n_features: int, papers_rule: bool) -> float:
    """Return the share of a row's density that settles its mode; 1 if none does.

    In many dimensions half of the rows can be in some doubt. Their ascents would take most of a
    large fit, and they change only the borders between modes of one cluster.
    """
    return 1.0 if papers_rule else _CERTAIN if n_features <= _FEW_AXES else 0.5


def basins_of(
    mixture: LocalMixture,
    graph: ModeGraph | None,  # only the paper's rule needs it
    component_modes: np.ndarray,
    step_size: float,
    certainty: float,
    slots: int = 0,
) -> BasinFinder:
    """Return the basins of a mixture in the graph's coordinates, padded to any ``slots``."""
    modes = pad(component_modes, slots or len(component_modes)).astype(float)
    limits = modal_em_limits(step_size)
    if certainty < 1:
        return BasinFinder(modes, Horizon.of(mixture, 1), limits, certainty, None)
    assert graph is not None
    targets = Targets(graph.modes, capture_radii(graph.modes, graph.saddles))
    targets = (
        targets.padded(slots if len(graph.modes) <= slots else capacity(len(graph.modes)))
        if slots
        else targets
    )
    return BasinFinder(modes, Horizon.of(mixture, _PAPERS_HORIZON), limits, 1.0, targets)


@record
class _Sight:
    home: Int[Array, ""]
    mode: Int[Array, ""]  # of the component that holds most
    certain: Bool[Array, ""]
    log_density: Scalar


@record
class _Ascent:
    point: Point  # where it looks next
    home: Int[Array, ""]
    mode: Int[Array, ""]
    gain: Scalar  # about what the step to that point gained
    way: Scalar  # so far, in full steps; infinite once it has ended


def _verdict(
    basins: BasinFinder, density: Density, x: Point, home: Array, odds: Array
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """Return the likeliest mode, and whether it is certain."""
    if basins.targets is not None:
        return basins.targets.nearest(x)
    modes = density.of_members(basins.component_modes, home)
    mode = jnp.where(is_greatest(odds, 1.0, axis=0), modes, 0).max()
    held = jnp.where(modes == mode, odds, 0).sum()
    return mode.astype(jnp.int32), held >= basins.certainty * odds.sum()


def _look(basins: BasinFinder, density: Density, x: Point) -> _Sight:
    home = density.home_of(x)
    log_density, odds = density.around(home).weigh(x)
    return _Sight(home, *_verdict(basins, density, x, home, odds), log_density)


def _entry(basins: BasinFinder, density: Density, x: Point) -> Point:
    """Return where a row's ascent starts.

    The paper's ascents are long. After one step a row moves to the centre of its cell in a fine
    fixed lattice, so that rows can share an ascent, and a label still depends on its row alone.
    """
    if basins.targets is None:
        return x
    x += basins.limits.safe_rate * jax.grad(density)(x)
    spacing = basins.limits.safe_rate / _CELLS_PER_STEP
    return jnp.where(basins.targets.nearest(x)[1], x, (jnp.floor(x / spacing) + 0.5) * spacing)


def _ascent(basins: BasinFinder, density: Density) -> tuple[Callable, Callable, Callable, Callable]:
    """Return the functions of ``run_lanes``. The result is a mode, and whether all went well."""
    limits, targets = basins.limits, basins.targets
    if targets is not None:
        return (
            lambda row: start_climb(limits, row[0]),
            functools.partial(take_steps, limits, targets, density),
            climbing,
            lambda last: (targets.nearest(last.point)[0], last.ending < Ending.NOT_FINITE.value),
        )

    def start(row: tuple[Point, Array]) -> _Ascent:
        zero = jnp.zeros((), row[0].dtype)
        return _Ascent(row[0], row[1], jnp.int32(0), zero + 1, zero)

    def advance(old: _Ascent) -> _Ascent:
        home = density.follow(old.home, old.point)
        _, gradient, step, odds = density.around(home).survey(old.point)
        mode, certain = _verdict(basins, density, old.point, home, odds)
        going = ~certain & (old.gain > _LEVEL) & (old.way < _MOST_FULL_STEPS)
        way = jnp.where(going, old.way + limits.safe_rate, jnp.inf)
        return _Ascent(
            old.point + limits.safe_rate * step, home, mode, jnp.sum(gradient * step), way
        )

    return start, advance, lambda s: s.way < jnp.inf, lambda s: (s.mode, jnp.isfinite(s.gain))


def cluster_logs(
    basins: BasinFinder,
    density: Density,
    mode_clusters: AnyArray,
    zeros: AnyArray,
    temperature: Scalar | float,
    x: Point,
) -> Float[Array, " k"]:
    """Return the log of each cluster's share of the density, as long as ``zeros``.

    A far row is drawn in. Every value is finite, so that ``p · log p`` and its gradient are.
    """
    near = basins.drawn_in(x)[0]
    home = density.home_of(near)
    modes = density.of_members(basins.component_modes, home).astype(int)
    clusters = jnp.asarray(mode_clusters)[modes].astype(int)
    joint = at_least(density.around(home).log_joint(near), NO_CHANCE)
    tops = (
        jnp.full(len(zeros), NO_CHANCE, joint.dtype).at[clusters].max(jax.lax.stop_gradient(joint))
    )
    sums = jnp.zeros_like(tops).at[clusters].add(jnp.exp(joint - tops[clusters]))
    held = ~(tops <= NO_CHANCE)
    logs = jnp.where(held, tops - tops.max() + jnp.log(jnp.where(held, sums, 1)), 0) / temperature
    return jnp.where(
        held,
        jax.nn.log_softmax(jnp.where(held, at_least(logs, NO_CHANCE), NO_CHANCE)),
        NO_CHANCE,
    )


def _leaders(entries: Float[Array, "n d"]) -> Int[Array, " n"]:
    """Return, for each entry, an equal one that many share. A hash table finds it with no sort."""
    own = jnp.arange(len(entries))
    numbers = jax.vmap(lottery_number, (0, None))(entries, jnp.uint32(0))
    slots = (numbers * (4 * len(own) - 1)).astype(own.dtype)
    first = jnp.full(4 * len(own), len(own)).at[slots].min(own)[slots]
    return jnp.where((entries[first] == entries).all(axis=1), first, own)


@loops.in_line
def label_kernel(shared: PyTree, block: Block, plan: Plan) -> tuple[Array, Array, Array]:
    """Return each point's mode and log-density, and how many ascents failed to finish."""
    (basins, density), (points, marks) = shared, block
    chex.assert_equal_shape_prefix([points, marks], 1)

    def first_look(x: Point) -> tuple[_Sight, Array]:
        near, rise = basins.drawn_in(x)
        seen = _look(basins, density, near)
        lowered = dataclasses.replace(seen, log_density=seen.log_density - rise)
        return lowered, _entry(basins, density, near)

    seen, entries = map_lanes(first_look, points, plan)
    count, doubtful = len(points), ~seen.certain & (marks != PADDING)
    leaders: slice | Array = slice(None)
    needed = doubtful
    if basins.targets is not None:
        entries = materialised(entries)
        leaders = _leaders(entries)
        needed = jnp.zeros(count, bool).at[leaders].max(doubtful)
    lanes = min(max(plan.lanes // _CLIMBERS_PER_LANE, _FEWEST_CLIMBERS), plan.lanes)
    burst = min(plan.burst, 2) if basins.targets is None else plan.burst
    start, advance, running, result = _ascent(basins, density)
    queue = (entries, seen.home), needed
    reached, finished = run_lanes(
        start, advance, running, queue, plan._replace(lanes=lanes, burst=burst), result
    )
    modes = jnp.where(doubtful, reached[leaders], seen.mode).astype(MODE_DTYPE)
    return modes, seen.log_density, jnp.sum(doubtful & ~finished[leaders]).reshape(1, 1)
