"""The clusters part-way through merging, each named after one of its modes."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jmcm._types import record
from jmcm.hierarchy.losses import LOWEST_LEVEL, LossTable

_RARE_GROUP = 30
_UNSEEN_ROWS = 3  # the "rule of three": the 95% bound on a count that was seen to be zero
_NO_ROWS = 1e-3  # of one observation


@record
class Sampling:
    """What the sample says of the modes, beyond the shape of the density."""

    pairs: Int[np.ndarray, "2 pairs"]  # the modes that share rows, the lower first
    overlap: Float[np.ndarray, " pairs"]  # the weight of those rows
    observation_weights: Float[np.ndarray, " m"]  # the weight of one observation in each mode
    observation_weight: float  # the same, over all the rows
    foreground: Float[np.ndarray, " m"]  # the share of each mode that is no diffuse background
    shows_voids: bool  # whether an overlap of zero means that no rows lie between

    @classmethod
    def plain(cls, n_modes: int, observation_weight: float = 1.0) -> "Sampling":
        """For a density with no components, whose rows belong wholly to one mode each."""
        each, no_pairs = np.full(n_modes, observation_weight), np.empty((2, 0), int)
        return cls(no_pairs, np.empty(0), each, observation_weight, np.ones(n_modes), False)

    def signal(self, table: LossTable) -> Float[np.ndarray, " m"]:
        """Return the weight of each mode's rows, less the diffuse background."""
        return table.sizes(len(self.foreground)) * self.foreground

    def reordered(self, order: np.ndarray) -> "Sampling":
        """Return the same, with mode ``order[i]`` as mode ``i``."""
        return dataclasses.replace(
            self,
            pairs=np.sort(np.argsort(order)[self.pairs], axis=0),
            observation_weights=self.observation_weights[order],
            foreground=self.foreground[order],
        )


def separation(
    first: np.ndarray, second: np.ndarray, prominence: np.ndarray, overlap: np.ndarray
) -> np.ndarray:
    """Return how clearly two clusters stand apart; sizes and overlap are in observations.

        n · log(1 + p²/2) / ((overlap + 3) / n),  n = n₁n₂ / (n₁ + n₂)

    The numerator is about the paper's loss for a peak p nats above the saddle, in the plane of
    the split: in many dimensions no row lies near a peak, so the loss itself can be zero. The
    logarithm stops a remote scrap from outranking a group. The denominator is the share of the
    rows that lie on the border, raised to the most that a count of none could hide.
    """
    size = first * second / np.maximum(first + second, 1e-300)
    return size**2 * np.log1p(np.minimum(prominence, 1e100) ** 2 / 2) / (overlap + _UNSEEN_ROWS)


def _by_owner(owners: np.ndarray, values: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(owners, kind="stable")
    return np.split(values[order], np.cumsum(np.bincount(owners, None, count))[:-1])


class Forest:
    """Keeps the sizes, peaks, borders and truncations of the clusters as they merge.

    Its edges are the saddles, and after them the pairs that share rows. A *link* is a saddle at
    one of the table's levels, across which two clusters can merge. A merge costs only what its
    own clusters' edges and rows do.
    """

    def __init__(
        self,
        peaks: Float[np.ndarray, " m"],
        adjacency: np.ndarray,
        heights: Float[np.ndarray, " s"],
        table: LossTable,
        sampling: Sampling,
    ) -> None:
        count, n_pairs = len(peaks), len(sampling.overlap)
        self.size, self.peak = table.sizes(count), np.array(peaks, float)
        self.signal = sampling.signal(table)
        self.variance = self.signal * sampling.observation_weights
        self.observation_weight = sampling.observation_weight
        self.level = np.maximum(heights, LOWEST_LEVEL)
        self.sides = np.concatenate([adjacency, sampling.pairs.T]).astype(int)
        self.shared = np.concatenate([np.zeros(len(heights)), sampling.overlap])
        self.is_link = np.append(np.isin(self.level, table.levels), np.zeros(n_pairs, bool))
        edges = np.flatnonzero(self.sides[:, 0] != self.sides[:, 1])
        self.edges = _by_owner(self.sides[edges].ravel(), edges.repeat(2), count)
        pools = np.column_stack([table.heights, table.weights])
        self.pools = [[own] for own in _by_owner(table.modes, pools, count)]
        self.shows_voids = sampling.shows_voids
        self.void = np.array([self._void_round(cluster) for cluster in range(count)])

    def _void_round(self, cluster: int) -> float:
        """Return a cluster's height over its best way out; zero if it shares rows with others."""
        edges = self.edges[cluster]
        if not self.shows_voids or self.shared[edges].sum() > _NO_ROWS * self.observation_weight:
            return 0.0
        if self.signal[cluster] ** 2 <= 2 * self.variance[cluster]:  # one row, often repeated
            return 0.0
        ways = self.level[edges[self.is_link[edges]]]
        return max(self.peak[cluster] - ways.max(), 0) if len(ways) else 0.0

    def links(self, cluster: int) -> Int[np.ndarray, " e"]:
        return self.edges[cluster][self.is_link[self.edges[cluster]]]

    def highest(self, links: np.ndarray) -> Int[np.ndarray, " e"]:
        """Return, of these links, the highest between each pair of clusters."""
        links = links[np.lexsort((links, -self.level[links]))]
        pairs = np.sort(self.sides[links], axis=1) @ [len(self.size), 1]
        return links[np.unique(pairs, return_index=True)[1]]

    def across(self, edges: np.ndarray, cluster: int) -> Int[np.ndarray, " e"]:
        """Return the other end of some of a cluster's edges."""
        return self.sides[edges, 0] + self.sides[edges, 1] - cluster

    def between(self, child: int, parent: int) -> Int[np.ndarray, " e"]:
        return self.edges[child][self.across(self.edges[child], child) == parent]

    def overlaps(self, cluster: int) -> Float[np.ndarray, " m"]:
        edges = self.edges[cluster]
        return np.bincount(self.across(edges, cluster), self.shared[edges], len(self.size))

    def overlaps_across(self, links: np.ndarray) -> Float[np.ndarray, " e"]:
        """Return the weight that the two sides of each link share."""
        _, pair = np.unique(np.sort(self.sides, axis=1) @ [len(self.size), 1], return_inverse=True)
        return np.bincount(pair, self.shared)[pair[links]]

    def observations(self, clusters: np.ndarray) -> np.ndarray:
        """Return Kish's effective number of rows in each cluster."""
        return self.signal[clusters] ** 2 / np.maximum(self.variance[clusters], 1e-300)

    def counts(self, clusters: np.ndarray) -> np.ndarray:
        """Return sizes in typical observations. A rare group keeps some of its own."""
        own = np.minimum(self.observations(clusters), _RARE_GROUP)
        return np.maximum(self.signal[clusters] / self.observation_weight, own)

    def _pooled(self, cluster: int) -> Float[np.ndarray, "c 2"]:
        if len(self.pools[cluster]) > 1:
            self.pools[cluster] = [np.concatenate(self.pools[cluster])]
        return self.pools[cluster][0]

    def separations(self, links: np.ndarray, overlap: np.ndarray) -> Float[np.ndarray, " e"]:
        """Return the separation across each link, given the weight that its sides share."""
        sides = self.sides[links].T
        prominence = np.maximum(self.peak[sides].min(axis=0) - self.level[links], 0)
        first, second = self.counts(sides)
        return separation(first, second, prominence, overlap / self.observation_weight)

    def loss(self, cluster: int, level: float) -> float:
        """Return the log-likelihood that truncating a cluster at a level would newly lose."""
        heights, weights = self._pooled(cluster).T
        return float(np.maximum(heights - level, 0) @ weights)

    def significance(self, cluster: int) -> float:
        """Return the paper's measure: the loss at the cluster's highest saddle."""
        links = self.links(cluster)
        return self.loss(cluster, self.level[links].max()) if len(links) else 0.0

    def smaller(self, link: int) -> int:
        """Return the side of a link that merges into the other."""
        return min(self.sides[link].tolist(), key=lambda c: (self.size[c], self.peak[c], -c))

    def absorb(self, child: int, parent: int, level: float) -> None:
        pools = self._pooled(child)
        above = pools[:, 0] >= level
        self.pools[parent] += [pools[~above], np.array([[level, pools[above, 1].sum()]])]
        self.size[parent] += self.size[child]
        self.signal[parent] += self.signal[child]
        self.variance[parent] += self.variance[child]
        self.peak[parent] = max(self.peak[parent], self.peak[child])
        moved = self.sides[self.edges[child]]
        self.sides[self.edges[child]] = np.where(moved == child, parent, moved)
        edges = np.concatenate([self.edges[parent], self.edges[child]])
        self.edges[parent] = edges[self.across(edges, parent) != parent]
        self.edges[child], self.pools[child] = edges[:0], []
        self.void[parent] = self._void_round(parent)
