"""The merge tree, and its cuts."""

import dataclasses
import numbers
import warnings

import numpy as np
from jaxtyping import Float, Int

from jmcm._types import record
from jmcm.exceptions import ClusteringWarning


def _nothing() -> np.ndarray:
    return np.empty(0)


@record
class MergeTree:
    """The merges of ``m`` modes, listed from the root down as splits.

    Split ``j`` takes the tree from ``j + 1`` clusters to ``j + 2``: cluster ``j + 1`` leaves
    cluster ``parent[j]``. So a cluster keeps its number in every finer cut.

    Attributes
    ----------
    order : array of shape (m,)
        The mode that founds each cluster.
    parent : array of shape (m - 1,)
    saddle : array of shape (m - 1,)
        The saddle at which the new cluster is truncated, as an index into the graph's.
    n_saddles : array of shape (m - 1,)
        How many saddles join the two sides.
    loss : array of shape (m - 1,)
        The log-likelihood lost by that truncation.
    size : array of shape (m - 1,)
        The weight of the new cluster's rows.
    prominence : array of shape (m - 1,)
        The log-density of the lower side's peak, over the saddle's.
    z : array of shape (m - 1,)
        The depth of the valley in standard errors, over all its saddles. It is measured on the
        fitted rows, so it ranks splits but is no test.
    n_occupied : int
        The most clusters that a cut can have; further modes own no rows.
    n_large : int
        The most clusters that a cut can have with none under the minimum size.
    overlap : array of shape (m - 1,)
        The weight of the rows that the two sides share; zero for a density of your own.
    separation : array of shape (m - 1,)
        How clearly the two sides stand apart, by which ``merge_order="auto"`` ranks splits.
    n_observations : array of shape (m - 1,)
        The effective number of independent rows on the side that has fewer.
    void : array of shape (m - 1,)
        The depth of the void round the new cluster, in nats; zero if it shares rows with others.
    probability : array of shape (m - 1,)
        The calibrated probability that the two sides are different groups; it is no p-value. NaN
        where the rule was not consulted: for ``merge_order="loss"`` with k given, for a density
        of your own, and in models saved before format 4.

    Examples
    --------
    >>> import jax.numpy as jnp, numpy as np, jmcm
    >>> X = np.array([[-1.2], [-1.0], [-0.8], [0.9], [1.1]])
    >>> tree = jmcm.cluster_density(lambda x: -jnp.sum((x**2 - 1) ** 2), X).tree
    >>> tree.cut(2).tolist(), tree.linkage().shape
    ([0, 1], (1, 4))
    """

    order: Int[np.ndarray, " m"]
    parent: Int[np.ndarray, " m-1"]
    saddle: Int[np.ndarray, " m-1"]
    n_saddles: Int[np.ndarray, " m-1"]
    loss: Float[np.ndarray, " m-1"]
    size: Float[np.ndarray, " m-1"]
    prominence: Float[np.ndarray, " m-1"]
    z: Float[np.ndarray, " m-1"]
    n_occupied: int
    n_large: int
    overlap: Float[np.ndarray, " m-1"] = dataclasses.field(default_factory=_nothing)
    separation: Float[np.ndarray, " m-1"] = dataclasses.field(default_factory=_nothing)
    n_observations: Float[np.ndarray, " m-1"] = dataclasses.field(default_factory=_nothing)
    void: Float[np.ndarray, " m-1"] = dataclasses.field(default_factory=_nothing)
    probability: Float[np.ndarray, " m-1"] = dataclasses.field(default_factory=_nothing)

    def available(self, n_clusters: int) -> int:
        """Return ``n_clusters``, or with a warning the most that there are."""
        if not isinstance(n_clusters, numbers.Integral) or n_clusters < 1:
            raise ValueError(f"n_clusters must be an integer of at least 1, not {n_clusters!r}.")
        if n_clusters > self.n_occupied:
            warnings.warn(
                f"Asked for {n_clusters} clusters, but the density has only {self.n_occupied} "
                "modes that own rows, so that is how many you get. Fit with n_clusters, or with a "
                "smaller bandwidth, for a finer density.",
                ClusteringWarning,
                stacklevel=3,
            )
        return int(min(n_clusters, self.n_occupied))

    def cut(self, n_clusters: int) -> np.ndarray:
        """Return the cluster of each mode."""
        return self.clusters_founded_by(np.arange(len(self.order)) < self.available(n_clusters))

    def clusters_founded_by(self, founders: np.ndarray) -> np.ndarray:
        """Return the cluster of each mode, if all clusters but the marked ones are merged."""
        clusters = np.where(founders, np.arange(len(founders)), np.append(0, self.parent))
        for _ in range(len(founders).bit_length()):  # each turn doubles the generations passed
            clusters = clusters[clusters]
        return clusters[np.argsort(self.order)]

    def levels(self) -> np.ndarray:
        """Return the separations as heights that never rise from the root down.

        A split is at least as high as all later ones, but a small cluster's lifts no other.
        """
        large, small = np.split(self.separation, [self.n_large - 1])
        return np.minimum.accumulate(np.append(np.maximum.accumulate(large[::-1])[::-1], small))

    def linkage(self) -> np.ndarray:
        """Return SciPy's linkage matrix over the modes; a height is a cumulative loss."""
        n_modes = len(self.order)
        node, count = np.array(self.order), np.ones(n_modes)
        linkage = np.zeros((n_modes - 1, 4))
        linkage[:, 2] = np.cumsum(self.loss[::-1])
        for step, child in enumerate(range(n_modes - 1, 0, -1)):
            parent = self.parent[child - 1]
            count[parent] += count[child]
            linkage[step, [0, 1, 3]] = *sorted(node[[parent, child]]), count[parent]
            node[parent] = n_modes + step
        return linkage
