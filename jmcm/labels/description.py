"""What each cluster is: its typical values, and the columns that set it apart."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jmcm._types import Weights
from jmcm.periodic import wrapped

_MOST_NAMED = 3
_APART = 0.75  # spreads between a cluster's median and that of the other rows
_MOST_VALUES = 1 << 21
_FEWEST_ROWS = 512
_MANY_CLUSTERS = 256


def _quantiles(rows: np.ndarray, weights: Weights) -> Float[np.ndarray, "3 D"]:
    """Return each column's median, and a deviation each side. NumPy's would loop over columns."""
    columns = np.ascontiguousarray(rows.T)
    order, every = np.argsort(columns, axis=1), np.arange(len(columns))
    running = np.cumsum(weights[order], axis=1)
    shares = 0.16, 0.5 - 1e-9, 0.5 + 1e-9, 0.84
    ranks = [np.argmax(running >= share * running[:, -1:], axis=1) for share in shares]
    low, lower, upper, high = columns[every, order[every, ranks]]
    return np.stack([low, lower + (upper - lower) / 2, high])


@dataclasses.dataclass(frozen=True)
class Profiles:
    """Each cluster's medians, and how many spreads those are from the other rows'."""

    medians: Float[np.ndarray, "k D"]  # NaN for a cluster with none of the rows
    contrasts: Float[np.ndarray, "k D"]

    @classmethod
    def of(
        cls, rows: np.ndarray, labels: np.ndarray, weights: Weights, k: int, periods: np.ndarray
    ) -> "Profiles":
        medians, contrasts = np.full((k, rows.shape[1]), np.nan), np.zeros((k, rows.shape[1]))
        most = max(_MOST_VALUES // rows.shape[1] // k, _FEWEST_ROWS)

        def quantiles(chosen: np.ndarray) -> np.ndarray:
            chosen = chosen[:: -(-len(chosen) // most)]
            if not periods.any():
                return _quantiles(rows[chosen], weights[chosen])
            # Angles are taken about their circular mean, so that a seam splits no cluster.
            turns = np.exp(2j * np.pi * rows[chosen][:, periods > 0] / periods[periods > 0])
            origin = np.zeros(rows.shape[1])
            origin[periods > 0] = np.angle(weights[chosen] @ turns) % (2 * np.pi) / (2 * np.pi)
            gaps = wrapped(rows[chosen] - origin * periods, periods)
            return origin * periods + _quantiles(gaps, weights[chosen])

        weighty = np.flatnonzero(weights > 0)
        order = weighty[np.argsort(labels[weighty], kind="stable")]
        starts = np.searchsorted(labels[order], np.arange(k + 1))
        everyone = quantiles(weighty) if k > _MANY_CLUSTERS else None
        for cluster in np.flatnonzero(np.diff(starts)):
            own = order[starts[cluster] : starts[cluster + 1]]
            low, medians[cluster], high = quantiles(own)
            if len(own) < len(weighty):
                # Among many clusters, a small one hardly moves the quantiles of all the rows.
                others = everyone
                if others is None or len(own) * _MANY_CLUSTERS > len(weighty):
                    others = quantiles(weighty[labels[weighty] != cluster])
                # If the others lie on both sides, their median alone would fall on either.
                gaps = wrapped(medians[cluster] - others.mean(axis=0), periods)
                scale = np.maximum(
                    (high - low + others[2] - others[0]) / 4, np.abs(gaps) / 10 + 1e-300
                )
                contrasts[cluster] = gaps / scale
        return cls(medians, contrasts)

    def telling_columns(self, cluster: int) -> list[int]:
        strongest = np.argsort(-np.abs(self.contrasts[cluster]), kind="stable")[:_MOST_NAMED]
        return [c for c in strongest.tolist() if abs(self.contrasts[cluster, c]) > _APART]

    def in_words(self, cluster: int, names: Sequence[str]) -> str:
        """Return a phrase such as "high CD4 (3.1), low CD8 (0.2)"."""
        return ", ".join(
            f"{'high' if self.contrasts[cluster, column] > 0 else 'low'} {names[column]} "
            f"({self.medians[cluster, column]:.4g})"
            for column in self.telling_columns(cluster)
        )
