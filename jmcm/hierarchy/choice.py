"""Choosing k, once the tree is known to have structure: the cut of the highest score.

docs/method.md says what each term is for, and what its weight was set on.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jmcm._types import record
from jmcm.hierarchy.order import UNSEEN_ROWS
from jmcm.hierarchy.stability import Refit
from jmcm.hierarchy.structure import plausible
from jmcm.hierarchy.tree import MergeTree
from jmcm.hierarchy.voids import DEEP, VOID
from jmcm.summary.summary import Summary

_AGREEMENT, _COARSE, _USUAL, _COMPLETE = 22, 4, 14, 16  # the weights in the score
_USUAL_LEVEL, _MANY = 0.55, 30_000
_CHANCE_BORDER = 10  # rows; a valley that so few define may be a chance gap
_CERTAIN = 4  # standard errors
_FAINT = 0.02  # separation for each observation
_REPRODUCED = 0.75
_STRAY = 0.01  # the share of valleys that are shallow by chance, in a crowd of deep ones

_ForEachK = Float[np.ndarray, " k"]


@record
class Support:
    """The values of k that the data supports, the chosen one first."""

    n_clusters: Int[np.ndarray, " c"]
    support: Float[np.ndarray, " c"]  # one for the chosen, falling to zero
    drop: Float[np.ndarray, " c"]  # the log of the last split's separation over the next one's
    agreement: Float[np.ndarray, " c"]  # NaN if nothing was refitted

    @classmethod
    def one_cluster(cls) -> "Support":
        return cls(np.ones(1, int), np.ones(1), np.full(1, np.nan), np.full(1, np.nan))


def _log_levels(separations: Sequence[np.ndarray], length: int) -> _ForEachK:
    """Return, over some trees, the mean log of the greatest separation from each split on."""
    padded = (np.append(np.maximum(each, 1), np.ones(length)) for each in separations)
    return np.log([np.maximum.accumulate(each[::-1])[::-1][:length] for each in padded]).mean(0)


def _usual_cut(trees: Sequence[MergeTree], n: float, weight: float) -> Bool[np.ndarray, " k"]:
    """Mark the cut at the separation where the classes of real data usually end."""
    firm = []
    for tree in trees:
        rows = tree.overlap / weight
        doubt = np.where(tree.z > 2 * _CERTAIN, 1, (rows + UNSEEN_ROWS) / (rows + _CHANCE_BORDER))
        firm.append((tree.separation * doubt)[: tree.n_large - 1])
    above = _log_levels(firm, trees[0].n_large) > math.log(_USUAL_LEVEL * n * (1 + n / _MANY))
    return above[:-1] & ~above[1:]


def _last(marks: np.ndarray) -> Bool[np.ndarray, " k"]:
    return marks & (np.cumsum(marks) == marks.sum())


def choose_k(
    tree: MergeTree, refits: Sequence[Refit], summary: Summary, observation_weight: float
) -> Support:
    """Return the cut of the highest score, and the others that hold up.

        score(k) = drop + 22 agreement − 4 / k + 14 usual + 16 complete + island + certain

    ``drop`` is the fall in log-separation after the cut. Its ``agreement`` with the refits counts
    for a fifth if they all share one climb. The other terms are 0 or 1:

    - ``usual``: it is the cut at a separation of 0.55 n (1 + n / 30,000), for n observations.
      That needs refits and over three dimensions, since thin shapes have chance gaps of any size.
      It does not count if the refits reproduce a coarser cut, but not this one.
    - ``complete``: it makes every plausible split, and they are all clear, or 99% are deep.
    - ``island``: it ends the run of islands, from the root down.
    - ``certain``: the same, of valleys that are four standard errors deep.

    A climb digs valleys of its own, so climbed rows have only ``complete`` among those four.
    The score is taken over the plausible cuts that leave no deep void inside a cluster.
    """
    trees, ks = [tree, *(fit.tree for fit in refits)], np.arange(2, tree.n_large + 1)
    n, large = summary.weights.sum() / observation_weight, slice(len(ks))
    levels = _log_levels([each.separation[: each.n_large - 1] for each in trees], tree.n_large)
    drops, levels = -np.diff(levels), levels[:-1] - math.log(n)
    agreements = [fit.agreement(tree, tree.n_large) for fit in refits]
    agreement = np.mean(agreements or [np.ones(len(ks))], axis=0)

    thin = summary.n_features <= 3
    has_a_scale = bool(refits) and not (thin or summary.climbed)
    possible, voids = plausible(tree)[large], tree.void[large]
    # Beside voids of thousands of nats, one of twenty is a chance gap in a thin curve.
    uncrossed = possible & (voids > max(VOID, math.sqrt(voids.max())))
    allowed = possible & (ks >= ks[uncrossed].max(initial=0))
    reproduced = agreement > _REPRODUCED
    usual = _usual_cut(trees, n, observation_weight) & has_a_scale
    usual &= reproduced | ~np.logical_or.accumulate(reproduced & allowed)
    all_deep = np.cumsum(tree.prominence[large] <= DEEP) <= _STRAY * ks
    all_clear = (levels > math.log(10 * _FAINT)) & (drops > 1)
    complete = _last(possible) & (all_clear | all_deep)
    island, certain = voids > 2 * DEEP, (tree.z[large] > _CERTAIN) & (not summary.climbed)
    scores = drops + _AGREEMENT * agreement / (5 if summary.climbed else 1) - _COARSE / ks
    scores += _USUAL * usual + _COMPLETE * complete
    scores += sum(_last(np.logical_and.accumulate(run)) for run in (island, certain))

    best = int(np.where(allowed, scores, -np.inf).argmax())
    holds = possible & (tree.levels()[large] > _FAINT * n) & reproduced
    holds &= island | certain | (not thin)  # Every start finds a chance gap in a thin shape.
    listed = (_last(holds) & (ks > ks[best])) | (holds & (drops > math.log(2)))
    others = np.flatnonzero(listed & (ks != ks[best]))
    ranked = np.append(best, others[np.argsort(-scores[others], kind="stable")])
    return Support(
        n_clusters=ks[ranked],
        support=np.exp(np.minimum(scores[ranked] - scores[best], 0) / _COARSE),
        drop=drops[ranked],
        agreement=agreement[ranked] if refits else np.full(len(ranked), np.nan),
    )
