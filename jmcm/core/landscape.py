"""The modes of a mixture, the saddles between them, and which two modes each saddle joins.

A mode is named after a component whose centre climbs to it, so every list has a fixed length.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmcm._types import AnyArray, Point, record
from jmcm.core.ridgelines import choose_pairs, pairs_each, two_component_saddle
from jmcm.density.local import LocalMixture
from jmcm.density.neighbourhoods import NEIGHBOURS, Density, Index, indexed
from jmcm.device import loops
from jmcm.device.extremes import least_position
from jmcm.device.lanes import map_lanes
from jmcm.device.plan import MOST_EIGENPROBLEMS, Plan, effort_for, plan_work
from jmcm.morse.adjacency import REFINEMENTS
from jmcm.morse.ascent import climb_all
from jmcm.morse.newton import (
    LONG_WALK,
    SHORT_WALK,
    Goal,
    Outcome,
    Search,
    blank_searches,
    search_all,
)
from jmcm.morse.objective import StepLimits
from jmcm.morse.points import take
from jmcm.periodic import wrapped

_ATTEMPTS, _RIM_POINTS = 2, 16
_SAME_TOP = 0.1  # deviations
_ASIDE = 0.2  # from a saddle: in its deviations, and at most that share of the way to a mode


@record
class Searches:
    """Newton's searches: from each top, and then between each pair of components."""

    ends: Search  # one that was not made has the outcome ``RUNNING``
    pairs: Int[AnyArray, "p 2"]
    lows: Float[AnyArray, "p d"]  # the saddle that each pair would have by itself
    low_log_density: Float[AnyArray, " p"]
    sides: Int[AnyArray, "p 2"]  # the leaders on the two sides of each saddle; -1 if none was found


@record
class Landscape:
    leaders: Int[AnyArray, " l"]  # the component that each one's mode is named after
    searches: Searches  # with a first axis for the attempts


def plan_landscape(memory: int | None, slots: int, width: int, indexed: bool) -> Plan:
    """Its ``rows`` are the lanes of the steps that take a fixed time."""
    cost = (NEIGHBOURS * width if indexed else max(slots, width)) * width
    lanes = min(plan_work(memory, 1 << 16, 1, cost, False).lanes, MOST_EIGENPROBLEMS)
    searching = plan_work(memory, slots, width**2, cost, True)
    searches = min(searching.lanes, (1 + pairs_each(width)) * slots)
    return Plan(
        int(np.gcd(lanes, slots)), searches, searching.burst, effort_for(memory, slots * cost)
    )


def _top_at(
    mixture: LocalMixture, density: Density, tops: Array, x: Point, home: Array
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """Return the densest component at ``x`` among any whose top is there, and if there is one."""
    near, ids = density.around(home), density.of_members(jnp.arange(len(tops)), home)
    sharpness = density.of_members(jnp.sum(mixture.whiteners**2, axis=(1, 2)) / len(x), home)
    gaps = wrapped(density.of_members(tops, home) - x[None], mixture.periods)
    here = (jnp.sum(gaps**2, axis=1) * sharpness < _SAME_TOP**2) & jnp.isfinite(near.log_peaks)
    best = least_position(jnp.where(here | ~here.any(), -near.log_joint(x), jnp.inf))
    return ids[best].astype(jnp.int32), here.any()


def _beside(saddles: Search, tops: Float[Array, "p 2 d"], periods: AnyArray | None) -> Array:
    """Return a point a little way up each side of each saddle."""
    point, lengths = jnp.asarray(saddles.point), jnp.linalg.norm(saddles.rising, axis=1) + 1e-30
    curvature = jnp.maximum(saddles.curvatures[:, -1], 1e-30)
    offsets = (_ASIDE + 2 * jnp.sqrt(saddles.shortfall)) * lengths * jax.lax.rsqrt(curvature)
    nearest = jnp.linalg.norm(wrapped(tops - point[:, None], periods), axis=2).min(axis=1)
    rounding = 8 * jnp.finfo(point.dtype).eps * jnp.abs(point).max(axis=1)
    moves = ((jnp.minimum(offsets, _ASIDE * nearest) + rounding) / lengths)[
        :, None
    ] * saddles.rising
    return jnp.concatenate([point - moves, point + moves])


def _pieces(leaders: Int[Array, " l"], sides: Int[Array, "p 2"]) -> Int[Array, " l"]:
    """Name the connected piece of the graph that each component's mode lies in."""

    def join(state: tuple[Array, Array]) -> tuple[Array, Array]:
        names = state[0][sides]  # A saddle that was not found has one name on both sides.
        joined = state[0].at[names].min(names.min(axis=1, keepdims=True))
        return joined[joined], jnp.any(joined[joined] != state[0])

    # It ends, since names only ever fall.
    start = jnp.arange(len(leaders), dtype=leaders.dtype), jnp.array(True)
    return loops.while_loop(lambda state: state[1], join, start)[0][leaders]


def _search(
    plan: Plan,
    mixture: LocalMixture,
    density: Density,
    n_axes: Array,
    again: Array,
    tops: tuple[Array, ...],
    pieces: Array,
) -> Searches:
    """Polish some ``tops``, and look for a saddle between neighbours of different ``pieces``."""
    (count, d), steady = mixture.centres.shape, plan._replace(lanes=plan.rows)
    pairs, wanted = choose_pairs(mixture, density, pieces, steady)
    log_roots = jnp.log(jnp.diagonal(mixture.whiteners, axis1=1, axis2=2)).sum(axis=1)

    def low(pair: Array) -> tuple[Array, Array]:
        point = two_component_saddle(
            mixture, jnp.maximum(mixture.log_weights, -1e30) + log_roots, pair
        )
        return point, density.around(density.follow(pair[0], point))(point)

    def at_the_rim(pair: Array, end: Point) -> Point:
        """Others may cover a pair's own saddle. Return the first low from the narrower's centre."""
        narrower = pair[jnp.argmax(log_roots[pair])]
        gap = wrapped(end - mixture.centres[narrower], mixture.periods)

        def refine(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            back = span[0] + span[1] * np.linspace(1, -1, _RIM_POINTS)
            heights = jax.vmap(density.around(narrower))(end[None] - back[:, None] * gap[None])
            first = jnp.argmax(jnp.append(heights[1:] > heights[:-1], True))
            return back[first], 2 * span[1] / _RIM_POINTS

        span = 0 * end[0], 0 * end[0] + 0.7
        return end - loops.fori_loop(0, REFINEMENTS, refine, span)[0] * gap

    def at_rims() -> Array:
        few = steady._replace(lanes=math.gcd(steady.lanes, 16))
        return map_lanes(lambda row: at_the_rim(*row), (pairs, lows), few)

    def goal(is_top: Array) -> Goal:
        steps = jnp.where(is_top | again, LONG_WALK, SHORT_WALK)
        return Goal(
            d - 1 + is_top.astype(jnp.int32), jnp.array(True), length, 0 * length, steps, n_axes
        )

    lows, depths = map_lanes(low, pairs, steady)
    length = jnp.exp(-jnp.sum(log_roots * jax.nn.softmax(mixture.log_weights)) / d)
    first_tries = loops.cond(again, at_rims, lambda: lows)
    # One queue holds both kinds of start, so that Newton's method compiles once.
    starts, homes, live = map(
        jnp.concatenate, zip(tops, (first_tries, pairs[:, 0], wanted), strict=True)
    )
    ends = search_all(density, goal, ((starts, jnp.arange(len(live)) < count), live), plan, homes)
    return Searches(ends, pairs, lows, depths, jnp.full_like(pairs, -1))


@loops.in_line
def find_landscape(
    plan: Plan, mixture: LocalMixture, index: Index | None, limits: StepLimits, n_axes: Array
) -> Landscape:
    """Climb from every centre, search for saddles, and climb from both sides of each.

    If that leaves the modes in pieces, it searches again between those. Every climb is a turn of
    one loop, so that it compiles once.
    """
    density, live = indexed(mixture.gaussians(), index), jnp.isfinite(mixture.log_weights)
    centres = jnp.asarray(mixture.centres)
    (count, d), own = centres.shape, jnp.arange(len(live), dtype=jnp.int32)

    def turn(state: tuple) -> tuple:
        number, _, found, tops, (starts, homes, wanted) = state
        first = number == 0
        ends, homes = climb_all(density, limits, None, (starts, wanted), plan, homes)
        tops = jnp.where(first, ends.point[:count], tops)
        top_at = functools.partial(_top_at, mixture, density, tops)
        reached, at_a_top = map_lanes(
            lambda end: top_at(*end), (ends.point, homes), plan._replace(lanes=plan.rows)
        )
        leaders = jnp.where(
            first, jnp.where(at_a_top[:count] & live, reached[:count], own), found.leaders
        )
        sides = jnp.where(wanted & ~first, leaders[reached], -1).reshape(2, -1).T
        searches = dataclasses.replace(
            found.searches, sides=found.searches.sides.at[number - 1].set(sides)
        )
        pieces = _pieces(leaders, searches.sides.reshape(-1, 2))
        going = first | ((number < _ATTEMPTS) & jnp.any(live & (pieces != pieces[live.argmax()])))
        leading = jnp.zeros(count, bool).at[leaders].max(live & first)

        def attempt() -> tuple[Searches, tuple]:
            new = _search(
                plan, mixture, density, n_axes, ~first, (tops, homes[:count], leading), pieces
            )
            saddles = take(new.ends, slice(count, None))
            beside = _beside(saddles, tops[new.pairs], mixture.periods)
            confirmed = saddles.outcome == Outcome.CONVERGED.value
            stored = jax.tree.map(lambda every, one: every.at[number].set(one), searches, new)
            return stored, (beside, jnp.tile(new.pairs[:, 0], 2), jnp.tile(confirmed, 2))

        searches, block = loops.cond(going, attempt, lambda: (searches, state[-1]))
        return number + 1, going, Landscape(leaders, searches), tops, block

    n_pairs = pairs_each(d) * count
    pairs, lows = np.full((_ATTEMPTS, n_pairs, 2), -1, np.int32), jnp.zeros((_ATTEMPTS, n_pairs, d))
    ends = blank_searches((_ATTEMPTS, count + n_pairs), d, jnp.zeros)
    found = Landscape(own, Searches(ends, pairs, lows, lows[..., 0], pairs))
    rest = [(0, 2 * n_pairs - count)]
    block = jnp.pad(centres, [*rest, (0, 0)]), jnp.pad(own, rest), jnp.pad(live, rest)
    start = jnp.int32(0), jnp.array(True), found, centres, block
    return loops.while_loop(lambda state: state[1], turn, start)[2]
