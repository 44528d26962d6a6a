"""A void outranks a ripple.

Separation weighs size squared, so a shallow valley across a large group would outrank the void
round a small one. An *island* is a cluster that shares no rows with all the rest. Its split is
lifted above every split whose valley is shallow, and far shallower than its own.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from jmcm.hierarchy.tree import MergeTree

DEEP = 4  # nats; a shallower valley may be a ripple
VOID = 15  # nats; no choice of k leaves an island so deep inside another cluster
_CLEARLY = 2  # times the depth, and times the separation


@dataclasses.dataclass(frozen=True)
class Ripples:
    """The shallow splits of a tree that was merged with nothing lifted."""

    depths: Float[np.ndarray, " r"]  # ascending
    ceilings: Float[np.ndarray, " r+1"]  # the greatest separation of those before each

    @classmethod
    def of(cls, tree: MergeTree) -> "Ripples":
        depths, separations = tree.prominence, tree.separation
        shallow = np.flatnonzero(depths[: tree.n_large - 1] < DEEP)
        shallow = shallow[np.argsort(depths[shallow])]
        return cls(depths[shallow], np.maximum.accumulate(np.append(0, separations[shallow])))

    def lifted(self, separations: np.ndarray, voids: np.ndarray) -> np.ndarray:
        """Return the separations of splits, given the depth of the void that each one crosses."""
        floors = _CLEARLY * self.ceilings[np.searchsorted(self.depths, voids / _CLEARLY)]
        return separations + floors * (separations < floors) * (voids > DEEP)
