"""Where to cut a tree, given the probability of each split."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit, logit

from jmcm._types import record
from jmcm.hierarchy.tree import MergeTree

_SHOWS_GROUPS = 0.35  # the probability that some split must pass, or all the rows are one group
_SURE = 0.75  # a split of this probability is made, however few rows it parts
# One data set's splits tend to be all finer than its groups, or all coarser. So their log-odds
# share an error, which takes each of these values with the same chance.
_SHARED_ERRORS = np.array([-2.0, 0.0, 2.0])

ModeSizes = Float[np.ndarray, " m"]
"""The weight of each mode's rows, less any diffuse background, in the order of the graph."""


@record
class Support:
    """The values of k that the data supports, the chosen one first."""

    n_clusters: Int[np.ndarray, " c"]
    support: Float[np.ndarray, " c"]  # the agreement over the chosen cut's, and at most 1
    drop: Float[np.ndarray, " c"]  # the log of the last split's separation over the next one's
    agreement: Float[np.ndarray, " c"]  # the expected adjusted Rand index

    @classmethod
    def only(cls, k: int) -> "Support":
        return cls(np.full(1, k), np.ones(1), np.full(1, np.nan), np.full(1, np.nan))


def _log_odds(probability: np.ndarray) -> np.ndarray:
    return logit(np.clip(probability, 1e-300, 1 - 1e-16))


def expected_rand(
    tree: MergeTree, sizes: ModeSizes, probability: Float[np.ndarray, "m-1 cases"]
) -> Float[np.ndarray, "m cases"]:
    """Return the adjusted Rand index that each cut can expect, from k = 1 up.

    It is that of Fritsch and Ickstadt (2009), from the chance that two rows share a group. A
    mode's rows share one. Across a split, a row's group goes on only if the split is not real, and
    only from the part of each side that shares a group with a random row of that side.
    """
    shares = sizes[tree.order] / (sizes.sum() + 1e-300) + 1e-30
    # Of all pairs of rows: those that each merge joins, and those of them that share a group.
    joined, right = np.zeros(len(shares)), np.zeros((len(shares), probability.shape[1]))
    joined[-1] = right[-1] = shares @ shares
    reach = np.outer(shares, np.ones(probability.shape[1]))  # the expected share of that part
    for split in reversed(range(len(tree.parent))):
        child, parent = split + 1, tree.parent[split]
        same, merged = 1 - probability[split], shares[child] + shares[parent]
        joined[split] = 2 * shares[child] * shares[parent]
        right[split] = 2 * same * reach[child] * reach[parent]
        from_child = shares[child] * (reach[child] + same * reach[parent])
        from_parent = shares[parent] * (reach[parent] + same * reach[child])
        reach[parent] = (from_child + from_parent) / merged
        shares[parent] = merged
    in_clusters = np.cumsum(joined[::-1])[::-1, None]
    in_both = np.cumsum(right[::-1], axis=0)[::-1]
    in_groups = in_both[0]
    by_chance = in_clusters * in_groups
    return (in_both - by_chance) / ((in_clusters + in_groups) / 2 - by_chance + 1e-12)


def _curves(tree: MergeTree, sizes: ModeSizes) -> Float[np.ndarray, "large errors"]:
    """Return the expected index of each cut of large clusters, under each shared error."""
    probability = expit(_log_odds(tree.probability)[:, None] + _SHARED_ERRORS)
    return expected_rand(tree, sizes, probability)[: tree.n_large]


def shows_groups(probability: Float[np.ndarray, " splits"], n_large: int) -> bool:
    """Return whether some split of large clusters shows that the rows are not all one group."""
    return bool(np.any(probability[: n_large - 1] > _SHOWS_GROUPS))


def _best_cut(tree: MergeTree, curve: Float[np.ndarray, " large"]) -> int:
    if not shows_groups(tree.probability, tree.n_large):
        return 1
    probability = tree.probability[: tree.n_large - 1]
    k = np.max(2 + np.flatnonzero(probability > _SURE), initial=2 + curve[1:].argmax())
    further = np.append(0, np.cumsum(_log_odds(probability[k - 1 :])))
    return int(k + further.argmax())


def best_k(tree: MergeTree, sizes: ModeSizes) -> int:
    """Return 1 if no split shows groups, and otherwise the cut of the greatest expected index.

    The index hardly sees a rare group, so the cut goes on as far as any split that is sure, and
    then to where the further splits have the greatest odds of all being real, against none.
    """
    return _best_cut(tree, _curves(tree, sizes).mean(axis=1))


def choose_k(tree: MergeTree, sizes: ModeSizes, standing: int | None = None) -> Support:
    """Return the best cut, or a ``standing`` one, and the others that hold up.

    The finest of those is the best if the probabilities all err on the low side. A coarser one is
    listed if separation halves after it.
    """
    curves = _curves(tree, sizes)
    curve = curves.mean(axis=1)
    k = standing or _best_cut(tree, curve)
    if not 1 < k <= tree.n_large:
        return Support.only(k)
    ks, agreement = np.arange(2, tree.n_large + 1), np.maximum(curve[1:], 0)
    finest = max(k, ks[curves[1:, _SHARED_ERRORS.argmax()].argmax()])
    drops = -np.diff(np.log(np.maximum(tree.levels()[: len(ks)], 1)), append=0)
    support = np.minimum((agreement + 1e-12) / (agreement[k - 2] + 1e-12), 1)
    listed = np.flatnonzero((ks == k) | (ks == finest) | ((ks < finest) & (drops > np.log(2))))
    listed = listed[np.lexsort((-support[listed], ks[listed] != k))]
    return Support(ks[listed], support[listed], drops[listed], agreement[listed])


def at_resolution(tree: MergeTree, n_clusters: int, resolution: float) -> int:
    """Return the number of clusters at ``resolution``, given that at 1.

    Above 1, the threshold falls to the odds of the likeliest split that the cut lacks, over
    resolution², and the cut gains as many as pass it. Below 1 it rises in the same way, from the
    least likely split that the cut has. A tree with no probabilities goes by its separations.
    """
    if np.isnan(levels := _log_odds(tree.probability[: tree.n_large - 1])).any():
        levels = np.log(tree.levels()[: tree.n_large - 1] + 1e-300)
    (kept, left), step = np.split(levels, [n_clusters - 1]), 2 * np.log(resolution)
    if resolution > 1 and len(left):
        return n_clusters + int(np.sum(left > left.max() - step))
    if resolution < 1 and len(kept):
        return 1 + int(np.sum(kept > kept.min() - step))
    return n_clusters
