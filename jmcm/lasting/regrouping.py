"""Rearranging a fitted tree so that any grouping of its modes is one of its cuts."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Int

from jmcm.density.placed import PlacedMixture
from jmcm.fitted import Fitted, Unedited
from jmcm.hierarchy.forest import Forest
from jmcm.hierarchy.judge import Judge, Shapes
from jmcm.hierarchy.losses import LOWEST_LEVEL
from jmcm.hierarchy.merge import recorded, squared_depths
from jmcm.hierarchy.order import along
from jmcm.hierarchy.rule import calibrated
from jmcm.hierarchy.tree import MergeTree
from jmcm.labels.basins import MODE_DTYPE
from jmcm.mixtures.graph import Surveyed
from jmcm.morse.graph import reorder_modes
from jmcm.periodic import wrapped
from jmcm.pipeline.mapping import least_weight, map_mixture
from jmcm.pipeline.settings import FitContext
from jmcm.rows.lookup import looked_up
from jmcm.spanning import connected_pieces, highest_links

_PATH_POINTS = 64


def with_sampling(fitted: Fitted, context: FitContext) -> Fitted:
    """Models of formats 1 to 3 did not keep the rows that their modes share."""
    if fitted.sampling is not None:
        return fitted
    known = Surveyed(fitted.graph, fitted.component_modes, True)
    found = map_mixture(
        fitted.mixture, fitted.shares_covariance, fitted.summary, context, found=known
    )
    return dataclasses.replace(fitted, sampling=found.sampling)


def forest_of(fitted: Fitted) -> Forest:
    graph = fitted.graph
    assert fitted.sampling is not None
    heights = graph.mode_log_density, graph.adjacency, graph.saddle_log_density
    return Forest(*heights, fitted.losses, fitted.sampling)


def shapes_of(fitted: Fitted) -> Shapes:
    return Shapes.of(fitted.mixture, fitted.component_modes, fitted.summary.climbed)


def least_size(fitted: Fitted, context: FitContext) -> float:
    return least_weight(fitted.mode_sizes, fitted.summary, context.settings)


def with_rest_merged(tree: MergeTree, groups: np.ndarray) -> Int[np.ndarray, " m"]:
    """Give each mode of group -1 that of the mode that it merges into."""
    groups = groups.copy()
    groups[0] = groups[np.argmax(groups >= 0)]
    return groups[tree.clusters_founded_by(groups >= 0)]


def _with_bridges(fitted: Fitted, groups: np.ndarray, context: FitContext) -> Fitted:
    """Join the pieces of a group that are no neighbours, at the low point between their peaks."""
    graph = fitted.graph
    inner = graph.adjacency[np.equal(*groups[graph.adjacency].T)]
    pieces = connected_pieces(len(groups), inner.T)
    descending = np.argsort(-graph.mode_log_density, kind="stable")
    of_pieces = descending[np.unique(pieces[descending], return_index=True)[1]]
    of_groups = descending[np.unique(groups[descending], return_index=True)[1]]
    if not len(loose := np.setdiff1d(of_pieces, of_groups)):
        return fitted
    pairs = np.sort(np.column_stack([loose, of_groups[groups[loose]]]), axis=1)
    placed = PlacedMixture(fitted.mixture, fitted.neighbours, context.engine)
    starts, ends = graph.modes[pairs.T]
    gaps = wrapped(ends - starts, placed.local.periods)
    paths = starts[:, None] + gaps[:, None] * np.linspace(0, 1, _PATH_POINTS)[:, None]
    heights = placed.log_densities(np.vstack(paths)).reshape(len(pairs), -1)
    lows = np.clip(heights.min(axis=1), LOWEST_LEVEL, graph.mode_log_density[pairs].min(axis=1))
    added = {
        "saddles": paths[np.arange(len(pairs)), heights.argmin(axis=1)],
        "saddle_log_density": lows,
        "adjacency": pairs,
        "bridged": np.ones(len(pairs), bool),
        "saddle_kinks": np.zeros(len(pairs), bool),
    }
    order = np.argsort(-np.append(graph.saddle_log_density, lows), kind="stable")
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(graph, name), new])[order] for name, new in added.items()
    }
    tree = dataclasses.replace(fitted.tree, saddle=np.argsort(order)[fitted.tree.saddle])
    return dataclasses.replace(fitted, graph=dataclasses.replace(graph, **joined), tree=tree)


def _links(fitted: Fitted, groups: np.ndarray) -> Int[np.ndarray, " m-1"]:
    """Order the merges: the tree's own within groups, others if need be, and then the rest."""
    adjacency, own = fitted.graph.adjacency, fitted.tree.saddle[::-1]
    inner = np.equal(*groups[adjacency].T)
    order = np.concatenate([own[inner[own]], np.flatnonzero(inner), own[~inner[own]]])
    return order[highest_links(len(groups), adjacency[order], -np.arange(len(order)))]


def _with_tree(fitted: Fitted, tree: MergeTree) -> Fitted:
    """Number the modes again, so that mode i founds the tree's cluster i."""
    order, places = tree.order, np.append(np.argsort(tree.order), -1).astype(MODE_DTYPE)
    assert fitted.sampling is not None and fitted.unedited is not None
    of_modes = {
        name: dataclasses.replace(kept, modes=places[kept.modes].astype(kept.modes.dtype))
        for name in ("losses", "originals", "densest")
        if (kept := getattr(fitted, name)) is not None
    }
    return dataclasses.replace(
        fitted,
        graph=reorder_modes(fitted.graph, order),
        tree=dataclasses.replace(tree, order=np.arange(len(order))),
        component_modes=places[fitted.component_modes].astype(int),
        noise_weights=fitted.noise_weights[order],
        row_modes=looked_up(places, fitted.row_modes),
        sampling=fitted.sampling.reordered(order),
        roster=dataclasses.replace(fitted.numbering, numbers=fitted.numbering.numbers[order]),
        unedited=dataclasses.replace(fitted.unedited, peaks=fitted.unedited.peaks[order]),
        **of_modes,
    )


def _before_an_edit(fitted: Fitted) -> Fitted:
    unedited = Unedited(fitted.fitted_peaks(), fitted.converged)
    return dataclasses.replace(fitted, roster=fitted.numbering, unedited=unedited)


def merged_along(
    fitted: Fitted, links: np.ndarray, context: FitContext
) -> tuple[Fitted, Int[np.ndarray, " m"]]:
    """Make the tree that merges across ``links`` in turn. Return too where each mode was before."""
    graph = fitted.graph
    levels = np.union1d(
        fitted.losses.levels, np.maximum(graph.saddle_log_density[links], LOWEST_LEVEL)
    )
    fitted = dataclasses.replace(
        _before_an_edit(fitted), losses=dataclasses.replace(fitted.losses, levels=levels)
    )
    forest, unjudged = forest_of(fitted), np.isnan(fitted.tree.probability).any()
    judge = None if unjudged else Judge(forest, shapes_of(fitted), calibrated())
    depths = squared_depths(forest, graph.adjacency, graph.saddle_log_density)
    tree = recorded(forest, judge, along(forest, links, judge), depths, least_size(fitted, context))
    return _with_tree(fitted, tree), tree.order


def regrouped(
    fitted: Fitted, groups: np.ndarray, context: FitContext
) -> tuple[Fitted, Int[np.ndarray, " m"]]:
    """Make ``groups`` the model's cut. Return it, and the place that each of its modes had before.

    Every group must own rows. Merges that the groups allow stay as they are. The caller must give
    the founders their numbers.
    """
    groups = np.unique(groups, return_inverse=True)[1]
    k = int(groups.max()) + 1
    fitted = dataclasses.replace(_before_an_edit(fitted), n_clusters=k)
    if np.array_equal(groups[fitted.tree.cut(k)], groups):
        return fitted, np.arange(len(groups))
    fitted = _with_bridges(with_sampling(fitted, context), groups, context)
    return merged_along(fitted, _links(fitted, groups), context)
