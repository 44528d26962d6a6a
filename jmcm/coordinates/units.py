"""Whether columns are better left in the units that they came in.

Spreads alone cannot tell: a wide column may hold the groups, or just be in grams. So both ways are
tried, on how well a row's neighbours predict the columns that had no part in choosing them.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.stats import rankdata

AUTO_DIMENSIONS = 16  # a table of more columns is reduced to that many
_FOLDS = 8
_NEIGHBOURS = 4
_PROBES = 256
_SLIGHT, _SLIGHT_FOR_GROUPS = 0.3, 0.05  # skills under which differences count for little
_FOR_MANY = 3  # nats in favour of one unit, for each factor of e in the number of columns

_Rows = Float[np.ndarray, "n D"]


def distinct_columns(rows: _Rows) -> Int[np.ndarray, " c"]:
    """Return the columns that vary, but for those that order the rows as an earlier one does."""
    signs = np.random.default_rng(0).integers(-(1 << 20), 1 << 20, len(rows))
    keys = np.abs(signs @ (2 * rankdata(rows, axis=0) - len(rows) - 1))
    return np.sort(np.unique(np.append(0, keys), return_index=True)[1][1:] - 1)


def _nearest(squares: Float[np.ndarray, "m n"], probes: np.ndarray) -> Int[np.ndarray, "k m"]:
    found = [probes]
    for _ in range(_NEIGHBOURS):
        squares[np.arange(len(probes)), found[-1]] = np.inf
        found.append(squares.argmin(axis=1))
    return np.array(found[1:])


def _skills(points: _Rows, ranks: _Rows, groups: np.ndarray) -> Float[np.ndarray, " D+1"]:
    """Return how much nearer than chance neighbours are in each column's ranks, and in group."""
    (n, n_columns), probes = points.shape, np.arange(0, len(points), -(-len(points) // _PROBES))
    points = points - np.median(points, axis=0)
    points /= np.abs(points).max()

    def squares(part: np.ndarray) -> np.ndarray:
        return np.einsum("ni,ni->n", part, part) - (2 * part[probes]) @ part.T

    whole, errors = squares(points), np.zeros(n_columns)
    for fold in range(min(_FOLDS, n_columns)):
        held = ranks[:, fold::_FOLDS]
        near = _nearest(whole - squares(points[:, fold::_FOLDS]), probes)
        errors[fold::_FOLDS] = np.abs(held[probes] - held[near]).mean(axis=(0, 1))
    by_chance = np.arange(1 - n, n, 2) @ np.sort(ranks, axis=0) * 2 / (n * (n - 1))
    strangers = np.mean(groups[probes] != groups[_nearest(whole, probes)])
    mixed = 1 - np.sum((np.bincount(groups) / n) ** 2)
    return np.maximum(1 - np.append(errors, strangers) / (np.append(by_chance, mixed) + 1e-300), 0)


def odds_of_one_unit(
    given: _Rows, scaled: _Rows, spreads: Float[np.ndarray, " D"], groups: Int[np.ndarray, " n"]
) -> float:
    """Return the log-odds that rows are better as ``given``, with those spreads within groups.

    Before the neighbours are asked, many columns of like spread speak for one unit. They are
    principal components, pixels or markers, whose noise scaling would lift to the signal's level.
    """
    odds = _FOR_MANY * np.log(len(spreads) / AUTO_DIMENSIONS)
    odds -= np.log(spreads.max()) - np.median(np.log(spreads))
    if len(spreads) <= 2 or len(given) <= _NEIGHBOURS:  # One column has one set of neighbours.
        return float(odds)
    ranks, slight = rankdata(given, axis=0), np.r_[[_SLIGHT] * len(spreads), _SLIGHT_FOR_GROUPS]
    first, second = (_skills(rows, ranks, groups) ** 2 + slight**2 for rows in (given, scaled))
    return float(odds + np.log(first / second).sum())
