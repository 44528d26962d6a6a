"""Columns such as an age or a price, which would set the direction of the vectors beside them."""

import numpy as np
from jaxtyping import Float

from jmcm.coordinates.reduction import Matrix

_MOST_BESIDE = 16
_GOOD_PART = 0.1  # of the squares of all the smaller columns
_MORE_EVEN = 4


def columns_of_vectors(rows: Matrix) -> Float[np.ndarray, " D"] | None:
    """Return zero for the columns that were put beside some vectors, or None if there are none.

    Each such column is a good part of a row's length, and the lengths are far more even without.
    """
    if rows.shape[1] <= 2 * _MOST_BESIDE:
        return None
    squares = (rows / (abs(rows).max() + 1e-300)) ** 2
    sizes = squares.sum(axis=0)
    order = np.argsort(-sizes, kind="stable")
    smaller = np.cumsum(sizes[order[::-1]])[::-1][1 : _MOST_BESIDE + 1]
    large = np.flatnonzero((sizes[order[:_MOST_BESIDE]] > _GOOD_PART * smaller) & (smaller > 0))
    whole, used, evenness = np.sqrt(squares.sum(axis=1)).std(), None, 1 / _MORE_EVEN
    for count in large + 1:
        kept = np.isin(np.arange(len(sizes)), order[:count], invert=True).astype(float)
        constant = np.ptp(squares @ (1 - kept)) == 0
        if (ratio := np.sqrt(squares @ kept).std() / (whole + 1e-300)) < evenness or constant:
            used, evenness = kept, min(ratio, evenness)
    return used
