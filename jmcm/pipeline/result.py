"""Everything that a fit produces, in NumPy."""

import dataclasses

import numpy as np

from jmcm._types import Leaf, record
from jmcm.density.frame import Frame
from jmcm.density.mixture import Mixture
from jmcm.density.summary import Summary
from jmcm.hierarchy.mass import Mass
from jmcm.hierarchy.tree import MergeTree
from jmcm.model import Model
from jmcm.morse.graph import ModeGraph
from jmcm.morse.terrain import modal_em_stride
from jmcm.pipeline.survey import mode_targets


@record
class Path:
    """The bandwidths that were tried, widest first. NaN marks what was not worked out."""

    bandwidth: Leaf
    n_components: Leaf
    log_likelihood: Leaf
    aicc: Leaf
    converged: Leaf
    n_modes: Leaf
    chosen: Leaf


@record
class Fitted:
    """The state of a fitted estimator. A saved model holds exactly these fields."""

    frame: Frame  # from the user's columns to the summary's coordinates
    bandwidth_unit: Leaf  # the length of one of those, in the user's units
    summary: Summary
    mixture: Mixture  # in the summary's coordinates
    step_size: Leaf
    graph: ModeGraph  # in the unit mixture's coordinates; mode i founds cluster i
    tree: MergeTree
    component_modes: Leaf  # (l,)
    mass: Mass
    n_clusters: Leaf
    path: Path
    weight_at_search: Leaf  # of the rows seen when the bandwidth was last chosen
    noise_threshold: Leaf  # infinite if no row is noise
    row_modes: Leaf  # (n,) of the training rows; -1 for noise

    @property
    def unit_frame(self) -> Frame:
        return self.frame.divided_by(self.mixture.scales)

    @property
    def bandwidth(self) -> float:
        return float(np.exp(np.log(self.mixture.scales).mean()) * self.bandwidth_unit)

    def mode_clusters(self, n_clusters: int | None) -> np.ndarray:
        """Return the cluster of each mode; by default, at the fitted number of clusters."""
        return self.tree.cut(int(self.n_clusters) if n_clusters is None else n_clusters)

    def labels(self, modes: np.ndarray, n_clusters: int | None) -> np.ndarray:
        """Return the cluster of each of ``modes``; -1 stays -1."""
        return np.append(self.mode_clusters(n_clusters), -1)[modes]

    def model(self, n_clusters: int | None) -> Model:
        clusters = self.mode_clusters(n_clusters)
        membership = np.eye(clusters.max() + 1)[clusters]
        return Model(
            mixture=self.mixture.unit(),
            frame=self.unit_frame,
            stride=modal_em_stride(float(self.step_size)),
            targets=mode_targets(self.graph),
            mode_membership=membership,
            component_membership=membership[self.component_modes],
        )

    def user_graph(self) -> ModeGraph:
        """Return the graph with its points and their heights in the user's units."""
        frame, graph = self.unit_frame, self.graph
        modes, saddles = frame.to_user(graph.modes), frame.to_user(graph.saddles)
        return dataclasses.replace(
            graph,
            modes=modes,
            mode_log_density=graph.mode_log_density + frame.log_volume(modes),
            saddles=saddles,
            saddle_log_density=graph.saddle_log_density + frame.log_volume(saddles),
        )
