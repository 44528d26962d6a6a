"""Telling the columns that vary from those that are constant but for rounding errors."""

import numpy as np
from jaxtyping import Bool, Float

_RESIDUE_BITS = 8
_MOST_STEPS = 8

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


def varying_columns(rows: _Rows, input_eps: float) -> Bool[np.ndarray, " D"]:
    """Rounding errors are within a few steps of the precision, and most of them within one."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    sizes = np.maximum(-low, high)
    # Half precision is for storage, so no rounding errors have added up in it.
    step = min(input_eps, float(np.finfo(np.float32).eps))
    wide = high - low > max(input_eps, _MOST_STEPS * step) * sizes
    narrow = np.flatnonzero(~wide & (high > low))
    wide[narrow] = np.std(rows[:, narrow] / sizes[narrow], axis=0) > input_eps
    return wide & ~_residues(rows, low, high, _MOST_STEPS * step)
