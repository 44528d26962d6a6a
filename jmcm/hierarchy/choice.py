"""Where to cut a tree, given the probability of each split."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logit

from jmcm._types import record
from jmcm.hierarchy.stability import Refits, agreement
from jmcm.hierarchy.tree import MergeTree


@record
class Support:
    """The values of k that the data supports, the chosen one first."""

    n_clusters: Int[np.ndarray, " c"]
    support: Float[np.ndarray, " c"]  # one for the chosen, falling to zero
    drop: Float[np.ndarray, " c"]  # the log of the last split's separation over the next one's
    agreement: Float[np.ndarray, " c"]  # NaN if nothing was refitted

    @classmethod
    def only(cls, k: int) -> "Support":
        return cls(np.full(1, k), np.ones(1), np.full(1, np.nan), np.full(1, np.nan))


def _log_odds(tree: MergeTree) -> Float[np.ndarray, " large-1"]:
    return logit(np.clip(tree.probability[: tree.n_large - 1], 1e-300, 1 - 1e-16))


def likeliest_k(tree: MergeTree) -> int:
    """Return the likeliest cut, were the splits independent."""
    return 1 + int(np.argmax(np.append(0, np.cumsum(_log_odds(tree)))))


def choose_k(
    tree: MergeTree, refits: Refits, doubtful: float = 0.1, standing: int | None = None
) -> Support:
    """Return the likeliest cut, or a ``standing`` one, and the others that hold up.

    The finest of those makes every split of a probability above ``doubtful``. A coarser one is
    listed if separation halves after it. Its support is its odds against the chosen cut, for each
    split between the two.
    """
    totals = np.cumsum(odds := _log_odds(tree))
    k = standing or likeliest_k(tree)
    if not 1 < k <= tree.n_large:
        return Support.only(k)
    ks = np.arange(2, tree.n_large + 1)
    finest = ks[odds > logit(doubtful)].max(initial=k)
    drops = -np.diff(np.log(np.maximum(tree.levels()[: len(ks)], 1)), append=0)
    support = np.exp(np.minimum(totals - totals[k - 2], 0) / np.maximum(np.abs(ks - k), 1))
    listed = np.flatnonzero((ks == k) | (ks == finest) | ((ks < finest) & (drops > np.log(2))))
    listed = listed[np.lexsort((-support[listed], ks[listed] != k))]
    return Support(ks[listed], support[listed], drops[listed], agreement(tree, refits)[listed])


def at_resolution(tree: MergeTree, n_clusters: int, resolution: float) -> int:
    """Return the number of clusters at ``resolution``, given that at 1.

    Above 1, the threshold falls to the odds of the likeliest split that the cut lacks, over
    resolution², and the cut gains as many as pass it. Below 1 it rises in the same way, from the
    least likely split that the cut has. A tree with no probabilities goes by its separations.
    """
    if np.isnan(levels := _log_odds(tree)).any():
        levels = np.log(tree.levels()[: tree.n_large - 1] + 1e-300)
    (kept, left), step = np.split(levels, [n_clusters - 1]), 2 * np.log(resolution)
    if resolution > 1 and len(left):
        return n_clusters + int(np.sum(left > left.max() - step))
    if resolution < 1 and len(kept):
        return 1 + int(np.sum(kept > kept.min() - step))
    return n_clusters
