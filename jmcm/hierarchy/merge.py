"""The modal cluster merger: Algorithm 1 of the paper."""

import dataclasses
import math

import numpy as np

from jmcm._types import Leaf
from jmcm.hierarchy.mass import Mass
from jmcm.hierarchy.tree import MergeTree

_EMPTY, _SMALL, _LARGE, _CERTAIN, _GONE = range(5)
_FEWEST_OBSERVATIONS = 10
_FLAT_SHARE = 0.05
_LEAST_SHARE_ABOVE = 0.25  # of the rows that a Gaussian in the plane would have above a level


@dataclasses.dataclass(frozen=True)
class MergeRule:
    """What makes one cluster less significant than another. The defaults are the paper's."""

    min_size: float = 0.0  # lighter clusters merge first
    by_loss_alone: bool = True
    unit_weight: float = 1.0  # the weight of one observation
    log_window: float = math.inf  # times the density, the observations that one kernel sees
    least_error: float = 0.0  # of a log-density, however many rows there are

    @classmethod
    def of(
        cls,
        min_cluster_size: float | str,
        merge_order: str,
        n_clusters: int | None,
        total_weight: float,
        unit_weight: float,
    ) -> "MergeRule":
        """Turn the user's parameters into a rule for rows of this weight."""
        if isinstance(min_cluster_size, str):
            # On tiny data, leave room for the clusters that were asked for.
            room = total_weight / (4 * (n_clusters or 2.5))
            min_size = min(_FEWEST_OBSERVATIONS * unit_weight, room)
        else:
            min_size = min_cluster_size if min_cluster_size > 1 else 0
        # A little less, because sums of weights round.
        return cls(min_size * (1 - 1e-9), merge_order == "loss", unit_weight)


def noise_z(n_modes: int) -> float:
    """Return the z that the valleys of a unimodal density stay under, when it shows this many."""
    return 2.9 * math.sqrt(2 * math.log(n_modes + 3))


def padded_loss(loss: Leaf, size: Leaf, prominence: Leaf) -> Leaf:
    """Add to a loss a little of what a Gaussian in the plane would lose at that prominence.

    In many dimensions almost no row lies near its peak, so the loss of a large and distinct
    cluster can be exactly zero.
    """
    return loss + _FLAT_SHARE * size * (prominence + np.expm1(-prominence))


class _Forest:
    """The clusters part-way through merging, each named after one of its modes."""

    def __init__(
        self,
        peaks: np.ndarray,
        adjacency: np.ndarray,
        heights: np.ndarray,
        mass: Mass,
        rule: MergeRule,
    ) -> None:
        self.rule, self.levels = rule, mass.levels
        self.weight_above, self.loss_above = mass.above()
        self.size, self.peak = mass.weight.sum(axis=1), np.array(peaks, float)
        self.saddles = np.flatnonzero(mass.level_of(heights) >= 0)
        self.sides, self.saddle_level = (
            adjacency[self.saddles],
            mass.level_of(heights[self.saddles]),
        )
        self.adjacency, self.cluster = adjacency, np.arange(len(peaks))
        self.truncated_at = np.full(len(peaks), len(mass.levels))
        self.level, self.tier = np.zeros((2, len(peaks)), int)
        self.loss, self.score = np.zeros((2, len(peaks)))
        self.certain_z = noise_z(int(np.count_nonzero(self.size)))

    def border(self, cluster: int) -> np.ndarray:
        return np.flatnonzero((self.sides[:, 0] == cluster) != (self.sides[:, 1] == cluster))

    def valley(self, cluster: int, level: int) -> tuple[float, float]:
        """Return a cluster's height over a level, and that height in standard errors.

        The square root of a count has a constant error, which gives the form.
        """
        prominence = max(self.peak[cluster] - self.levels[level], 0)
        above = self.weight_above[self.cluster == cluster, level].sum()
        above += _LEAST_SHARE_ABOVE * self.size[cluster] * -math.expm1(-prominence)
        in_window = math.exp(min(self.rule.log_window + self.peak[cluster], 700))
        count = min(above / self.rule.unit_weight, in_window)
        z = math.sqrt(2 * count) * -math.expm1(-prominence / 2)
        return prominence, min(z, prominence / (self.rule.least_error + 1e-9))

    def assess(self, cluster: int) -> None:
        """Find what truncating a cluster at its highest saddle would lose."""
        modes = np.flatnonzero(self.cluster == cluster)
        level = self.level[cluster] = self.saddle_level[self.border(cluster)].max()
        already = self.loss_above[modes, self.truncated_at[modes]]
        loss = self.loss[cluster] = np.maximum(self.loss_above[modes, level] - already, 0).sum()
        size = self.size[cluster]
        prominence, z = self.valley(cluster, level)
        by_loss = self.rule.by_loss_alone
        self.score[cluster] = loss if by_loss else padded_loss(loss, size, prominence) * size
        if size == 0 or size < self.rule.min_size:
            self.tier[cluster] = _SMALL if size else _EMPTY
        elif by_loss or z < self.certain_z:
            self.tier[cluster] = _LARGE
        else:
            self.tier[cluster] = _CERTAIN

    def merge_weakest(self) -> tuple:
        """Merge the least significant cluster into the most significant at its highest saddle."""
        # Of equals, the lowest peak goes first, and then the last mode.
        ranking = np.lexsort([-np.arange(len(self.tier)), self.peak, self.score, self.tier])
        child, tier = ranking[0], self.tier[ranking[0]]
        level, border = self.level[child], self.border(child)
        highest = border[self.saddle_level[border] == level]
        neighbours = self.sides[highest].sum(axis=1) - child
        best = np.argsort(ranking)[neighbours].argmax()
        parent = neighbours[best]
        prominence, z = np.minimum(self.valley(child, level), self.valley(parent, level))
        merge = (child, parent, self.saddles[highest[best]], self.loss[child], self.size[child])
        ends = self.cluster[self.adjacency]
        n_saddles = np.sum((ends == child).any(axis=1) & (ends == parent).any(axis=1))
        self.absorb(child, parent, level)
        if len(self.border(parent)):
            self.assess(parent)
        return *merge, n_saddles, prominence, z, tier

    def absorb(self, child: int, parent: int, level: int) -> None:
        modes = self.cluster == child
        self.truncated_at[modes] = np.minimum(self.truncated_at[modes], level)
        self.cluster[modes] = self.sides[self.sides == child] = parent
        self.size[parent] += self.size[child]
        self.peak[parent] = max(self.peak[parent], self.peak[child])
        self.tier[child] = _GONE


def merge_modes(
    peaks: np.ndarray, adjacency: np.ndarray, heights: np.ndarray, mass: Mass, rule: MergeRule
) -> MergeTree:
    """Merge the modes of a connected graph, given their log-densities and the saddles'."""
    forest, n_modes = _Forest(peaks, adjacency, heights, mass, rule), len(peaks)
    for mode in range(n_modes if n_modes > 1 else 0):
        forest.assess(mode)
    merges = np.array([forest.merge_weakest() for _ in range(n_modes - 1)]).reshape(-1, 9)
    child, parent, saddle, loss, size, n_saddles, prominence, z, tier = merges[::-1].T
    order = np.append(forest.cluster[0], child).astype(int)
    return MergeTree(
        order=order,
        parent=np.argsort(order)[parent.astype(int)],
        saddle=saddle.astype(int),
        n_saddles=n_saddles.astype(int),
        loss=loss,
        size=size,
        prominence=prominence,
        z=z,
        n_occupied=1 + np.sum(tier > _EMPTY),
        n_large=1 + np.sum(tier > _SMALL),
    )


def cluster_losses(
    adjacency: np.ndarray, heights: np.ndarray, mass: Mass, tree: MergeTree, n_clusters: int
) -> np.ndarray:
    """Return what merging each cluster of a cut away would lose: the paper's significance."""
    if n_clusters == 1:
        return np.zeros(1)
    forest = _Forest(np.zeros(len(tree.order)), adjacency, heights, mass, MergeRule())
    for split in reversed(range(n_clusters - 1, len(tree.parent))):
        child, parent = tree.order[[split + 1, tree.parent[split]]]
        forest.absorb(child, parent, int(mass.level_of(heights[tree.saddle[split]])))
    for cluster in tree.order[:n_clusters]:
        forest.assess(cluster)
    return forest.loss[tree.order[:n_clusters]]
