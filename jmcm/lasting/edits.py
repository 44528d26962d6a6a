"""What a user can do to the clusters of a fitted model."""

import dataclasses
import numbers
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from jmcm.fitted import Fitted
from jmcm.hierarchy.numbering import shared_weights
from jmcm.hierarchy.standing import commonest
from jmcm.labels.labeller import Labeller
from jmcm.lasting.parting import parted, shares_of
from jmcm.lasting.regrouping import least_size, regrouped, with_rest_merged
from jmcm.lasting.remapping import remapped
from jmcm.lasting.succession import with_changes
from jmcm.periodic import wrapped
from jmcm.pipeline.carrying import stand_ins
from jmcm.pipeline.settings import FitContext
from jmcm.summary.parts import Parts

_MOST_LISTED = 12


def _existing(fitted: Fitted, cluster: Any) -> int:
    standing = sorted(fitted.founded(None).tolist())
    whole = isinstance(cluster, numbers.Integral) and not isinstance(cluster, bool)
    if whole and int(cluster) in standing:
        return int(cluster)
    ended = " It has ended." * bool(whole and 0 <= cluster < len(fitted.numbering.names))
    listed = ", ".join(map(str, standing[:_MOST_LISTED])) + ", …" * (len(standing) > _MOST_LISTED)
    asked = int(cluster) if whole else cluster
    raise ValueError(f"There is no cluster {asked!r}.{ended} The model has {listed}.")


def _recorded(old: Fitted, new: Fitted, before: np.ndarray, made: np.ndarray) -> Fitted:
    """Mark the clusters that an edit ``made``. ``before`` has the old cluster of each mode."""
    new = dataclasses.replace(new, roster=new.numbering.marked(made))
    shape = len(before), len(old.numbering.names)
    return with_changes(
        old, new, shared_weights(np.arange(len(before)), before, new.mode_sizes, shape)
    )


def recut(fitted: Fitted, k: int, edited: bool, context: FitContext) -> Fitted:
    """Unless the cut is ``edited``, updates may change any of its clusters again."""
    new = regrouped(fitted, fitted.tree.cut(k), context)[0]
    roster = new.numbering.with_founders(int(new.n_clusters))
    new = dataclasses.replace(
        new, roster=dataclasses.replace(roster, edited=np.zeros_like(roster.edited))
    )
    return _recorded(
        fitted, new, fitted.mode_clusters(None), new.founded(None) if edited else np.empty(0)
    )


def merge(fitted: Fitted, clusters: Any, context: FitContext) -> Fitted:
    listed = isinstance(clusters, Iterable) and not isinstance(clusters, str | Mapping)
    merged = sorted({_existing(fitted, cluster) for cluster in clusters}) if listed else []
    if len(merged) < 2:
        raise ValueError(f"merge takes a list of two clusters or more, not {clusters!r}.")
    before = fitted.mode_clusters(None)
    groups = np.where(np.isin(before, merged), merged[0], before)
    new, order = regrouped(fitted, groups, context)
    roster = new.numbering.given(groups[order][: new.n_clusters])
    names = roster.names.copy()
    names[merged[0]] = next(filter(None, names[merged]), "")
    new = dataclasses.replace(new, roster=dataclasses.replace(roster, names=names))
    return _recorded(fitted, new, before[order], np.array(merged[:1]))


def _finer(
    fitted: Fitted, groups: np.ndarray, group: int, n_parts: int, context: FitContext
) -> tuple[Fitted, Int[np.ndarray, " m"]] | None:
    """Part a group of modes by k-means. Its other parts get the numbers after the modes'."""
    from sklearn.cluster import KMeans  # slow to import

    points, weights = stand_ins(fitted, context.engine)
    modes = Labeller(fitted, context.engine).locate_points(points).modes
    parts = Parts(points, weights, groups[modes])
    own = parts.take(inside := parts.labels == group)
    if len(np.unique(own.points, axis=0)) < n_parts:
        return None
    k_means = KMeans(n_parts, n_init=4, random_state=int(context.rng.integers(1 << 31)))
    gaps = wrapped(
        own.points - fitted.graph.modes[group] * fitted.mixture.scales, fitted.frame.periods
    )
    wanted = np.append(group, len(groups) + np.arange(n_parts - 1))
    parts.labels[inside] = wanted[k_means.fit(gaps, sample_weight=own.weights).labels_]
    finer = parted(fitted, parts, wanted, context)
    groups = np.where(finer.mode_sizes > 0, commonest(shares_of(finer, parts, context)[1])[0], -1)
    if not np.isin(np.unique(parts.labels), groups).all():
        return None
    roster = dataclasses.replace(fitted.numbering, numbers=np.full(len(groups), -1))
    groups = with_rest_merged(finer.tree, groups)
    return dataclasses.replace(finer, roster=roster), groups


def split(fitted: Fitted, cluster: Any, n_parts: int, context: FitContext) -> Fitted:
    cluster, before, new = _existing(fitted, cluster), fitted.mode_clusters(None), fitted
    founders, sizes = np.arange(len(before)) < fitted.n_clusters, np.append(0, fitted.tree.size)
    large = (sizes > 0) & (sizes >= least_size(fitted, context))
    below = np.flatnonzero(~founders & (before == cluster) & large)[: n_parts - 1]
    founders[below] = True
    groups = fitted.tree.clusters_founded_by(founders)
    if lacking := n_parts - 1 - len(below):
        largest = np.bincount(groups, fitted.mode_sizes * (before == cluster)).argmax()
        if (found := _finer(fitted, groups, int(largest), 1 + lacking, context)) is None:
            raise ValueError(
                f"Cluster {cluster} cannot be split into {n_parts} parts: it has too few distinct "
                "rows for each to have a mode of its own. Ask for fewer."
            )
        new, groups = found
        before = np.append(before, np.full(lacking, cluster))[groups]
    new, order = regrouped(new, groups, context)
    before, k = before[order], int(new.n_clusters)
    parts, former = before[:k] == cluster, new.numbering.numbers[:k]
    # A part that was a cluster before has its number back.
    given = np.where(parts, np.where(np.isin(former, before), -1, former), before[:k])
    given[np.argmax(np.bincount(new.tree.cut(k), new.mode_sizes) * parts)] = cluster
    new = dataclasses.replace(new, roster=new.numbering.given(given))
    return remapped(fitted, _recorded(fitted, new, before, new.founded(None)[parts]), context)


def rename(fitted: Fitted, names: Any) -> Fitted:
    if not hasattr(names, "items"):
        raise ValueError(f"rename takes a dict of clusters and their names, not {names!r}.")
    every = fitted.numbering.names.tolist()
    for cluster, name in names.items():
        if name is not None and not (isinstance(name, str) and _is_one_line(name)):
            raise ValueError(f"A name must be one line of text, or None for none. Got {name!r}.")
        every[_existing(fitted, cluster)] = name or ""
    return dataclasses.replace(
        fitted, roster=dataclasses.replace(fitted.numbering, names=np.array(every))
    )


def _is_one_line(name: str) -> bool:
    return not any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in name)
