"""How near a row's neighbours would be, were there no groups."""

import numpy as np
from jaxtyping import Bool, Float

from jmcm._types import record
from jmcm.coordinates.reduction import Scores, unit_length

_PROBES = 256
_STANDARD_ERRORS = 4
_BEYOND_DOUBT = 4  # times the gap from the median to the ninth decile; 1 row in 2,000 passes it


@record
class Chance:
    """The cosine of a row with its nearest, once each principal axis is shuffled by itself."""

    usual: float
    high: float  # above nine in ten
    # Whether half the rows have two neighbours above that, or a quarter have two far above it.
    grouped: bool  # If not, a climb makes lumps.

    @classmethod
    def of(cls, scores: Scores, rng: np.random.Generator, lenient: bool = False) -> "Chance":
        kept = scores[:, :-1].astype(np.float32)
        shuffled = _nearest_cosines(unit_length(rng.permuted(kept.T.copy(), axis=1).T), 1)
        usual, lower, high = np.quantile(shuffled, [0.5, 0.85, 0.9]).tolist()
        # By the second nearest, because a row and its near copy are not a group.
        half, quarter = np.quantile(_nearest_cosines(unit_length(kept), 2), [0.5, 0.75])
        grouped = half > (lower if lenient else high) or quarter - high > high - usual
        return cls(usual, high, bool(grouped))

    def is_beaten(self, best: np.ndarray, last: np.ndarray) -> Bool[np.ndarray, " a"]:
        """Return whether rows are in a group, from the cosines of their best and last neighbours.

        Large groups raise chance, so a small one may instead stand far above its surroundings.
        """
        return (best > self.high) | (best - last > _BEYOND_DOUBT * (self.high - self.usual))

    def share_of_pairs(self, excess: Float[np.ndarray, "a k"]) -> float:
        """Return about the share of groups that have just two rows, from cosines over chance.

        Where many groups were sampled twice, many more were sampled once or not at all.
        """
        sizes = 1 + np.count_nonzero(excess, axis=1)
        sure = excess.max(axis=1) > _BEYOND_DOUBT * (self.high - self.usual)
        return float(np.sum(sure & (sizes == 2)) / 2 / np.sum(1 / sizes))


def columns_depend(rows: Float[np.ndarray, "n D"]) -> bool:
    """Return whether rows have nearer neighbours than with each column shuffled by itself.

    Skewed columns give a cloud spikes, which pass for groups if only principal axes are shuffled.
    """
    columns = np.asarray(rows.T / np.abs(rows).max(), np.float32, order="C")
    shifts = np.random.default_rng(0).integers(len(rows), size=len(columns))
    shuffled = np.stack([np.roll(*pair) for pair in zip(columns, shifts, strict=True)])
    units = unit_length(columns.T), unit_length(shuffled.T)
    real, chance = (_nearest_cosines(unit_length(u - u.mean(axis=0)), 1) for u in units)
    error = np.sqrt((real.var() + chance.var()) / len(real))
    return bool(real.mean() - chance.mean() > _STANDARD_ERRORS * error)


def _nearest_cosines(keys: np.ndarray, rank: int) -> np.ndarray:
    """Return the cosine of some keys with their nearest others of that rank."""
    cosines = keys[:: -(-len(keys) // _PROBES)] @ keys.T
    return np.partition(cosines, -1 - rank, axis=1)[:, -1 - rank]
