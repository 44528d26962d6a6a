"""Everything that a fit produces, in NumPy."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jmcm._types import record
from jmcm.coordinates.embedding import Embedding
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.remoteness import Remoteness
from jmcm.density.background import Background
from jmcm.density.candidate import Path
from jmcm.density.local import LocalMixture
from jmcm.density.neighbourhoods import Members
from jmcm.density.shared.mixture import Mixture
from jmcm.hierarchy.changes import Changes
from jmcm.hierarchy.choice import Support, at_resolution
from jmcm.hierarchy.forest import Sampling
from jmcm.hierarchy.losses import LossTable
from jmcm.hierarchy.numbering import Roster
from jmcm.hierarchy.tree import MergeTree
from jmcm.morse.graph import ModeGraph, shortfall
from jmcm.rows.lookup import looked_up
from jmcm.summary.originals import Originals
from jmcm.summary.summary import Summary


@record
class Densest:
    """Each mode's densest rows of every batch, kept so that they can be exemplars later."""

    positions: Int[np.ndarray, " e"]  # counted through all the batches
    places: Float[np.ndarray, "e w"]  # their scores if rows climb, and else their points
    modes: Int[np.ndarray, " e"]
    log_density: Float[np.ndarray, " e"]


@record
class Waiting:
    """Rows that are counted in the sizes, and will be anchors when the climb is next fitted."""

    scores: Float[np.ndarray, "w p+1"]
    weights: Float[np.ndarray, " w"]


@record
class Unedited:
    """What the fit found, of all that an edit would otherwise change in passing."""

    peaks: Float[np.ndarray, " m"]  # from which outlier scores, and so noise, are measured
    converged: bool


@record
class Fitted:
    """The state of a fitted estimator. A saved model holds exactly these fields."""

    embedding: Embedding | None  # from the user's columns to those that the frame takes
    frame: Frame  # from there to the summary's coordinates
    remoteness: Remoteness | None  # of a row from what those show; None if they show all
    working_length: float  # the length of one of those, in the user's units
    summary: Summary
    mixture: Mixture | LocalMixture  # in the summary's coordinates
    neighbours: Members
    step_size: float
    certainty: float  # the share of a row's density that ends its ascent; 1 is the paper's rule
    graph: ModeGraph  # in those coordinates over mixture.scales; mode i founds cluster i
    tree: MergeTree
    component_modes: Int[np.ndarray, " l"]
    losses: LossTable
    n_clusters: int
    support: Support
    path: Path
    weight_at_search: float  # of the rows seen when the mixture was last chosen
    noise_threshold: float  # infinite if no outlier score makes a row noise
    background: Background
    noise_weights: Float[np.ndarray, " m"]  # the noise in each mode; NaN before format 3
    row_modes: Int[np.ndarray, " n"]  # of the training rows; -1 for noise
    row_log_density: Float[np.ndarray, " n"]  # in the graph's coordinates; empty from format 1
    originals: Originals | None = None  # after a reduction, unless the rows are wide and sparse
    sampling: Sampling | None = None  # None before format 4
    row_points: Float[np.ndarray, "n d"] | None = None  # of the training rows, unless they are many
    row_weights: Float[np.ndarray, " n"] | None = None  # with those, unless all are 1
    n_earlier_rows: int = 0  # in the batches before the training rows
    densest: Densest | None = None
    waiting: Waiting | None = None
    roster: Roster | None = None  # None while cluster i has the number i, and no name
    changes: Changes | None = None  # None after a first fit
    unedited: Unedited | None = None  # None until the cut is changed
    charts: Float[np.ndarray, "l two d+1"] | None = None  # None until a map is asked for

    @property
    def n_features(self) -> int:
        return len(self.frame.offset if self.embedding is None else self.embedding.reduction.mean)

    @property
    def periods(self) -> Float[np.ndarray, " D"]:
        return self.frame.warp.period if self.embedding is None else np.zeros(self.n_features)

    @property
    def is_reduced(self) -> bool:
        return self.embedding is not None or self.frame.measured.sum() < self.summary.n_features

    @property
    def scaled_frame(self) -> Frame:
        return self.frame.divided_by(np.asarray(self.mixture.scales))

    @property
    def bandwidth(self) -> float:
        return self.mixture.bandwidth * float(self.working_length)

    @property
    def basin_rule(self) -> tuple[ModeGraph, np.ndarray, float, float]:
        """What ``basins_of`` needs beside the mixture."""
        return self.graph, self.component_modes, self.step_size, self.certainty

    @property
    def marks_noise(self) -> bool:
        return bool(self.noise_threshold < 1 or np.isfinite(self.background.log_density))

    @property
    def mode_sizes(self) -> Float[np.ndarray, " m"]:
        return self.losses.sizes(len(self.graph.modes))

    @property
    def shares_covariance(self) -> bool:
        return bool(self.path.shared[self.path.chosen][0])

    @property
    def holds_every_row(self) -> bool:
        """Whether ``row_points`` are all the rows that the sizes count."""
        if self.row_points is None:
            return False
        held = len(self.row_points) if self.row_weights is None else self.row_weights.sum()
        return bool(np.isclose(held, self.losses.weights.sum(), rtol=1e-6, atol=0))

    @property
    def numbering(self) -> Roster:
        return self.roster or Roster.first(len(self.graph.modes), int(self.n_clusters))

    @property
    def converged(self) -> bool:
        if self.unedited is not None:
            return bool(self.unedited.converged)
        return bool(self.path.converged[self.path.chosen].all()) and not shortfall(self.graph)

    def n_clusters_at(self, resolution: float) -> int:
        return at_resolution(self.tree, int(self.support.n_clusters[0]), resolution)

    def founded(self, n_clusters: int | None) -> Int[np.ndarray, " k"]:
        """Return the number of the cluster that each of the first modes founds.

        The model's own cut has the numbers that last. Any other counts from 0.
        """
        k = self.tree.available(int(self.n_clusters) if n_clusters is None else n_clusters)
        return self.numbering.numbers[:k] if k == self.n_clusters else np.arange(k)

    def names(self, n_clusters: int | None) -> dict[int, str]:
        """Return the names that the clusters of a cut have been given."""
        numbers, names = self.founded(n_clusters).tolist(), self.numbering.names
        own = len(numbers) == self.n_clusters
        return {number: str(names[number]) for number in numbers if own and names[number]}

    def mode_clusters(self, n_clusters: int | None) -> Int[np.ndarray, " m"]:
        """Return the cluster of each mode; by default, at the fitted number of clusters."""
        numbers = self.founded(n_clusters)
        return numbers[self.tree.cut(len(numbers))]

    def cluster_sizes(self, n_clusters: int | None) -> Float[np.ndarray, " numbers"]:
        """Return the weight of the rows that have each label."""
        kept = np.maximum(self.mode_sizes - np.nan_to_num(self.noise_weights), 0)
        return np.bincount(self.mode_clusters(n_clusters), kept)

    def highest_modes(self, n_clusters: int | None) -> Int[np.ndarray, " numbers"]:
        """Return the highest mode of each cluster, with -1 for a number that has ended."""
        ascending = np.argsort(-self.graph.mode_log_density, kind="stable")[::-1]
        clusters = self.mode_clusters(n_clusters)
        highest = np.full(clusters.max() + 1, -1)
        highest[clusters[ascending]] = ascending
        return highest

    def cluster_peaks(self) -> Float[np.ndarray, " m"]:
        """Return, for each mode, the height of its cluster's highest."""
        return self.graph.mode_log_density[self.highest_modes(None)[self.mode_clusters(None)]]

    def fitted_peaks(self) -> Float[np.ndarray, " m"]:
        """Return the same for the cut that the rows' noise was marked under."""
        return self.cluster_peaks() if self.unedited is None else self.unedited.peaks

    def strengths(self) -> Float[np.ndarray, " n"]:
        """Return each training row's density over its cluster's peak, to the power 1/d."""
        depths = self.cluster_peaks()[self.row_modes] - self.row_log_density
        return np.exp(-np.maximum(depths, 0) / self.summary.n_features) * (self.row_modes >= 0)

    def labels(self, modes: np.ndarray, n_clusters: int | None) -> Int[np.ndarray, " n"]:
        """Return the cluster of each of ``modes``; -1 stays -1."""
        return looked_up(np.append(self.mode_clusters(n_clusters), -1), modes)

    def user_rows(self, rows: np.ndarray) -> Float[np.ndarray, "n D"]:
        """Take rows as the frame has them to the user's columns."""
        return rows if self.embedding is None else self.embedding.to_user(rows)

    def user_modes(self) -> Float[np.ndarray, "m D"]:
        return self.user_rows(self.scaled_frame.to_user(self.graph.modes))

    def user_graph(self) -> ModeGraph:
        """Return the graph with its points and their heights in the user's units."""
        graph = self.framed_graph()
        modes, saddles = self.user_rows(graph.modes), self.user_rows(graph.saddles)
        return dataclasses.replace(graph, modes=modes, saddles=saddles)

    def framed_graph(self) -> ModeGraph:
        """Return the graph in the columns that the frame takes."""
        frame, graph = self.scaled_frame, self.graph
        modes, saddles = frame.to_user(graph.modes), frame.to_user(graph.saddles)
        return dataclasses.replace(
            graph,
            modes=modes,
            mode_log_density=graph.mode_log_density + frame.log_volume(modes),
            saddles=saddles,
            saddle_log_density=graph.saddle_log_density + frame.log_volume(saddles),
        )
