"""Telling the columns that vary from those that are constant but for rounding errors."""

import numpy as np
from jaxtyping import Bool, Float

_RESIDUE_BITS = 8

_Rows = Float[np.ndarray, "n D"]


def _summed_errors(input_eps: float) -> float:
    """Half precision is for storage, so no rounding errors have added up in it."""
    return 8 * min(input_eps, float(np.finfo(np.float32).eps))


def residues(rows: _Rows, input_eps: float) -> Bool[np.ndarray, " D"]:
    """Find differences that should be zero, and so have no size of their own to be judged by.

    They hold only the last few bits of larger numbers. A column in tiny units uses all its bits.
    """
    low, high, error = rows.min(axis=0), rows.max(axis=0), _summed_errors(input_eps)
    sizes = np.maximum(-low, high)
    tiny = (low <= 0) & (high >= 0) & (sizes < min(error * sizes.max(), error**0.5))
    bits = np.ldexp(rows[:, tiny], _RESIDUE_BITS - np.frexp(sizes[tiny])[1])
    tiny[tiny] = ~(bits % 1).any(axis=0)
    return tiny


def varying_columns(rows: _Rows, input_eps: float) -> Bool[np.ndarray, " D"]:
    low, high = rows.min(axis=0), rows.max(axis=0)
    error = max(input_eps, _summed_errors(input_eps))
    return (high - low > error * np.maximum(-low, high)) & ~residues(rows, input_eps)
