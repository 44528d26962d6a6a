"""Telling equal rows apart from unequal ones, the same way on every host."""

import numpy as np
import pandas as pd

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def hash_rows(rows: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return 64 well-mixed bits for each row of floats."""
    # Adding zero turns -0.0 into 0.0, and float64 makes the hash independent of the dtype.
    columns = np.add(rows.T, 0.0, dtype=np.float64, order="C").view(np.uint64)
    keys = np.full(len(rows), seed, np.uint64)
    for column in (*columns, np.uint64(1)):
        keys ^= column
        keys ^= keys >> np.uint64(32)
        keys *= _MULTIPLIER
    return keys


def distinct_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct key first occurs, and each key's number among those."""
    codes, distinct = pd.factorize(keys)
    first = np.empty(len(distinct), np.intp)
    first[codes[::-1]] = np.arange(len(keys))[::-1]
    return first, codes
