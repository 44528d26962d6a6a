"""From the clusters of one density to those of the next: which they are, and their numbers."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Int
from scipy.sparse import coo_array

from jmcm._types import Weights
from jmcm.exceptions import ClusteringWarning
from jmcm.fitted import Fitted
from jmcm.hierarchy.changes import Changes
from jmcm.hierarchy.choice import at_resolution, best_k, choose_k
from jmcm.hierarchy.merge import recorded
from jmcm.hierarchy.numbering import Roster, heirs, related, shared_weights
from jmcm.hierarchy.order import by_loss, by_separation
from jmcm.hierarchy.standing import Loyal, commonest
from jmcm.hierarchy.tree import MergeTree
from jmcm.lasting.parting import lacking_modes, parted, shares_of
from jmcm.lasting.regrouping import forest_of, least_size, regrouped, shapes_of, with_rest_merged
from jmcm.pipeline.settings import FitContext
from jmcm.summary.parts import Parts

NOTABLY_MORE = 0.2
"""The growth in rows after which a new density may show more than the last did."""


def _edited(fitted: Fitted) -> Int[np.ndarray, " e"]:
    numbers = fitted.founded(None)
    return numbers[fitted.numbering.edited[numbers]]


def _expected(old: Fitted, new: Fitted) -> Weights:
    """Return the size of each new mode, in a whole that weighs what the old one did."""
    return new.mode_sizes * old.mode_sizes.sum() / new.mode_sizes.sum()


def _signal(fitted: Fitted) -> Weights:
    assert fitted.sampling is not None
    return fitted.sampling.signal(fitted.losses)


def _relations(old: Fitted, new: Fitted, clusters: np.ndarray, shared: coo_array) -> coo_array:
    """Return the old clusters that each of some ``clusters`` of the new modes is related to."""
    shape = clusters.max() + 1, len(old.numbering.names)
    pooled = shared_weights(clusters[shared.coords[0]], shared.coords[1], shared.data, shape)
    return related(pooled, np.bincount(clusters, _expected(old, new)), old.cluster_sizes(None))


def _leaning_tree(old: Fitted, new: Fitted, shared: coo_array, context: FitContext) -> MergeTree:
    forest, least = forest_of(new), least_size(new, context)
    grown = new.weight_at_search > (1 + NOTABLY_MORE) * old.weight_at_search
    judge = Loyal(forest, shapes_of(new), shared, _expected(old, new), grown)
    order = by_loss if context.settings.merge_order == "loss" else by_separation
    return recorded(
        forest, judge, order(forest, least, judge), np.zeros(len(new.graph.saddles)), least
    )


def _with_edits_kept(
    old: Fitted, new: Fitted, clusters: np.ndarray, shared: coo_array
) -> np.ndarray:
    """Gather the modes of each edited cluster, even if they are small or are no neighbours."""
    edited, relations = _edited(old), _relations(old, new, clusters, shared)
    usual, own = commonest(relations)[0][clusters], commonest(shared)[0]
    labels = np.where((usual >= 0) & np.isin(own, edited), own, usual)
    groups = np.where(np.isin(labels, edited), clusters.max() + 1 + labels, clusters)
    return with_rest_merged(new.tree, np.where(new.mode_sizes > 0, groups, -1))


def _groups(
    old: Fitted, new: Fitted, shared: coo_array, context: FitContext
) -> tuple[np.ndarray, int | None]:
    """Return the cluster of each new mode; and the best k, if the settings overrule it."""
    settings, tree = context.settings, _leaning_tree(old, new, shared, context)
    best, edited = best_k(tree, _signal(new)), len(_edited(old)) > 0
    k = at_resolution(tree, best, settings.resolution)
    k = k if edited else settings.n_clusters or k
    clusters = tree.cut(min(k, tree.n_occupied))
    groups = _with_edits_kept(old, new, clusters, shared) if edited else clusters
    return groups, None if k == best else best


def _with_edited_modes(
    old: Fitted, new: Fitted, earlier: Parts, context: FitContext
) -> tuple[Fitted, coo_array]:
    """Where the new density has no valley between clusters that the user parted, dig it again."""
    if not len(earlier.labels):
        return new, coo_array((len(new.graph.modes), 1))
    modes, shared = shares_of(new, earlier, context)
    if not len(lost := np.intersect1d(lacking_modes(earlier, modes, shared), _edited(old))):
        return new, shared
    finer = parted(new, earlier, lost, context)
    return finer, shares_of(finer, earlier, context)[1]


def _warn_of_lost_edits(old: Fitted, new: Fitted) -> None:
    assert new.changes is not None
    absorbed = np.setdiff1d(new.changes.origins[1], new.founded(None))
    if len(lost := np.intersect1d(absorbed, _edited(old))):
        warnings.warn(
            f"The edited clusters {lost.tolist()} can no longer be told from their neighbours, "
            "and have joined them. See changes_.",
            ClusteringWarning,
            stacklevel=2,
        )


def succeeding(old: Fitted, new: Fitted, earlier: Parts, context: FitContext) -> Fitted:
    """Cut and number a ``new`` model so that it follows the ``old``.

    The ``earlier`` points are in the new coordinates, with their old numbers and weights.
    """
    if context.settings.n_clusters and len(_edited(old)):
        # The edits overrule that number, so every cluster of its cut stands in for it.
        old = dataclasses.replace(old, roster=old.numbering.marked(old.founded(None)))
    new, shared = _with_edited_modes(old, new, earlier, context)
    with context.timing("merging"):
        groups, best = context.hosts.agree(_groups(old, new, shared, context))
        tree, (new, order) = new.tree, regrouped(new, groups, context)
    k, places = int(new.n_clusters), np.argsort(order)
    shared = coo_array((shared.data, (places[shared.coords[0]], shared.coords[1])), shared.shape)
    numbers = heirs(_relations(old, new, new.tree.cut(k), shared))
    roster = Roster(np.full(len(order), -1), old.numbering.names, old.numbering.edited)
    new = dataclasses.replace(new, roster=roster.given(numbers))
    chosen = min(best or k, new.tree.n_occupied)
    if not np.isnan(tree.probability).any() and (
        new.tree is not tree or chosen != new.support.n_clusters[0]
    ):
        new = dataclasses.replace(new, support=choose_k(new.tree, _signal(new), standing=chosen))
    _warn_of_lost_edits(old, new := with_changes(old, new, shared))
    return new


def with_changes(old: Fitted, new: Fitted, shared: coo_array) -> Fitted:
    """Record what became of the old clusters, given their weights in each new mode."""
    clusters, count = new.mode_clusters(None), len(new.numbering.names)
    flows = shared_weights(
        clusters[shared.coords[0]], shared.coords[1], shared.data, (count, count)
    )
    numbers, sizes = np.sort(old.founded(None)), np.bincount(clusters, _expected(old, new))
    return dataclasses.replace(
        new, changes=Changes.of(flows, sizes, numbers, old.cluster_sizes(None)[numbers])
    )
