"""Choosing among the trees of several bandwidths, and choosing k, without labels.

Trees are listed from the bandwidth of AICc downwards. The constants were set on the benchmark
suite and on simulated unimodal data; docs/method.md gives the reasons.
"""

import math
from collections.abc import Sequence

import numpy as np

from jmcm.hierarchy.merge import noise_z, padded_loss
from jmcm.hierarchy.tree import MergeTree

_DECISIVE_RATIO = 4.0
_DECISIVE_Z = 3.0
_OBVIOUS_RATIO = 50.0
_OBVIOUS_PROMINENCE = 2.3  # a valley ten times lower than its peaks
_OVERWHELMING_RATIO = 5000.0  # so great that the depth of the valleys no longer matters
_CHANCE_LOSS = 1.0  # what one spurious mode is worth, in nats
_LEAST_Z = 3.0
_MOST_DEPTH = 2.0  # in nats per row; a wider gap is no more of a gap
_STRUCTURE_MARGIN = 1.25


def _last_and_next(tree: MergeTree, k: int) -> tuple[float, float]:
    """Return the scores of the split that makes ``k`` clusters, and of the one after."""
    loss = padded_loss(tree.loss, tree.size, tree.prominence)
    scores = np.append((loss * tree.size)[: tree.n_large - 1], 0)
    return scores[k - 2], scores[k - 1]


def is_obvious(tree: MergeTree, k: int) -> bool:
    """Return whether ``k`` clusters stand so clear that no other bandwidth could do better."""
    if tree.n_large < k:
        return False
    last, following = _last_and_next(tree, k)
    deep = np.all(tree.prominence[: k - 1] > _OBVIOUS_PROMINENCE)
    return bool(
        last > (_OBVIOUS_RATIO if deep else _OVERWHELMING_RATIO) * following
        and np.all(tree.z[: k - 1] > noise_z(tree.n_occupied))
        and (deep or tree.n_occupied > k)
    )


def is_last_split(tree: MergeTree, k: int) -> bool:
    """Return whether no split after the one that makes ``k`` clusters is beyond doubt."""
    return not np.any(tree.z[k - 1 : tree.n_large - 1] > noise_z(tree.n_occupied))


def best_tree_for(trees: Sequence[MergeTree], k: int, home: int = 0) -> int:
    """Return the tree in which ``k`` clusters stand out most; if in none, one near ``home``."""

    def merit(steps_finer: int) -> tuple[float, ...]:
        tree = trees[steps_finer]
        if tree.n_large < k:
            return min(tree.n_occupied, k) - k, tree.n_large - k, -steps_finer
        if is_obvious(tree, k):
            return 3, -steps_finer
        last, following = _last_and_next(tree, k)
        if last > _DECISIVE_RATIO * following and tree.z[k - 2] > _DECISIVE_Z:
            return 2, math.log(last - _DECISIVE_RATIO * following) - 0.15 * steps_finer
        return 1, -math.log(following / max(last, 1e-300) + 0.03) - 0.5 * abs(steps_finer - home)

    return max(range(len(trees)), key=merit) if k > 1 else 0


def _large_splits(tree: MergeTree) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the size, z and mean loss per row of the splits that leave no small cluster."""
    loss = padded_loss(tree.loss, tree.size, tree.prominence)
    size, z, loss = (field[: tree.n_large - 1] for field in (tree.size, tree.z, loss))
    return size, z, np.minimum(loss / size, _MOST_DEPTH)


def _has_structure(tree: MergeTree, n_features: int) -> bool:
    _, z, depth = _large_splits(tree)
    # On a line one chance gap makes a deep valley, so there depth adds no evidence.
    evidence = z * (1 + depth) / _STRUCTURE_MARGIN if n_features > 1 else z
    return bool(np.any((evidence > noise_z(tree.n_occupied)) & (z >= _LEAST_Z)))


def _jumps(tree: MergeTree, unit_weight: float) -> np.ndarray:
    """Return, for each k from 2 up, the weakest split kept over the strongest one left out."""
    size, z, depth = _large_splits(tree)
    size = size / unit_weight
    # A valley that runs past many saddles is less likely to be a chance gap than one saddle is.
    strength = depth * size**2 * z * np.sqrt(tree.n_saddles[: len(z)])
    left_out = np.maximum.accumulate(np.append(strength[1:], 0)[::-1])[::-1]
    jumps = np.minimum.accumulate(strength) / (left_out + _CHANCE_LOSS * size * _LEAST_Z)
    # Among more clusters the weakest is weaker by chance alone.
    return np.where(z >= _LEAST_Z, jumps * np.sqrt(np.arange(len(z)) + 2), 0)


def choose_k(trees: Sequence[MergeTree], unit_weight: float, n_features: int) -> tuple[int, int]:
    """Return the k whose jumps, summed over the trees, are greatest, after its best tree."""
    votes = np.zeros((len(trees), max(tree.n_large for tree in trees)))
    for steps_finer, tree in enumerate(trees):
        if _has_structure(tree, n_features):
            discount = math.exp(-0.2 * steps_finer)
            votes[steps_finer, 1 : tree.n_large] = discount * _jumps(tree, unit_weight)
    winner = int(votes.sum(axis=0).argmax())
    obvious = [winner > 0 and is_obvious(tree, winner + 1) for tree in trees]
    return int(np.argmax(obvious if any(obvious) else votes[:, winner])), winner + 1


def confirm_k(tree: MergeTree, k: int, n_features: int) -> int:
    """Check a choice of k against the final tree, which has every saddle and every row."""
    if not _has_structure(tree, n_features):
        return 1
    # A split beyond doubt is kept, however much larger the ones before it are.
    certain = np.append(_large_splits(tree)[1] > noise_z(tree.n_occupied), False)
    return max(min(k, int(tree.n_large)), int(certain.argmin()) + 1)
