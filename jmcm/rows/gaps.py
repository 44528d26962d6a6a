"""Rows with missing values."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jmcm._types import Weights
from jmcm.rows.source import LARGEST, Source


def too_empty(missing: Bool[np.ndarray, "n D"]) -> Bool[np.ndarray, " n"]:
    """Mark the rows that have under a third of their columns, and so get no label."""
    return 3 * missing.sum(axis=1) > 2 * missing.shape[1]


def half_empty(missing: Bool[np.ndarray, "n D"]) -> Bool[np.ndarray, " n"]:
    """Mark the rows that get a label only if it is all but certain."""
    return 2 * missing.sum(axis=1) >= missing.shape[1]


@dataclasses.dataclass(frozen=True)
class Gaps:
    """The rows of a source that hold NaN; none, unless it allows them."""

    source: Source
    index: Int[np.ndarray, " g"]
    rows: Float[np.ndarray, "g D"]

    @classmethod
    def of(cls, source: Source) -> "Gaps":
        index, rows = [np.empty(0, int)], [np.empty((0, source.n_features))]
        if source.may_have_gaps:
            for where, slab, _ in source.slabs("checking"):
                found = np.flatnonzero(np.isnan(slab).any(axis=1))
                index.append(where.start + found)
                rows.append(slab[found])
        return cls(source, np.concatenate(index), np.concatenate(rows, dtype=float))

    def _weights_without(self, dropped: Bool[np.ndarray, " g"]) -> Weights | None:
        """Return the weights of all the rows, with zero for some of these."""
        if not dropped.any():
            return self.source.weights
        weights = self.source.weights_of(slice(None)).copy()
        weights[self.index[dropped]] = 0
        return weights

    def left_out(self) -> Source:
        source = self.filled(np.nan_to_num(self.rows), np.ones(len(self.index), bool))
        if source.weights is not None and not source.weights.any():
            raise ValueError("Every row has a missing value, and only complete rows can be used.")
        return source

    def filled(self, rows: np.ndarray, dropped: Bool[np.ndarray, " g"]) -> Source:
        """Return a copy of the source in which ``rows`` take the place of these."""
        whole = self.source.rows
        if len(self.index):
            whole = np.array(jax.device_get(whole), float if whole.itemsize > 4 else np.float32)
            largest = min(float(np.finfo(whole.dtype).max), LARGEST)
            whole[self.index] = np.clip(rows, -largest, largest)
        weights = self._weights_without(dropped)
        return dataclasses.replace(self.source, rows=whole, weights=weights, allow_missing=False)
