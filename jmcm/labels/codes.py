"""Columns of flags or codes, whose distinct values are modes without being groups."""

import numpy as np
from jaxtyping import Float, Int

from jmcm.hierarchy.tree import MergeTree

_FEW_LEVELS = 6
_MOST_CODES = 64
_ROWS_PER_LEVEL = 8
_SPARSE = 10  # steps of the range for each code; a rounded measurement has about one
_MOST_COLUMNS = 200
_MOST_SPLITS = 256
_DECIDED = 0.99
_NO_GAP = 1.5  # deviations between two means


def code_like_columns(rows: Float[np.ndarray, "n D"]) -> Int[np.ndarray, " c"]:
    """Return the columns with a few levels, or with whole numbers that are few and scattered."""
    found = []
    for column, values in enumerate(rows.T if rows.shape[1] <= _MOST_COLUMNS else ()):
        levels = np.unique(values)
        if 1 < len(levels) <= min(_MOST_CODES, len(rows) / _ROWS_PER_LEVEL):
            scattered = np.ptp(levels) > _SPARSE * len(levels) * np.diff(levels).min()
            if len(levels) <= _FEW_LEVELS or (scattered and not np.any(levels % 1)):
                found.append(column)
    return np.array(found, int)


def _gaps(rows: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Return how many deviations apart the two sides are in each column."""
    spread = np.sqrt((rows[side].var(axis=0) + rows[~side].var(axis=0)) / 2)
    return np.abs(rows[side].mean(axis=0) - rows[~side].mean(axis=0)) / (spread + 1e-150)


def columns_behind_splits(
    rows: Float[np.ndarray, "n D"], modes: np.ndarray, codes: np.ndarray, tree: MergeTree, k: int
) -> list[int]:
    """Return the code-like columns that decide a split in which no other column shows a gap."""
    rows = (rows - rows.min(axis=0)) / np.maximum(np.ptp(rows, axis=0), 1e-300)
    plain = np.setdiff1d(np.flatnonzero(rows.any(axis=0)), codes)
    patterns = np.unique(rows[:, codes], axis=0, return_inverse=True)[1].ravel()
    blamed: set[int] = set()
    for child in range(1, min(k, _MOST_SPLITS) if len(plain) else 1):
        labels = tree.cut(child + 1)[modes]
        inside = (labels == child) | (labels == tree.parent[child - 1])
        side, pattern = labels[inside] == child, patterns[inside]
        if side.all() or not side.any() or len(np.unique(pattern)) * _ROWS_PER_LEVEL > len(side):
            continue
        decided = np.maximum(np.bincount(pattern, side), np.bincount(pattern, ~side)).sum()
        gaps = _gaps(rows[inside], side)
        if decided >= _DECIDED * len(side) and gaps[plain].max() < _NO_GAP:
            blamed.update(codes[gaps[codes] >= gaps[codes].max() / 2].tolist())
    return sorted(blamed)
