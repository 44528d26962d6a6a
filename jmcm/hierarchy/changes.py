"""What an update or an edit did to each cluster."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array

from jmcm._types import Weights, record
from jmcm.hierarchy.numbering import RELATED


@record
class Changes:
    """All that is needed of the clusters before, beside those after."""

    numbers: Int[np.ndarray, " k"]
    sizes: Float[np.ndarray, " k"]
    origins: Int[np.ndarray, "2 pairs"]  # a present cluster, and one that it came from

    @classmethod
    def of_a_first_fit(cls) -> "Changes":
        return cls(np.empty(0, int), np.empty(0), np.empty((2, 0), int))

    @classmethod
    def of(
        cls, shared: coo_array, new_sizes: Weights, numbers: np.ndarray, sizes: Weights
    ) -> "Changes":
        """``shared`` is the weight in each present and earlier number, as ``new_sizes`` counts it.

        Rows that stray between two lasting clusters change neither.
        """
        (new, old), weights = shared.coords, shared.data
        founding = ~np.isin(new, numbers) & (weights >= RELATED * new_sizes[new])
        old_sizes = np.zeros(shared.shape[1])
        old_sizes[numbers] = sizes
        absorbed = ~np.isin(old, np.flatnonzero(new_sizes)) & (weights >= RELATED * old_sizes[old])
        return cls(numbers, sizes, np.stack([new, old])[:, (new == old) | founding | absorbed])

    def kinds(self, present: np.ndarray) -> dict[int, tuple[str, tuple[int, ...]]]:
        """Return the change of each earlier or ``present`` cluster, and those that it came from."""
        sources: dict[int, list[int]] = {number: [] for number in present.tolist()}
        for new, old in sorted(self.origins.T.tolist()):
            sources[new].append(old)
        earlier = set(self.numbers.tolist())
        parents = {old for new in sources.keys() - earlier for old in sources[new]}

        def kind(number: int) -> str:
            if number not in sources:
                return "ended"
            if number not in earlier:
                return "split" if sources[number] else "born"
            if len(sources[number]) > 1:
                return "merged"
            return "split" if number in parents else "kept"

        every = sorted(earlier | sources.keys())
        return {number: (kind(number), tuple(sources.get(number, [number]))) for number in every}
