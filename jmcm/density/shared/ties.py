"""Seeds for the search of saddles, where two neighbouring components tie."""

import numpy as np
from scipy.special import softmax

from jmcm._types import Points
from jmcm.density.placed import PlacedMixture
from jmcm.spanning import neighbouring_pairs

_NEIGHBOURS = 12
_LEAST_SHARE = 0.05


def tie_points(placed: PlacedMixture) -> Points:
    """Return the points between two standard normals where their weighted densities are equal.

    A pair counts only if it holds a fair share of the mixture's density at that point.
    """
    centres, log_weights = np.asarray(placed.local.centres), np.asarray(placed.local.log_weights)
    pairs = neighbouring_pairs(centres, _NEIGHBOURS)
    first, second = pairs.T
    gap = centres[second] - centres[first]
    lead = (log_weights[first] - log_weights[second]) / np.maximum((gap**2).sum(axis=1), 1e-12)
    ties = centres[first] + np.clip(0.5 + lead, 0, 1)[:, None] * gap
    if not len(ties):
        return ties
    held = np.take_along_axis(softmax(placed.log_joints(ties)[1], axis=1), pairs, axis=1)
    return ties[held.sum(axis=1) > _LEAST_SHARE]
