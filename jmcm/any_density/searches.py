"""The searches for an unknown density's modes and saddles, which take nothing on trust."""

import dataclasses
import warnings

import jax
import numpy as np
from jaxtyping import Bool, Int

from jmcm._types import Points
from jmcm.any_density.kinks import WIDTHS, blurred, settle_on_kinks
from jmcm.any_density.problem import Problem
from jmcm.density.placed import PlacedMixture
from jmcm.density.shared.ties import tie_points
from jmcm.exceptions import ClusteringWarning
from jmcm.morse.adjacency import lowest_points
from jmcm.morse.graph import GraphSearch, ModeGraph
from jmcm.morse.modes import ModeSet, converged
from jmcm.morse.newton import Outcome, Search, probe
from jmcm.morse.points import take
from jmcm.morse.saddles import FEWEST_STARTS
from jmcm.spanning import neighbouring_pairs

_MOST_PAIRED_COMPONENTS = 1024
_PATH_NEIGHBOURS = 6
_FLAT_RATIO = 1e-4  # of a mode's weakest curvature to its strongest
_FLAT_FALL = 0.05  # in nats, over the spread of the rows
_WALKS = (256, 512, 1024, 1024, 1024)


class _Reviewer:
    """Decides which ends of ascents are modes, and remembers why the others were not."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.flat_place = problem, None
        self.covariance = np.atleast_2d(np.cov(problem.points.T, ddof=0))

    def __call__(self, starts: Points, ends: Search) -> tuple[Search, np.ndarray, np.ndarray]:
        genuine, kinks = converged(ends), np.zeros(len(starts), bool)
        flat = self._flat(ends)
        if len(rough := np.flatnonzero(~genuine)):
            # A walk that found no curvature may have wandered far, so start from its start.
            tops = np.where(flat[rough, None], starts[rough], ends.point[rough])
            others, genuine[rough], kinks[rough] = settle_on_kinks(
                self.problem.objective, tops, starts.shape[1]
            )
            for whole, part in zip(jax.tree.leaves(ends), jax.tree.leaves(others), strict=True):
                whole[rough] = part
            flat[rough] = self._flat(others) | (flat[rough] & ~genuine[rough])
        if flat.any():
            self.flat_place = self.problem.to_user(starts[flat])[0]
        return ends, genuine & ~flat, kinks

    def _flat(self, tops: Search) -> Bool[np.ndarray, " n"]:
        strongest, weakest = tops.curvatures[:, 0], tops.curvatures[:, -1]
        rising = np.asarray(tops.rising, float)
        lengths = np.sum(rising**2, axis=1) + 1e-300
        spread = np.einsum("mi,ij,mj->m", rising, self.covariance, rising) / lengths**2
        # A badly scaled mode also has unequal curvatures, but it falls away within the rows.
        level = np.abs(weakest) <= _FLAT_RATIO * np.abs(strongest)
        return level & (np.abs(weakest) * spread < _FLAT_FALL) & np.isfinite(tops.log_density)


def climb_rows(problem: Problem) -> tuple[ModeSet, Int[np.ndarray, " n"]]:
    """Return the modes that the rows reach, and each row's; -1 for a row that reaches none."""
    reviewer = _Reviewer(problem)
    modes = ModeSet(problem.objective, problem.rows.shape[1], reviewer)
    row_modes = modes.assign(problem.points)
    modes.refuse_if_full()
    lost = np.flatnonzero(row_modes < 0)
    if not len(lost):
        return modes, row_modes
    if reviewer.flat_place is not None:
        cause = (
            "The density has a flat ridge or plateau, or rises without bound, near "
            f"{reviewer.flat_place}: its Hessian is singular there, so it has no isolated mode. "
            "Remove the direction in which it does not vary, or add a weak prior."
        )
    else:
        cause = (
            f"The ascent from row {lost[0]} ran into NaN or infinity, or found no mode that could "
            "be confirmed. The density may be unbounded there, or peak on the edge of its support: "
            "give constrained parameters on an unconstrained scale."
        )
    if not len(modes):
        raise ValueError(cause)
    message = f"{len(lost)} of {len(row_modes)} rows reach no mode, and have the label -1. {cause}"
    warnings.warn(message, ClusteringWarning, stacklevel=4)
    return modes, row_modes


def known_modes(
    problem: Problem, points: Points, heights: np.ndarray, kinks: np.ndarray
) -> ModeSet:
    """Return a set that holds modes which an earlier call found."""
    modes, d = ModeSet(problem.objective, points.shape[1], _Reviewer(problem)), points.shape[1]
    found = probe(problem.objective, points)
    if kinks.any():
        found.metric[kinks] = probe(blurred(problem.objective, d, WIDTHS[0]), points[kinks]).metric
    shortfall = np.where(kinks, WIDTHS[-1], np.minimum(found.shortfall, WIDTHS[-1]))
    modes.found = dataclasses.replace(found, point=points, log_density=heights, shortfall=shortfall)
    modes.kinks = kinks
    return modes


def _lows_between_modes(modes: ModeSet) -> Points:
    if len(modes) == 1:
        return modes.points[:0]
    pairs = neighbouring_pairs(modes.objective.space.embedded(modes.points), _PATH_NEIGHBOURS)
    return lowest_points(modes.objective, *modes.points[pairs.T])[0]


def _ties(problem: Problem) -> Points:
    mixture = problem.mixture
    if mixture is None or len(mixture.log_weights) > _MOST_PAIRED_COMPONENTS:
        return problem.rows[:0]
    live = np.isfinite(mixture.log_weights)
    present = dataclasses.replace(
        mixture, centres=mixture.centres[live], log_weights=mixture.log_weights[live]
    )
    ties = tie_points(PlacedMixture.of(present, problem.objective.engine, indexing=False))
    return problem.objective.space.canonical(ties * mixture.scales @ problem.geometry.inverse)


def _beside_modes(modes: ModeSet, n_first: int, count: int, rng: np.random.Generator) -> Points:
    """Draw starts about a deviation from modes, half of them from the first ``n_first``."""
    chosen = rng.integers(np.where(np.arange(count) % 2, n_first, len(modes)))
    directions = rng.normal(size=(count, modes.points.shape[1], 1))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = np.linalg.pinv(np.asarray(modes.found.metric, float))[chosen] @ directions
    sizes = rng.uniform(0.3, 2, (count, 1))
    return modes.objective.space.canonical(modes.points[chosen] + sizes * offsets[..., 0])


def _cross_kinks(search: GraphSearch) -> None:
    """Look for passes on kinks, between the modes that no saddle has joined."""
    objective, modes = search.objective, search.modes
    pairs = search.missing_links()
    if modes.kinks.any() and len(modes) > 1:
        near = neighbouring_pairs(objective.space.embedded(modes.points), _PATH_NEIGHBOURS)
        joined = (near[:, None] == search.sides).all(axis=2).any(axis=1)
        pairs = np.concatenate([pairs, near[~joined]])
    if len(pairs):
        starts = lowest_points(objective, *modes.points[pairs.T])[0]
        ends, genuine, kinks = settle_on_kinks(objective, starts, starts.shape[1] - 1)
        ends.outcome[:] = Outcome.CONVERGED
        for kind, width in ((~kinks, 0), (kinks, WIDTHS[0] * objective.length_scale)):
            search.link(search.saddles.add(take(ends, genuine & kind))[0], width)


def connect(problem: Problem, modes: ModeSet, rng: np.random.Generator) -> ModeGraph:
    """Find the saddles: from likely places, by walks out of the modes, and from random starts."""
    search, n_first = GraphSearch(modes, np.concatenate([problem.points, modes.points])), len(modes)
    search.walk_from(np.concatenate([_lows_between_modes(modes), _ties(problem)]))
    search.walk_across_gaps()
    # In few dimensions, a random start has the right index often enough.
    many_dimensions = problem.rows.shape[1] - problem.objective.space.sphere > 2
    for count in _WALKS if many_dimensions and n_first > 1 else ():
        if not search.walk_from(_beside_modes(modes, n_first, count, rng)) or modes.full:
            break
    if not (search.connected() or modes.kinks.any()):  # far cheaper than looking for kinks
        starts = problem.objective.space.random_starts(search.saddles.anchors, FEWEST_STARTS, rng)
        search.walk_from(starts, steps=0)
    if not modes.full:
        _cross_kinks(search)
    graph = search.graph(search.search_at_random(rng))
    return dataclasses.replace(
        graph, modes=problem.to_user(graph.modes), saddles=problem.to_user(graph.saddles)
    )
