"""The spread of each column within groups, which does not grow as the groups move apart."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

_WINDOW = 16  # rows
_VALLEY = 6  # times as thin as the densest place on each side; two groups 5 deviations apart
_THINNEST = 2  # how many times thinner than in any other column the groups may be in one

_Rows = Float[np.ndarray, "n D"]


def rounding_steps(rows: Float[Any, "n D"]) -> Float[Any, " D"]:
    """Return the typical gap between a column's distinct values, in NumPy or JAX."""
    xp = rows.__array_namespace__()
    values = xp.sort(rows, axis=0)
    gaps = xp.sort(xp.diff(values, axis=0, prepend=values[:1]), axis=0)
    # The lower median, so that with three values an outlier does not set the step.
    middle = len(gaps) - 1 - xp.count_nonzero(gaps, axis=0) // 2
    return gaps[middle, np.arange(rows.shape[1])]


def _pieces(rows: _Rows, steps: np.ndarray) -> Int[np.ndarray, " n"]:
    """Number the pieces that are left when each column is cut at its deepest valley, if any.

    All at once, or a grid would be cut into strips too thin to show the other column's valleys.
    """
    values = np.sort(rows, axis=0)
    widths = values[_WINDOW:] - values[:-_WINDOW] + steps + 1e-300
    sides = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
    depths = widths / np.maximum(*sides)
    columns = np.flatnonzero(depths.max(axis=0) >= _VALLEY)
    windows = values[depths.argmax(axis=0)[columns] + np.arange(_WINDOW + 1)[:, None], columns]
    cuts = windows[np.diff(windows, axis=0).argmax(axis=0), np.arange(len(columns))]
    return np.unique(rows[:, columns] <= cuts, axis=0, return_inverse=True)[1].ravel()


def plain_groups(rows: _Rows) -> Int[np.ndarray, " n"]:
    """Number the pieces that are left when rows are cut at every valley that a column shows."""
    groups, steps = np.zeros(len(rows), int), rounding_steps(rows)
    pending = [np.arange(len(rows))]
    while pending:  # Every piece is smaller than the one that it came from.
        members = pending.pop()
        if len(members) > 2 * _WINDOW and (pieces := _pieces(rows[members], steps)).any():
            groups[members] = groups.max() + 1 + pieces
            pending += [members[pieces == piece] for piece in range(pieces.max() + 1)]
    return np.unique(groups, return_inverse=True)[1]


def _spread_of_values(rows: _Rows) -> Float[np.ndarray, " D"]:
    """Return half the range of the middle two thirds of each column's distinct values.

    So neither outliers nor a value that most rows share can set it.
    """
    values = np.sort(rows, axis=0)
    ranks = np.cumsum(np.diff(values, axis=0, prepend=values[:1]) > 0, axis=0)
    outer, every = (ranks[-1] + 1) // 6, np.arange(rows.shape[1])
    low, high = (values[np.argmax(ranks >= at, axis=0), every] for at in (outer, ranks[-1] - outer))
    return (high - low) / 2


def stretches(standard: _Rows, groups: Int[np.ndarray, " n"]) -> Float[np.ndarray, " D"]:
    """Return by how much to stretch standardised columns in which the groups are thin."""
    numbers, sizes = np.unique(groups, return_counts=True)
    spreads = np.array([_spread_of_values(standard[groups == number]) for number in numbers])
    # What float32 sees as a single value, no stretch would open.
    counted = sizes[:, None] * (spreads > np.finfo(np.float32).eps)
    within = np.sum(counted * spreads, axis=0) / np.maximum(counted.sum(axis=0), 1)
    within = np.where(within > 0, np.minimum(within, 1), 1)
    return np.maximum(within.max() / (_THINNEST * within), 1)
