"""Choosing k: the cut after which separation drops most, among those that refits reproduce.

docs/method.md gives the reasons, and how the constants were calibrated.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jmcm._types import record
from jmcm.hierarchy.stability import Refit
from jmcm.hierarchy.tree import MergeTree

_DEPTH_THAT_MATTERS = math.log(2)
_STRUCTURE = 4.6  # evidence past that depth, which samples of one group stay under
_DIP = 3.5
_RIPPLE = 0.3  # nats; the depth of the valleys that Gaussians leave in any flat region
_PLAUSIBLE = 2  # evidence past that depth, once the data is known to have structure
_AGREEMENT_WORTH = 8  # nats of drop, between no agreement and full
_FINER_WORTH = 0.5  # times log k: among more clusters, drops are smaller by chance alone
_VOID = 15  # nats: a gap that no rows cross
DEEP = 3  # nats
_DEEPER, _DEEPER_WORTH = 4, 1.5  # for a cut whose valleys are all that many times the next
_BEYOND_DOUBT = 5  # standard errors of the valley, plus nats of drop
_LARGE_SHARE = 0.1
_REPRODUCED = 0.85
_MOST_COMPARED = 24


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


def _evidence(tree: MergeTree, depth: float) -> np.ndarray:
    """Return √(n − 1) · log(1 + p − depth) for each split that leaves no small cluster."""
    counts, depths = tree.n_observations[: tree.n_large - 1], tree.prominence[: tree.n_large - 1]
    return np.sqrt(np.maximum(counts - 1, 0)) * np.log1p(np.maximum(depths - depth, 0))


def beyond_chance(tree: MergeTree) -> np.ndarray:
    """Mark the splits whose valley more than halves the density, by more than chance would."""
    marks = _evidence(tree, _DEPTH_THAT_MATTERS) > _STRUCTURE
    return np.append(marks, np.zeros(len(tree.parent) - len(marks), bool))


def has_structure(tree: MergeTree, dip: float) -> bool:
    """Return whether a valley more than halves the density, or the rows confirm a shallower one.

    ``dip`` is the depth of the first split's valley in the rows themselves, in standard errors.
    """
    confirmed = dip > _DIP and np.any(_evidence(tree, _RIPPLE)[:1] > _PLAUSIBLE)
    return bool(confirmed or beyond_chance(tree).any())


def may_be_poles(tree: MergeTree, dip: float) -> bool:
    """Return whether the first split may only part the two ends of one long group.

    Scaled to length 1, such a group has a mode at each end, but its rows show no dip on a line.
    """
    return bool(dip < _DIP and tree.prominence[0] < _VOID / 2)


def _drops(tree: MergeTree, length: int) -> Float[np.ndarray, " length"]:
    """Return, for each k from 2, how far its split's log-separation is above all later ones.

    The last split has nothing to stand above, so a drop counts only as far as its evidence goes.
    """
    logs = np.log(np.maximum(tree.separation[: tree.n_large - 1], 1))
    later = np.maximum.accumulate(np.append(logs, 0)[::-1])[::-1][1:]
    drops = np.clip(logs - later, 0, _evidence(tree, _RIPPLE) / _PLAUSIBLE)
    return np.append(drops, np.zeros(length))[:length]


def choose_k(
    tree: MergeTree,
    dip: float,
    refits: Sequence[Refit] = (),
    n_rare: int = 0,
    climbed: bool = False,
) -> Support:
    """Return 1 unless the tree has structure, and else its best supported cuts.

    Rows that have ``climbed`` dug their own valleys, most of all the fine ones, and every refit
    inherits those. So depth counts for nothing, fineness for half and agreement for a quarter.
    """
    if not has_structure(tree, dip):
        return Support.one_cluster()
    ks = np.arange(2, tree.n_large + 1)
    drops = np.mean([_drops(t, len(ks)) for t in (tree, *(fit.tree for fit in refits))], axis=0)

    @functools.cache
    def agreement(split: int) -> float:
        return float(np.mean([fit.agreement(tree, split + 2) for fit in refits] or [1]))

    depths, plausible = tree.prominence[: len(ks)], _evidence(tree, _RIPPLE) > _PLAUSIBLE
    depths = depths * (not climbed)
    void = (depths > _VOID) & beyond_chance(tree)[: len(ks)]
    following = np.append(depths[1:], 0)
    if not refits:  # Among hundreds of valleys, a shallow one follows a void by chance.
        following = np.maximum.accumulate(following[::-1])[::-1]
    last_void = void & (following < _VOID / 2)
    deeper = np.minimum.accumulate(depths) > _DEEPER * np.maximum(np.append(depths[1:], 0), 1)
    finer = _FINER_WORTH / (1 + climbed) * np.log(ks)
    scores = drops + finer + _DEEPER_WORTH * (deeper | last_void)
    possible = np.flatnonzero(plausible & ~np.append(void[1:], False))
    by_score, by_drop = np.argsort([-scores[possible], -drops[possible]], kind="stable")
    # Rare groups score well for their voids, and would crowd the large drops out of the list.
    spare = min(n_rare, _MOST_COMPARED)
    compared = possible[np.union1d(by_score[:_MOST_COMPARED], by_drop[:spare])]
    worth = _AGREEMENT_WORTH / (4 if climbed else 1)
    scores[compared] += worth * np.array([agreement(split) for split in compared])
    ranked = compared[np.argsort(-scores[compared], kind="stable")]

    # A drop between two cuts that both hold is no reason to stop at the first.
    certain = tree.z[: len(ks)] + drops > _BEYOND_DOUBT
    total = refits[0].overlap.sum() if refits else np.inf
    large = tree.n_observations[: len(ks)] > _LARGE_SHARE * total
    holds = large & plausible & (certain | ~(certain | void).any()) & ~np.roll(last_void, 1)
    best = ranked[0]
    for split in range(best + 1, len(ks)):
        if not (void[split] or (holds[split] and agreement(split) > _REPRODUCED)):
            break
        best = split
    # What a climb digs is mostly shallow. If the rest is not, it is small groups beside large ones.
    rest = tree.prominence[best + 1 : len(ks)]
    if climbed and len(rest) and np.quantile(rest, 0.25) > DEEP:
        best += 1 + np.flatnonzero(rest > DEEP)[-1]

    clear = [
        s for s in ranked if s != best and drops[s] > math.log(2) and agreement(s) > _REPRODUCED
    ]
    listed = np.array([best, *clear])
    return Support(
        n_clusters=ks[listed],
        support=np.append(1, np.exp(scores[listed[1:]] - scores[ranked[0]])),
        drop=drops[listed],
        agreement=np.array([agreement(split) if refits else np.nan for split in listed]),
    )
