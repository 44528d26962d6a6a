"""The numbers and names that clusters keep, and which later cluster inherits each."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Int, Shaped
from scipy.sparse import coo_array

from jmcm._types import Weights, record

RELATED = 0.25
"""Two clusters are related if they share that much of the smaller."""


@record
class Roster:
    """Every number that was ever given out, and the mode that holds it."""

    numbers: Int[np.ndarray, " m"]  # of the cluster that each mode founds, or once did; else -1
    names: Shaped[np.ndarray, " numbers"]  # strings; empty for no name
    edited: Bool[np.ndarray, " numbers"]  # whether the user made the cluster

    @classmethod
    def first(cls, n_modes: int, k: int) -> "Roster":
        modes = np.arange(n_modes)
        return cls(np.where(modes < k, modes, -1), np.full(k, ""), np.zeros(k, bool))

    def with_founders(self, k: int) -> "Roster":
        """Give a new number to each of the first ``k`` modes that has none."""
        numbers, fresh = self.numbers.copy(), np.flatnonzero(self.numbers[:k] < 0)
        numbers[fresh] = len(self.names) + np.arange(len(fresh))
        names = np.append(self.names, np.full(len(fresh), ""))
        return Roster(numbers, names, np.append(self.edited, np.zeros(len(fresh), bool)))

    def given(self, numbers: np.ndarray) -> "Roster":
        """Give the first modes these numbers, which other modes lose. For -1 one gets a new one."""
        rest = self.numbers[len(numbers) :]
        every = np.append(numbers, np.where(np.isin(rest, numbers), -1, rest))
        return dataclasses.replace(self, numbers=every).with_founders(len(numbers))

    def marked(self, numbers: np.ndarray) -> "Roster":
        edited = self.edited | np.isin(np.arange(len(self.edited)), numbers)
        return dataclasses.replace(self, edited=edited)


def shared_weights(
    new: Int[np.ndarray, " n"], old: Int[np.ndarray, " n"], weights: Weights, shape: tuple[int, int]
) -> coo_array:
    """Return the weight in each new and old cluster. Old labels outside ``shape`` are unknown."""
    known = (old >= 0) & (old < shape[1]) & (weights > 0)
    places = new[known].astype(int), old[known].astype(int)
    return coo_array((weights[known].astype(float), places), shape).tocsr().tocoo()


def related(shared: coo_array, new_sizes: Weights, old_sizes: Weights) -> coo_array:
    """Keep the pairs that share more than a few strays, the heaviest first."""
    new, old = shared.coords
    kept = np.flatnonzero(shared.data >= RELATED * np.minimum(new_sizes[new], old_sizes[old]))
    kept = kept[np.lexsort((old[kept], -shared.data[kept]))]
    return coo_array((shared.data[kept], (new[kept], old[kept])), shared.shape)


def heirs(relations: coo_array) -> Int[np.ndarray, " k"]:
    """Return the old number that each new cluster inherits, or -1.

    The heaviest of the ``related`` pairs go first, so the larger part of a split keeps its number.
    """
    numbers, taken = np.full(relations.shape[0], -1), set()
    for new, old in np.transpose(relations.coords).tolist():
        if numbers[new] < 0 and old not in taken:
            numbers[new] = old
            taken.add(old)
    return numbers
