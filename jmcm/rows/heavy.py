"""Rows that hold much of the weight, alone or with their copies. No sample may miss them."""

import numpy as np
from jaxtyping import Bool, UInt32

from jmcm._types import Weights
from jmcm.device.hosts import Hosts

_HEAVY = 4  # times the weight of a point of the sample, so they take at most a quarter of it
_PROBES = 8  # for each point of the sample: a heavy row expects 32, and surely gets 8


def find_heavy_rows(
    keys: UInt32[np.ndarray, " n"], weights: Weights | None, size: int, seed: int, hosts: Hosts
) -> Bool[np.ndarray, " n"] | None:
    """Mark the rows that a sample of ``size`` must keep, given a key that copies share.

    Random probes name the suspects, whose weights are then added up exactly. So the answer is the
    same for a weight as for that many copies, in any order and on any hosts.
    """
    draws = np.sort(np.random.default_rng(seed).uniform(size=_PROBES * size))
    total = float(len(keys) if weights is None else weights.sum())
    places = (
        draws * total if weights is None else np.searchsorted(np.cumsum(weights), draws * total)
    )
    seen, hits = np.unique(keys.take(places.astype(np.intp), mode="clip"), return_counts=True)
    suspects = np.unique(hosts.concatenate(seen[hits >= _PROBES])[0])
    if not len(suspects):
        return None
    which = np.searchsorted(suspects, keys)
    which[suspects.take(which, mode="clip") != keys] = len(suspects)
    totals = hosts.add(np.bincount(which, weights, len(suspects) + 1).astype(float))[0]
    heavy = np.append(totals[:-1] >= _HEAVY * totals.sum() / size, False)
    return heavy[which] if heavy.any() else None
