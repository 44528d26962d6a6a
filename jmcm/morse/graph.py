"""The graph whose nodes are modes and whose edges are saddles."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Bool, Float

from jmcm._types import Points, record
from jmcm.device.precision import working_eps
from jmcm.exceptions import ClusteringWarning
from jmcm.morse.adjacency import Pairs, borders_on_paths, lowest_points, missing_links, modes_beside
from jmcm.morse.modes import ModeSet
from jmcm.morse.newton import LONG_WALK, Search
from jmcm.morse.saddles import MOST_STARTS, CriticalPoints, search_at_random
from jmcm.spanning import bottlenecks, highest_links

_SHORT_CUT = 0.5  # nats
RESOLVED_NATS = 1e-4  # a saddle cannot be checked where heights round by more than this


@record
class ModeGraph:
    """The modes of a density, and the saddles that join them. It is always connected.

    Attributes
    ----------
    modes : array of shape (m, d)
    mode_log_density : array of shape (m,)
    saddles : array of shape (s, d)
        Highest first. A saddle with one mode on both sides joins nothing, and is left out.
    saddle_log_density : array of shape (s,)
    adjacency : array of shape (s, 2)
        The two modes that each saddle joins.
    bridged : array of shape (s,)
        True where no saddle was found, and a low point between two modes stands in.
    complete : bool
        Whether the search met its stopping rule before its cap.
    mode_kinks, saddle_kinks : arrays of shape (m,) and (s,)
        True where the density has no regular Hessian, and was checked by averaging it.
    """

    modes: Float[np.ndarray, "m d"]
    mode_log_density: Float[np.ndarray, " m"]
    saddles: Float[np.ndarray, "s d"]
    saddle_log_density: Float[np.ndarray, " s"]
    adjacency: Pairs
    bridged: Bool[np.ndarray, " s"]
    complete: bool | np.bool_
    mode_kinks: Bool[np.ndarray, " m"] | None = None
    saddle_kinks: Bool[np.ndarray, " s"] | None = None


def reorder_modes(graph: ModeGraph, order: np.ndarray) -> ModeGraph:
    """Return the graph whose mode ``i`` is mode ``order[i]`` of this one."""
    return dataclasses.replace(
        graph,
        modes=graph.modes[order],
        mode_log_density=graph.mode_log_density[order],
        adjacency=np.sort(np.argsort(order)[graph.adjacency], axis=1),
        mode_kinks=None if graph.mode_kinks is None else graph.mode_kinks[order],
    )


class GraphSearch:
    """The saddles found so far, with the modes on their sides. Searching may add modes."""

    def __init__(self, modes: ModeSet, anchors: Points) -> None:
        self.modes, self.objective = modes, modes.objective
        self.saddles = CriticalPoints(modes.objective, anchors.shape[1] - 1, anchors)
        self.sides, self.kinks = np.empty((0, 2), int), np.empty(0, bool)
        self.spanning: list[int] = []  # highest first
        self.unfound = np.empty((0, 2), int)

    @property
    def useful(self) -> np.ndarray:
        """The positions of the saddles that join two modes."""
        return np.flatnonzero((self.sides[:, 0] >= 0) & (self.sides[:, 0] != self.sides[:, 1]))

    def connected(self) -> bool:
        return len(self.spanning) == len(self.modes) - 1

    def missing_links(self) -> Pairs:
        return missing_links(self.modes.points, self.sides[self.useful], self.objective.space)

    def link(self, new: Search, kink_width: float = 0.0) -> bool:
        """Find the sides of new saddles, and return whether one is the highest way across."""
        self.sides = np.concatenate([self.sides, modes_beside(self.modes, new, kink_width)])
        self.kinks = np.append(self.kinks, np.full(len(new.point), kink_width > 0))
        useful, before = self.useful, set(self.spanning)
        heights = np.asarray(self.saddles.found.log_density)[useful]
        self.spanning = useful[highest_links(len(self.modes), self.sides[useful], heights)].tolist()
        return not before.issuperset(self.spanning)

    def walk_from(self, starts: Points, steps: int = LONG_WALK) -> bool:
        return self.link(self.saddles.search(starts, steps)[0])

    def walk_across_gaps(self) -> None:
        """Search between the pieces that no saddle joins yet.

        A straight path that stays above the best known way between two modes proves that a saddle
        was missed. If it is still not found, that pair is bridged.
        """
        if len(links := self.missing_links()):
            self.walk_from(lowest_points(self.objective, *self.modes.points[links.T])[0])
            self.unfound = self._short_cuts(links[np.isfinite(self._passes(links))])
        if len(self.unfound):  # The path may cross other basins on its way.
            self.walk_from(borders_on_paths(self.modes, self.unfound))
            self.unfound = self._short_cuts(self.unfound)

    def _passes(self, pairs: Pairs) -> np.ndarray:
        """Return the lowest saddle on the best known way between each pair."""
        heights = np.asarray(self.saddles.found.log_density)[self.spanning]
        return bottlenecks(len(self.modes), self.sides[self.spanning], heights, pairs)

    def _short_cuts(self, pairs: Pairs) -> Pairs:
        passes, peaks = self._passes(pairs), np.asarray(self.modes.found.log_density)
        possible = peaks[pairs].min(axis=1) > passes + _SHORT_CUT
        if not possible.any():
            return pairs[:0]
        lows = lowest_points(self.objective, *self.modes.points[pairs[possible].T])[1]
        return pairs[possible][lows > passes[possible] + _SHORT_CUT]

    def search_at_random(self, rng: np.random.Generator) -> bool:
        return search_at_random(self.saddles, rng, self.link, self.connected)

    def graph(self, complete: bool) -> ModeGraph:
        """Return what was found, with bridges where the modes are still apart."""
        useful, found = self.useful, self.saddles.found
        links = np.concatenate([self.missing_links(), self.unfound])
        points, heights = found.point[useful], found.log_density[useful]
        if len(links):
            lows, depths = lowest_points(self.objective, *self.modes.points[links.T])
            points, heights = np.concatenate([points, lows]), np.concatenate([heights, depths])
        order = np.argsort(-heights, kind="stable")
        return ModeGraph(
            modes=self.modes.points,
            mode_log_density=np.asarray(self.modes.found.log_density, float),
            saddles=np.asarray(points[order], float),
            saddle_log_density=np.asarray(heights[order], float),
            adjacency=np.concatenate([self.sides[useful], links])[order],
            bridged=order >= len(useful),
            complete=np.bool_(complete and not self.modes.full),
            mode_kinks=self.modes.kinks,
            saddle_kinks=np.append(self.kinks[useful], np.zeros(len(links), bool))[order],
        )


def shortfall(graph: ModeGraph) -> str | None:
    """Say how the search for saddles fell short of what the precision allows, if it did."""
    depths = graph.mode_log_density[graph.adjacency].min(axis=1) - graph.saddle_log_density
    too_deep = np.isfinite(depths) & (depths * working_eps() > RESOLVED_NATS)
    if missed := np.sum(graph.bridged & ~too_deep):
        return (
            f"No saddle was found for {missed} of the links that connect the modes. A low "
            "point between its two modes stands in for each, and is marked as bridged."
        )
    if not graph.complete and not graph.bridged.any():
        return (
            f"The search was still finding saddles at its cap of {MOST_STARTS} starts, or at the "
            "limit on modes. All modes are connected, but some saddles may be missing."
        )
    return None


def warn_if_incomplete(graph: ModeGraph) -> None:
    if message := shortfall(graph):
        warnings.warn(message, ClusteringWarning, stacklevel=3)
