"""Near copies among embeddings, such as reposts. They would be each other's only neighbours."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jmcm.coordinates.chance import Chance
from jmcm.coordinates.reduction import unit_length
from jmcm.rows.sample import Sample
from jmcm.spanning import connected_pieces

_NEAR = 0.05  # of the gap in cosine that chance leaves
_FEWEST, _MOST = 3, 100  # A pair does no harm, and more rows than that are a group.
_ORDERS, _BITS = 8, 24


def _families(keys: Float[np.ndarray, "n p"], least_cosine: float) -> Int[np.ndarray, " n"]:
    """Link rows that are that alike, and adjacent in the order of a random hash (Charikar 2002)."""
    planes = np.random.default_rng(0).normal(size=(_ORDERS, keys.shape[1], _BITS))
    links = []
    for each in planes.astype(keys.dtype):
        order = np.argsort((keys @ each > 0) @ (1 << np.arange(_BITS)), kind="stable")
        near = np.einsum("np,np->n", keys[order[1:]], keys[order[:-1]]) > least_cosine
        links.append([order[1:][near], order[:-1][near]])
    return connected_pieces(len(keys), np.concatenate(links, axis=1))


def with_copies_pooled(sample: Sample, chance: Chance) -> tuple[Sample, np.ndarray] | None:
    """Return one row for each family of near copies, and where each row went; None if none."""
    keys = unit_length(sample.rows[:, :-1]).astype(np.float32)
    families, every = _families(keys, 1 - _NEAR * (1 - chance.usual)), np.arange(len(keys))
    sizes, firsts = np.bincount(families), np.unique(families, return_index=True)[1]
    if not (pooled := (sizes >= _FEWEST) & (sizes <= _MOST)).any():
        return None
    places = np.unique(np.where(pooled[families], firsts[families], every), return_inverse=True)[1]
    weights = np.bincount(places, sample.weights)
    shares = sparse.csr_array((sample.weights / weights[places], (places, every)))
    usual = weights / np.bincount(places)  # At their whole weight they would make a mode.
    return dataclasses.replace(sample, rows=shares @ sample.rows, weights=usual), places
