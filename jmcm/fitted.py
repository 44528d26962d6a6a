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
from jmcm.hierarchy.choice import Support
from jmcm.hierarchy.losses import LossTable
from jmcm.hierarchy.tree import MergeTree
from jmcm.morse.graph import ModeGraph
from jmcm.rows.lookup import looked_up
from jmcm.summary.originals import Originals
from jmcm.summary.summary import Summary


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

    def mode_clusters(self, n_clusters: int | None) -> Int[np.ndarray, " m"]:
        """Return the cluster of each mode; by default, at the fitted number of clusters."""
        return self.tree.cut(int(self.n_clusters) if n_clusters is None else n_clusters)

    def highest_modes(self, n_clusters: int | None, graph: ModeGraph) -> Int[np.ndarray, " k"]:
        """Return the mode of each cluster that is highest in ``graph``."""
        descending = np.argsort(-graph.mode_log_density, kind="stable")
        return descending[
            np.unique(self.mode_clusters(n_clusters)[descending], return_index=True)[1]
        ]

    def cluster_peaks(self) -> Float[np.ndarray, " m"]:
        """Return, for each mode, the height of its cluster's highest."""
        peaks = self.graph.mode_log_density[self.highest_modes(None, self.graph)]
        return peaks[self.mode_clusters(None)]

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
