"""The training rows that show each cluster best."""

import numpy as np
from jaxtyping import Int

from jmcm.fitted import Fitted


def _ranks(groups: np.ndarray) -> Int[np.ndarray, " n"]:
    """Return each entry's place within its run of sorted ``groups``."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def exemplars(fitted: Fitted, count: int, n_clusters: int | None) -> list[Int[np.ndarray, " c"]]:
    """A cluster's modes take turns by the rule of D'Hondt, and each offers its densest rows."""
    clusters, modes, heights = (
        fitted.mode_clusters(n_clusters),
        fitted.row_modes,
        fitted.row_log_density,
    )
    rows = np.flatnonzero(modes >= 0)
    rows = rows[np.lexsort([-heights[rows], modes[rows]])]
    # A copy of a row has its height, and shows nothing new.
    rows = rows[(np.diff(heights[rows], prepend=np.nan) != 0) | (_ranks(modes[rows]) == 0)]
    claims = fitted.mode_sizes[modes[rows]] / (1 + _ranks(modes[rows]))
    rows = rows[np.lexsort([-claims, clusters[modes[rows]]])]
    starts = np.searchsorted(clusters[modes[rows]], np.arange(1, clusters.max() + 1))
    return [own[:count].copy() for own in np.split(rows, starts)]
