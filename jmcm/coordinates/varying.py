"""Telling the columns that vary from those that are constant but for rounding errors."""

import numpy as np
from jaxtyping import Bool, Float

_RESIDUE_BITS = 8
_FEW = 0.05  # of the rows

_Rows = Float[np.ndarray, "n D"]


def _residues(rows: _Rows, low: np.ndarray, high: np.ndarray, error: float) -> np.ndarray:
    """Find differences that should be zero, and so have no size of their own to be judged by.

    They hold only the last few bits of larger numbers. A column in tiny units uses all its bits.
    """
    sizes = np.maximum(-low, high)
    tiny = (low <= 0) & (high >= 0) & (sizes < min(error * sizes.max(), error**0.5))
    bits = np.ldexp(rows[:, tiny], _RESIDUE_BITS - np.frexp(sizes[tiny])[1])
    tiny[tiny] = ~(bits % 1).any(axis=0)
    return tiny


def _are_parted(rows: _Rows, input_eps: float) -> np.ndarray:
    """Find columns whose values lie in two bunches. Rounding errors gather round the true value."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    in_the_middle = np.abs(rows - (low + high) / 2) < (high - low) / 6
    deviations = np.std(rows / np.maximum(-low, high), axis=0)
    return (deviations > input_eps) & (in_the_middle.mean(axis=0) < _FEW)


def varying_columns(rows: _Rows, input_eps: float) -> Bool[np.ndarray, " D"]:
    low, high = rows.min(axis=0), rows.max(axis=0)
    # Half precision is for storage, so no rounding errors have added up in it.
    summed = 8 * min(input_eps, float(np.finfo(np.float32).eps))
    wide = high - low > max(input_eps, summed) * np.maximum(-low, high)
    narrow = ~wide & (high > low)
    wide[narrow] = _are_parted(rows[:, narrow], input_eps)
    return wide & ~_residues(rows, low, high, summed)
