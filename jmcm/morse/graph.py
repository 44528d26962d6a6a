"""The graph whose nodes are modes and whose edges are saddles."""

import dataclasses
import warnings

import numpy as np

from jmcm._types import Leaf, record
from jmcm.exceptions import ClusteringWarning
from jmcm.morse.adjacency import lowest_points, missing_links, modes_beside
from jmcm.morse.modes import ModeAtlas
from jmcm.morse.newton import Search
from jmcm.morse.saddles import MOST_STARTS, collect_critical_points
from jmcm.spanning import highest_links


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
        True where no saddle was found, and the lowest point between two modes stands in.
    complete : bool
        Whether the search met its stopping rule before its cap.
    """

    modes: Leaf
    mode_log_density: Leaf
    saddles: Leaf
    saddle_log_density: Leaf
    adjacency: Leaf
    bridged: Leaf
    complete: Leaf


def reorder_modes(graph: ModeGraph, order: np.ndarray) -> ModeGraph:
    """Return the graph whose mode ``i`` is mode ``order[i]`` of this one."""
    return dataclasses.replace(
        graph,
        modes=graph.modes[order],
        mode_log_density=graph.mode_log_density[order],
        adjacency=np.sort(np.argsort(order)[graph.adjacency], axis=1),
    )


def connect_modes(
    atlas: ModeAtlas, seeds: np.ndarray, anchors: np.ndarray, rng: np.random.Generator | None
) -> ModeGraph:
    """Find the saddles between the atlas's modes, which may add modes to it.

    Without ``rng`` only the seeds are searched, which is enough to compare densities.
    """
    sides, levels = [np.empty((0, 2), int)], [np.empty(0)]
    spanning: set[int] = set()

    def joins_two(adjacency: np.ndarray) -> np.ndarray:
        return (adjacency[:, 0] >= 0) & (adjacency[:, 0] != adjacency[:, 1])

    def review(new_saddles: Search) -> tuple[bool, bool]:
        """Say whether the modes are connected, and whether a saddle that merging uses is new."""
        sides.append(modes_beside(atlas, new_saddles))
        levels.append(new_saddles.log_density)
        adjacency, heights = np.concatenate(sides), np.concatenate(levels)
        useful = np.flatnonzero(joins_two(adjacency))
        highest = useful[highest_links(len(atlas.points), adjacency[useful], heights[useful])]
        changed = not spanning.issuperset(highest)
        spanning.update(highest)
        return len(highest) == len(atlas.points) - 1, changed

    index = anchors.shape[1] - 1
    found, complete = collect_critical_points(atlas.terrain, index, seeds, anchors, rng, review)
    adjacency = np.concatenate(sides)
    useful = joins_two(adjacency)
    points, heights, adjacency = found.point[useful], found.log_density[useful], adjacency[useful]

    n_saddles = len(points)
    links = missing_links(atlas.points, adjacency)
    if len(links):
        lows, depths = lowest_points(atlas.terrain, *atlas.points[links.T])
        points, heights = np.concatenate([points, lows]), np.concatenate([heights, depths])
        adjacency = np.concatenate([adjacency, links])
    order = np.argsort(-heights, kind="stable")
    return ModeGraph(
        modes=atlas.points,
        mode_log_density=atlas.log_density,
        saddles=points[order].astype(float),
        saddle_log_density=heights[order].astype(float),
        adjacency=adjacency[order],
        bridged=order >= n_saddles,
        complete=np.bool_(complete),
    )


def warn_if_incomplete(graph: ModeGraph) -> None:
    """Tell the user when the search for saddles fell short."""
    if graph.bridged.any():
        message = (
            f"No saddle was found for {graph.bridged.sum()} of the links that connect the modes, "
            "as happens between very remote groups. The lowest point on a straight path stands "
            "in for each, and is marked as bridged."
        )
    elif not graph.complete:
        message = (
            f"The search was still finding saddles at its cap of {MOST_STARTS} starts. All modes "
            "are connected, but some saddles may be missing; a smoother density has fewer."
        )
    else:
        return
    warnings.warn(message, ClusteringWarning, stacklevel=3)
