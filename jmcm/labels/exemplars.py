"""The training rows that show each cluster best."""

import numpy as np
from jaxtyping import Int

from jmcm.fitted import Fitted


def _ranks(groups: np.ndarray) -> Int[np.ndarray, " n"]:
    """Return each entry's place within its run of sorted ``groups``."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def exemplars(fitted: Fitted, count: int, n_clusters: int | None) -> list[Int[np.ndarray, " c"]]:
    """Each mode offers its densest rows, and at each merge the two sides take turns by size.

    The turns follow the rule of D'Hondt. Taken merge by merge, they do not slight a part that
    happens to have many small modes.
    """
    k = fitted.mode_clusters(n_clusters).max() + 1
    modes, heights = fitted.row_modes, fitted.row_log_density
    rows = np.flatnonzero(modes >= 0)
    rows = rows[np.lexsort([-heights[rows], modes[rows]])]
    # A copy of a row has its height, and shows nothing new.
    rows = rows[(np.diff(heights[rows], prepend=np.nan) != 0) | (_ranks(modes[rows]) == 0)]
    sizes = fitted.mode_sizes
    starts = np.searchsorted(modes[rows], np.arange(1, len(sizes)))
    offers = [own[:count].copy() for own in np.split(rows, starts)]
    for child in range(len(sizes) - 1, k - 1, -1):
        parent = fitted.tree.parent[child - 1]
        claims = [sizes[side] / np.arange(1, len(offers[side]) + 1) for side in (parent, child)]
        turns = np.argsort(-np.concatenate(claims), kind="stable")[:count]
        offers[parent] = np.append(offers[parent], offers[child])[turns]
        sizes[parent] += sizes[child]
    return offers[:k]
