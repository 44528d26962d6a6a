"""Choosing among the trees of several bandwidths, and choosing k, without labels.

Trees are listed from the bandwidth of AICc downwards. The constants were set on the benchmark
suite and on simulated unimodal data; docs/method.md gives the reasons.
"""

import math
from collections.abc import Sequence

import numpy as np

from jmcm.hierarchy.merge import noise_z
from jmcm.hierarchy.tree import MergeTree

_DECISIVE_RATIO = 4.0
_DECISIVE_Z = 3.0
_OBVIOUS_RATIO = 50.0
_OBVIOUS_PROMINENCE = 2.3  # a valley ten times lower than its peaks
_CHANCE_LOSS = 3.0  # what one spurious mode is worth, in nats
_LEAST_Z = 3.5
_STRUCTURE_MARGIN = 1.25


def _last_and_next(tree: MergeTree, k: int) -> tuple[float, float]:
    """Return the scores of the split that makes ``k`` clusters, and of the one after."""
    scores = np.append((tree.loss * tree.size)[: tree.n_large - 1], 0)
    return scores[k - 2], scores[k - 1]


def is_obvious(tree: MergeTree, k: int) -> bool:
    """Return whether ``k`` clusters stand so clear that no other bandwidth could do better."""
    if tree.n_large < k:
        return False
    last, following = _last_and_next(tree, k)
    return bool(
        last > _OBVIOUS_RATIO * following
        and np.all(tree.z[: k - 1] > noise_z(tree.n_occupied))
        and np.all(tree.prominence[: k - 1] > _OBVIOUS_PROMINENCE)
    )


def best_tree_for(trees: Sequence[MergeTree], k: int) -> int:
    """Return the tree in which ``k`` clusters stand out most from ``k + 1``."""

    def merit(steps_finer: int) -> tuple[float, ...]:
        tree = trees[steps_finer]
        if tree.n_large < k:
            return min(tree.n_occupied, k) - k, tree.n_large - k, -steps_finer
        last, following = _last_and_next(tree, k)
        if last > _DECISIVE_RATIO * following and tree.z[k - 2] > _DECISIVE_Z:
            return 2, math.log(last - _DECISIVE_RATIO * following) - 0.15 * steps_finer
        # With no clear winner, stay near the bandwidth that the likelihood supports.
        return 1, -math.log(following / max(last, 1e-300) + 0.03) - 0.5 * steps_finer

    return max(range(len(trees)), key=merit) if k > 1 else 0


def _jumps(tree: MergeTree, unit_weight: float) -> np.ndarray:
    """Score each k from 2 up by the jump in loss after it; minus infinity where it is noise."""
    splits = slice(tree.n_large - 1)
    loss, z = tree.loss[splits] / unit_weight, tree.z[splits]
    depth = np.minimum(tree.loss[splits] / tree.size[splits], 2)
    if not np.any(z * (1 + depth) > _STRUCTURE_MARGIN * noise_z(tree.n_occupied)):
        return np.array([-np.inf])
    kept = np.maximum(np.minimum.accumulate(loss), 1e-300)
    merged = np.maximum.accumulate(np.append(loss[1:], 0)[::-1])[::-1]
    jumps = np.log(kept / (merged + _CHANCE_LOSS)) + 0.5 * np.log(np.arange(len(loss)) + 2)
    return np.where(z >= _LEAST_Z, jumps, -np.inf)


def choose_k(trees: Sequence[MergeTree], unit_weight: float) -> tuple[int, int]:
    """Return the tree with the sharpest jump in loss, and the number of clusters there."""
    jumps = [_jumps(tree, unit_weight) for tree in trees]
    best = int(np.argmax([jump.max() for jump in jumps]))
    if jumps[best].max() == -np.inf:
        return 0, 1
    tree = trees[best]
    # A split beyond doubt is kept, however much larger the ones before it are.
    certain = np.append(tree.z[: tree.n_large - 1] > noise_z(tree.n_occupied), False)
    return best, max(int(jumps[best].argmax()) + 2, int(certain.argmin()) + 1)
