"""All that merging needs to know of the rows, in tables whose size does not depend on them."""

import numpy as np

from jmcm._types import Leaf, record
from jmcm.spanning import highest_links

_LOWEST_LEVEL = -1e30  # stands in for a density of zero


@record
class Mass:
    """Each mode's rows, binned between the levels at which a cluster can be truncated.

    Bin ``b`` holds the rows above ``b`` of the levels. The tables are sums, so those of
    different rows add, and the losses that they give are exact.
    """

    levels: Leaf  # (L,) ascending
    weight: Leaf  # (m, L + 1)
    excess: Leaf  # (m, L + 1) the weighted log-density over the bin's lower level

    @classmethod
    def empty(cls, n_modes: int, adjacency: np.ndarray, heights: np.ndarray) -> "Mass":
        """Start the tables of a graph.

        The highest saddle on a cluster's border is always in the graph's maximum spanning
        tree, so that tree's heights are the only levels.
        """
        spanning = highest_links(n_modes, adjacency, heights)
        if len(spanning) < n_modes - 1:
            raise ValueError(f"The saddles leave the modes in {n_modes - len(spanning)} pieces.")
        levels = np.unique(np.maximum(heights[spanning], _LOWEST_LEVEL))
        return cls(levels, *np.zeros((2, n_modes, len(levels) + 1)))

    def plus(self, modes: np.ndarray, log_density: np.ndarray, weights: np.ndarray) -> "Mass":
        """Return the tables with more rows counted."""
        bins = np.searchsorted(self.levels, log_density)
        excess = np.where(bins > 0, log_density - np.append(0, self.levels)[bins], 0)
        cells = modes.astype(np.intp) * self.weight.shape[1] + bins

        def table(values: np.ndarray) -> np.ndarray:
            return np.bincount(cells, values, self.weight.size).reshape(self.weight.shape)

        return Mass(
            self.levels, self.weight + table(weights), self.excess + table(weights * excess)
        )

    def level_of(self, heights: np.ndarray) -> np.ndarray:
        """Return each height's place among the levels, or -1 if it is none of them."""
        heights = np.maximum(heights, _LOWEST_LEVEL)
        return np.where(np.isin(heights, self.levels), np.searchsorted(self.levels, heights), -1)

    def above(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each mode's weight above each level, and the loss of truncating it there.

        Both have a last column of zeros, for a level above all others.
        """

        def from_the_top(table: np.ndarray) -> np.ndarray:
            return np.pad(np.cumsum(table[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))

        weight = from_the_top(self.weight[:, 1:])
        gaps = np.diff(self.levels, append=self.levels[-1:])
        return weight, from_the_top(self.excess[:, 1:] + weight[:, 1:] * gaps)
