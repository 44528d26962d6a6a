"""The rows that show each cluster best."""

import numpy as np
from jaxtyping import Int

from jmcm.fitted import Fitted


def ranks_in(groups: np.ndarray) -> Int[np.ndarray, " n"]:
    """Return each entry's place within its run of sorted ``groups``."""
    places, starts = np.arange(len(groups)), np.diff(groups, prepend=groups[:1]) != 0
    return places - np.maximum.accumulate(places * starts)


def densest_first(modes: np.ndarray, heights: np.ndarray) -> Int[np.ndarray, " n"]:
    """Return the rows of each mode in turn, without noise."""
    rows = np.flatnonzero(modes >= 0)
    rows = rows[np.lexsort([-heights[rows], modes[rows]])]
    # A copy of a row has its height, and shows nothing new.
    return rows[(np.diff(heights[rows], prepend=np.nan) != 0) | (ranks_in(modes[rows]) == 0)]


def _candidates(fitted: Fitted) -> list[np.ndarray]:
    """Return the positions, modes and heights of the last batch, and of the best rows before it."""
    positions = fitted.n_earlier_rows + np.arange(len(fitted.row_modes))
    last = [positions, fitted.row_modes, fitted.row_log_density]
    if (kept := fitted.densest) is None or not fitted.n_earlier_rows:
        return last
    earlier, before = (
        kept.positions < fitted.n_earlier_rows,
        (kept.positions, kept.modes, kept.log_density),
    )
    return [np.append(old[earlier], new) for old, new in zip(before, last, strict=True)]


def exemplars(fitted: Fitted, count: int, n_clusters: int | None) -> list[Int[np.ndarray, " c"]]:
    """Each mode offers its densest rows, and at each merge the two sides take turns by size.

    The turns follow the rule of D'Hondt. Taken merge by merge, they do not slight a part that
    happens to have many small modes.
    """
    numbers, (positions, modes, heights) = fitted.founded(n_clusters), _candidates(fitted)
    rows, sizes = densest_first(modes, heights), fitted.mode_sizes
    starts = np.searchsorted(modes[rows], np.arange(1, len(sizes)))
    offers = [positions[own[:count]] for own in np.split(rows, starts)]
    for child in range(len(sizes) - 1, len(numbers) - 1, -1):
        parent = fitted.tree.parent[child - 1]
        claims = [sizes[side] / np.arange(1, len(offers[side]) + 1) for side in (parent, child)]
        turns = np.argsort(-np.concatenate(claims), kind="stable")[:count]
        offers[parent] = np.append(offers[parent], offers[child])[turns]
        sizes[parent] += sizes[child]
    shown = dict(zip(numbers.tolist(), offers, strict=False))
    return [shown.get(number, np.empty(0, int)) for number in range(numbers.max() + 1)]
