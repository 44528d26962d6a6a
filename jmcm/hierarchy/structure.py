"""The one test for k = 1: is any valley deeper than chance would dig in a single group?"""

import math

import numpy as np
from jaxtyping import Bool, Float

from jmcm.hierarchy.tree import MergeTree
from jmcm.hierarchy.voids import VOID

_BEYOND_CHANCE = 4.6  # evidence of a halved density, which samples of one group stay under
_MOST_ROWS = 1000  # past that, a fitted depth errs by the mixture's shape and not by chance
_DIP = 3.5  # standard errors
_RIPPLE = 0.3  # nats; the depth of the valleys that Gaussians leave in any flat region
_PLAUSIBLE = 2  # evidence past that depth, once the data is known to have structure


def _evidence(tree: MergeTree, depth: float) -> Float[np.ndarray, " m-1"]:
    """Return √(n − 1) · log(1 + p − depth) for each split, or zero if it leaves a small cluster."""
    rows = np.clip(tree.n_observations - 1, 0, _MOST_ROWS)
    depths = np.maximum(tree.prominence - depth, 0)
    large = np.arange(len(rows)) < tree.n_large - 1
    return np.sqrt(rows) * np.log1p(np.where(large, depths, 0))


def beyond_chance(tree: MergeTree) -> Bool[np.ndarray, " m-1"]:
    """Mark the splits whose valley more than halves the density, by more than chance would."""
    return _evidence(tree, math.log(2)) > _BEYOND_CHANCE


def plausible(tree: MergeTree) -> Bool[np.ndarray, " m-1"]:
    """Mark the splits whose valley is more than a mixture leaves in any flat region."""
    return _evidence(tree, _RIPPLE) > _PLAUSIBLE


def has_structure(tree: MergeTree, dip: float, on_sphere: bool = False) -> bool:
    """Return whether a valley more than halves the density, or the rows confirm a shallower one.

    ``dip`` is the depth of the first split's valley in the rows themselves, in standard errors.
    On a sphere one long group has a mode at each end, so there the first split needs more depth.
    """
    valleys = beyond_chance(tree)
    if on_sphere:
        valleys[:1] &= tree.prominence[:1] > VOID / 2
    return bool(valleys.any() or (dip > _DIP and plausible(tree)[:1].any()))
