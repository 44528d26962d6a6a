"""Rare groups that stand apart are clusters, whatever number is chosen for the common ones.

Separation weighs size, and refits see only the summary, so both would pass over a hundred rows in
a million. Such a group is judged by itself, on its own rows.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Int

from jmcm.hierarchy.choice import Support
from jmcm.hierarchy.structure import beyond_chance
from jmcm.hierarchy.tree import MergeTree
from jmcm.summary.summary import FINEST_SHARE

_APART = 3  # nats
_UNDERSAMPLED = 4  # the group has that many observations for each that the summary gives it
_MOST_SHARED = 0.05  # of its rows


def rare_splits(
    tree: MergeTree, total: float, observation_weight: float
) -> Bool[np.ndarray, " m-1"]:
    """Mark the splits of light groups that share almost no rows across a deep valley."""
    unseen = tree.n_observations > _UNDERSAMPLED * tree.size / observation_weight
    apart = (tree.overlap < _MOST_SHARED * tree.size) & (tree.prominence > _APART)
    return unseen & apart & (tree.size < FINEST_SHARE * total) & beyond_chance(tree)


def wanted_cuts(tree: MergeTree, k: int, rare: np.ndarray) -> Int[np.ndarray, "2 m"]:
    """Return each mode's cluster at ``k``, and the same with the rare groups taken out."""
    founds = np.append(True, rare) | (np.arange(len(tree.order)) < k)
    return np.stack([tree.cut(k), tree.clusters_founded_by(founds)])


def with_rare_groups(
    support: Support, rare: np.ndarray, tree: MergeTree, cuts: np.ndarray
) -> Support:
    """Renumber the supported cuts for a ``tree`` that was merged again to keep ``cuts``."""
    k, labels = support.n_clusters[0], cuts[1][tree.order]
    apart = np.flatnonzero((labels[1:] != labels[tree.parent])[: tree.n_large - 1])
    later = np.array([rare[n - 1 :].sum() * (n > k) for n in support.n_clusters])
    ks = np.append(apart.max(initial=-1) + 2, (support.n_clusters + later)[1:])
    return dataclasses.replace(support, n_clusters=np.minimum(ks, tree.n_large))
