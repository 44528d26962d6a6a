"""All that merging needs to know of the rows: how much of each mode lies at each height."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jmcm._types import Weights, record
from jmcm.spanning import highest_links

LOWEST_LEVEL = -1e30  # stands in for a density of zero
_LINKS_PER_MODE = 3
_ROWS_AT_ONCE = 1 << 15
_MOST_LOOSE_CELLS = 1 << 20
_DENSE = 4  # a table is counted in place if it has up to this many cells for each entry

Cells = tuple[Int[np.ndarray, " c"], Weights, Weights]
"""Places in a table of modes × bins, with the sums there of weight and of weighted height."""


def _summed(cells: np.ndarray, weights: Weights | None, heights: Weights) -> Cells:
    places = None
    if cells.max(initial=0) > _DENSE * len(cells):
        places, cells = np.unique(cells, return_inverse=True)
    totals = np.bincount(cells, weights).astype(float)
    used = np.flatnonzero(totals)
    return used if places is None else places[used], totals[used], np.bincount(cells, heights)[used]


def join_cells(parts: Sequence[Sequence[np.ndarray]]) -> Cells:
    return _summed(*map(np.concatenate, zip(*parts, strict=True)))


def truncation_levels(
    n_modes: int, adjacency: np.ndarray, heights: np.ndarray, by_loss_alone: bool
) -> Float[np.ndarray, " L"]:
    """Return the heights at which a cluster can be truncated, in ascending order.

    The paper merges a cluster at its highest saddle, which is always in the maximum spanning
    tree. Any other order also gets the saddles of the next few such trees.
    """
    spanning = highest_links(n_modes, adjacency, heights)
    if len(spanning) < n_modes - 1:
        raise ValueError(f"The saddles leave the modes in {n_modes - len(spanning)} pieces.")
    for _ in range(0 if by_loss_alone else _LINKS_PER_MODE - 1):
        rest = np.setdiff1d(np.arange(len(heights)), spanning)
        spanning += rest[highest_links(n_modes, adjacency[rest], heights[rest])].tolist()
    return np.unique(np.maximum(heights[spanning], LOWEST_LEVEL))


class Tally:
    """Adds up rows in float64, few enough at a time to stay in the host's cache."""

    def __init__(self) -> None:
        self.parts: list[Cells] = [(np.empty(0, np.intp), np.empty(0), np.empty(0))]
        self.n_loose = 0

    def add(
        self,
        levels: np.ndarray,
        modes: np.ndarray,
        log_density: np.ndarray,
        weights: Weights | None,
        bins: np.ndarray | None = None,
    ) -> None:
        """A row's bin, which a device may have found, is the number of ``levels`` below it."""
        for start in range(0, len(modes), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            heights = np.maximum(log_density[some], LOWEST_LEVEL, dtype=float)
            cells = modes[some].astype(np.intp) * (len(levels) + 1)
            cells += levels.searchsorted(heights) if bins is None else bins[some]
            own = None if weights is None else weights[some]
            self.parts.append(_summed(cells, own, heights if own is None else own * heights))
            self.n_loose += len(self.parts[-1][0])
        if self.n_loose > len(self.parts[0][0]) + _MOST_LOOSE_CELLS:
            self.parts, self.n_loose = [self.total()], 0

    def total(self) -> Cells:
        return join_cells(self.parts)


@record
class LossTable:
    """Each mode's rows, pooled between the levels at which a cluster can be truncated.

    No level parts the rows of a pool, so their mean height gives their losses exactly.
    """

    levels: Float[np.ndarray, " L"]  # ascending
    modes: Int[np.ndarray, " c"]
    weights: Float[np.ndarray, " c"]
    heights: Float[np.ndarray, " c"]

    @classmethod
    def of_cells(cls, levels: np.ndarray, cells: Cells) -> "LossTable":
        modes, bins = np.divmod(cells[0], len(levels) + 1)
        edges = np.concatenate([[LOWEST_LEVEL], levels, [np.inf]])
        means = np.where(bins > 0, cells[2] / cells[1], LOWEST_LEVEL)
        return cls(levels, modes, cells[1], np.clip(means, edges[bins], edges[bins + 1]))

    @classmethod
    def of_rows(
        cls, levels: np.ndarray, modes: np.ndarray, log_density: np.ndarray, weights: Weights
    ) -> "LossTable":
        """A row of mode -1 counts for nothing."""
        tally, reached = Tally(), modes >= 0
        tally.add(levels, modes[reached], log_density[reached], weights[reached])
        return cls.of_cells(levels, tally.total())

    def sizes(self, n_modes: int) -> Float[np.ndarray, " m"]:
        return np.bincount(self.modes, self.weights, n_modes).astype(float)
