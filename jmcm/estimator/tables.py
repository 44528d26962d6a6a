"""What a fitted estimator says of its own clusters and rows."""

import functools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jmcm.device.engine import Engine
from jmcm.estimator.state import State
from jmcm.io import frames
from jmcm.labels.exemplars import exemplars
from jmcm.labels.labeller import Labeller
from jmcm.lasting import structure
from jmcm.morse.graph import ModeGraph
from jmcm.rows import validation


class Tables(State):
    def cut(self, n_clusters: int | None = None, *, resolution: float | None = None) -> np.ndarray:
        """Return the labels of the training rows at any k or any resolution, without a refit."""
        if resolution is not None:
            validation.refuse_both(n_clusters, resolution)
            n_clusters = self.n_clusters_at(resolution)
        return self._state.labels(self._state.row_modes, n_clusters)

    def n_clusters_at(self, resolution: float) -> int:
        """Return the number of clusters at a resolution, for ``predict``, ``summary`` or a plot."""
        validation.check_parameters({"resolution": resolution})
        return self._state.n_clusters_at(resolution)

    @property
    def finest_k_(self) -> int:
        """The most clusters that hold up."""
        return int(self._state.support.n_clusters.max())

    def exemplars(self, n_rows: int = 5, n_clusters: int | None = None) -> list[np.ndarray]:
        """Return, for each cluster, the positions of the rows that show it best.

        They are the densest rows of its modes, which take turns in proportion to their sizes.
        After ``partial_fit``, positions count through all the batches.
        """
        validation.check_parameters({"n_rows": n_rows})
        self._require_heights("exemplars")
        return exemplars(self._state, n_rows, n_clusters)

    @property
    def exemplars_(self) -> list[np.ndarray]:
        return self.exemplars()

    # Worked out on first use, because the saddles of very wide rows take much memory.
    @functools.cached_property
    def graph_(self) -> ModeGraph:
        return self._state.user_graph()

    @functools.cached_property
    def saddles_(self) -> np.ndarray:
        return self.graph_.saddles

    def summary(self, n_clusters: int | None = None) -> pd.DataFrame:
        """Return a table of the clusters: their sizes, typical values, and what sets them apart."""
        with Engine.local(self.n_devices).working() as engine:
            profiles = Labeller(self._state, engine).profiles(n_clusters)
        return frames.cluster_table(self._state, n_clusters, profiles, self._names())

    def explain_k(self) -> str:
        """Return a sentence on the number of clusters: what else holds up, or what to try."""
        return frames.k_in_words(self._state)

    @property
    def probabilities_(self) -> np.ndarray:
        """How firmly each training row belongs to its cluster: 1 at its peak, and 0 for noise."""
        self._require_heights("probabilities_")
        return self._state.strengths()

    def merge_table(self) -> pd.DataFrame:
        """Return a table of the merges, from the root down, with the loss of each."""
        return frames.merge_table(self._state)

    def mode_table(self) -> pd.DataFrame:
        """Return the nodes of the mode graph."""
        return frames.mode_table(self._state, self._names())

    def saddle_table(self) -> pd.DataFrame:
        """Return the edges of the mode graph."""
        return frames.saddle_table(self._state, self._names())

    def hierarchy(self, n_clusters: int | Iterable[int] | None = None) -> pd.DataFrame:
        """Return the training rows' labels at several k, in a column for each, the coarsest first.

        By default those are the model's own, and a few that are well supported above and below it.
        """
        state = self._state
        asked = structure.levels(state) if n_clusters is None else n_clusters
        ks = {state.tree.available(k) for k in (asked if isinstance(asked, Iterable) else [asked])}
        if not ks:
            raise ValueError("n_clusters is an empty list. Give some numbers of clusters, or None.")
        return pd.DataFrame({k: self.cut(k) for k in sorted(ks)}).rename_axis(columns="n_clusters")

    def cluster_graph(self, n_clusters: int | None = None) -> pd.DataFrame:
        """Return a table of neighbouring clusters: their saddle, shared rows and probability."""
        with self._editing() as context:
            return pd.DataFrame(structure.neighbours(self._state, n_clusters, context))

    def _require_heights(self, name: str) -> None:
        if len(self._state.row_log_density) != len(self._state.row_modes):
            raise AttributeError(f"A model of format 1 has no {name}. Use predict_proba.")
