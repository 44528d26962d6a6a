"""The estimator's fitted state, and how the user's input reaches it."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.fitted import Fitted
from jmcm.io import cells, frames, remembered
from jmcm.io.remembered import Reading
from jmcm.labels.gaps import Completed
from jmcm.labels.labeller import Labeller
from jmcm.model import Model, model_of
from jmcm.pipeline.settings import FitContext, Settings
from jmcm.rows import validation
from jmcm.rows.dlpack import adopted
from jmcm.rows.gaps import Gaps
from jmcm.rows.source import Source

_COLUMN_ATTRIBUTES = ("n_features_in_", "feature_names_in_")


class State(BaseEstimator):
    """What every part of ``MCM`` builds on."""

    n_devices: int | None
    distributed: bool
    progress: bool
    allow_missing: bool
    random_state: Any

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    @property
    def _state(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.allow_missing is True
        return tags

    def _names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    @contextlib.contextmanager
    def _fitting(self, X: Any, alone: bool = False) -> Iterator[FitContext]:
        validation.check_parameters(self.get_params())
        settings = Settings(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Settings)})
        hosts, seed = Hosts(self.distributed and not alone), validation.draw_seed(self.random_state)
        with hosts.failing_together(), Engine.local(self.n_devices, X).working() as engine:
            rng = np.random.default_rng(int(hosts.agree(np.array(seed))))
            yield FitContext(settings, engine, hosts, rng)

    def _editing(self) -> contextlib.AbstractContextManager[FitContext]:
        check_is_fitted(self)
        return self._fitting(None, alone=True)

    @contextlib.contextmanager
    def _labelling(self, X: Any) -> Iterator[Completed]:
        X = adopted(X)
        with Engine.local(self.n_devices, X).working() as engine:
            yield Completed(Labeller(self._state, engine), Gaps.of(self._source(X, engine)))

    def _source(
        self, X: Any, engine: Engine, sample_weight: Any = None, record_on: "State | None" = None
    ) -> Source:
        X = adopted(X)
        holder, on_device = record_on or self, validation.is_device_matrix(X)
        if holder is self:
            X = cells.rows_of(X, self.reading_.get("use_rep"))[1]
            X = remembered.on_fitted_scales(X, self.reading_, self._names())
        X = engine.adopt(X) if on_device else validation.prepared(X)
        rows = validate_data(
            holder,
            X,
            reset=holder is not self,
            skip_check_array=on_device,
            accept_sparse="csr",
            ensure_all_finite=False,
        )
        weights = validation.check_weights(sample_weight, rows.shape[0])
        rows, names = validation.real_numbers(rows), holder._names()
        return Source(rows, weights, self.progress, names, allow_missing=bool(self.allow_missing))

    def _adopt(
        self,
        fitted: Fitted,
        columns: Mapping[str, Any],
        reading: Reading,
        timings: dict[str, float],
    ) -> Self:
        modes, stale = fitted.user_modes(), (*_COLUMN_ATTRIBUTES, "graph_", "saddles_")
        state = {name: value for name, value in vars(self).items() if name not in stale}
        by_direction = fitted.embedding is not None and fitted.embedding.reduction.by_direction
        state |= {name: columns[name] for name in _COLUMN_ATTRIBUTES if name in columns}
        highest = fitted.highest_modes(None)
        self._fitted: Fitted
        self.timings_: dict[str, float]
        self.reading_: Reading
        self.model_: Model
        # One assignment, so that an interrupt cannot leave half of each fit.
        self.__dict__ = state | {
            "_fitted": fitted,
            "labels_": fitted.labels(fitted.row_modes, None),
            "n_clusters_": int(fitted.n_clusters),
            "clusters_": np.sort(fitted.founded(None)),
            "changes_": frames.change_table(fitted),
            "metric_": "cosine" if by_direction else "euclidean",
            "k_support_": frames.support_table(fitted),
            "cluster_centers_": np.where(highest[:, None] < 0, np.nan, modes[highest]),
            "bandwidth_": fitted.bandwidth,
            "modes_": modes,
            "adjacency_": fitted.graph.adjacency,
            "linkage_": fitted.tree.linkage(),
            "model_": model_of(fitted),
            "tree_": fitted.tree,
            "bandwidth_path_": frames.path_table(fitted),
            "reading_": reading,
            "timings_": timings,
        }
        return self
