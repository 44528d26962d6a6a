"""The scikit-learn face: validation and conversion, and no mathematics."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.fitted import Fitted
from jmcm.hierarchy.choice import at_resolution
from jmcm.io import archive, cells, frames, remembered
from jmcm.io.remembered import Reading
from jmcm.labels.exemplars import exemplars
from jmcm.labels.gaps import Completed
from jmcm.labels.labeller import Labeller
from jmcm.labels.p_values import split_p_values
from jmcm.model import Model, draw_points, model_of
from jmcm.morse.graph import ModeGraph
from jmcm.pipeline.fitting import fit_rows
from jmcm.pipeline.gaps import fit_with_gaps
from jmcm.pipeline.settings import FitContext, Settings
from jmcm.rows import validation
from jmcm.rows.gaps import Gaps
from jmcm.rows.source import Source

_COLUMN_ATTRIBUTES = ("n_features_in_", "feature_names_in_")


class MCM(ClusterMixin, BaseEstimator):
    """Modal clustering, merged by significance.

    Fits a Gaussian mixture, gives every row a mode, finds the saddles between the modes,
    and merges neighbouring clusters until one is left. A calibrated probability that two are
    different groups orders the merges, together with their separation, and says where to cut.

    Parameters
    ----------
    n_clusters : int or None
        None chooses it, and may choose 1.
    resolution : float
        Above 1 gives more clusters than would be chosen, and below 1 fewer, from the same tree.
    covariance : "auto", "local" or "shared"
        "local" gives each component its own covariance, and "shared" is the paper's mixture.
        "auto" is "local", shrunk all the way to one covariance if AICc prefers that on small data.
    metric : "auto", "euclidean" or "cosine"
        "cosine" compares rows by direction, and moves each towards its neighbours before it is
        projected. "auto" does so for embeddings and for wide rows that are mostly zeros.
    standardize : "auto" or bool
        Whether to scale each column by its own spread. "auto" does, unless the rows are better in
        their own units, as principal components, embeddings and panels of markers are.
    period : float, sequence or None
        The period of every column, or of each, with None for a plain one.
    bandwidth : "auto", "aicc" or float
        "aicc" or a number selects the paper's mixture. "aicc" is the paper's rule. A number is
        the geometric mean of the components' standard deviations, in the units of X.
    min_cluster_size : "auto" or float
        Clusters of less weight merge first. "auto" is 10 rows, or fewer among small groups.
    merge_order : "auto" or "loss"
        "loss" is the paper's order. "auto" first merges those least likely to be different groups.
    n_dimensions : "auto", int or None
        The principal components to keep. "auto" reduces only above 16 columns; None never does.
    unskew : bool
        Whether to give skewed columns a log-like scale.
    decorrelate : bool
        Whether covariances may be full. False keeps them diagonal.
    step_size : float
        Modal EM's α, in (0, 1]. Smaller steps follow the gradient flow more closely.
    noise_threshold : float, "auto" or None
        Rows whose ``outlier_score`` is above it get the label -1. With "auto", the rows of a
        diffuse background do, or embeddings that belong to no group.
    allow_missing : bool
        Whether NaN marks a missing value, and is no error. Such rows help the fit, and are labelled
        from the columns that they have; one with too few gets -1.
    summary_size : int
        The most weighted points that the first mixtures are fitted on, before all the rows count.
    n_devices : int or None
        How many of this process's devices to use; None uses all.
    distributed : bool
        Whether every process of a ``jax.distributed`` job calls ``fit``, each with its own rows.
    progress : bool
        Whether long work shows a bar, in a terminal or a notebook.
    random_state : int, NumPy generator, JAX key or None

    Attributes
    ----------
    labels_ : array of shape (n,)
    n_clusters_ : int
    finest_k_ : int
        The number of clusters in the finest cut that holds up.
    metric_ : "euclidean" or "cosine"
    exemplars_ : list of k arrays
        The positions of up to five training rows that show each cluster best.
    k_support_ : DataFrame
        The numbers of clusters that the data supports, the best first, with the finest marked.
    cluster_centers_ : array of shape (k, D)
        The highest mode of each cluster.
    probabilities_ : array of shape (n,)
    bandwidth_ : float
        The geometric mean of the components' standard deviations, in the units of X.
    modes_, saddles_ : arrays of shape (m, D) and (s, D)
        In the units of X. Mode ``i`` lies in cluster ``i`` of every cut that has one.
    adjacency_ : array of shape (s, 2)
        The two modes that each saddle joins.
    linkage_ : array of shape (m - 1, 4)
        SciPy's linkage over the modes. A height is a cumulative loss of log-likelihood.
    model_ : Model
        A pytree for use under ``jit``.
    graph_ : ModeGraph
    tree_ : MergeTree
    bandwidth_path_ : DataFrame
        Every mixture that was tried, with its criteria.
    reading_ : dict
        How the input was read, if it came from ``read_fcs``, ``cluster_anndata`` or the command.
    timings_ : dict
        Seconds spent in each stage.

    Examples
    --------
    >>> import jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> est = jmcm.MCM().fit(X)
    >>> est.n_clusters_, sorted(est.summary()["size"])
    (3, [150.0, 200.0, 250.0])
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        resolution: float = 1.0,
        covariance: str = "auto",
        metric: str = "auto",
        standardize: bool | str = "auto",
        period: Any = None,
        bandwidth: float | str = "auto",
        min_cluster_size: float | str = "auto",
        merge_order: str = "auto",
        n_dimensions: int | str | None = "auto",
        unskew: bool = True,
        decorrelate: bool = True,
        step_size: float = 1.0,
        noise_threshold: float | str | None = None,
        allow_missing: bool = False,
        summary_size: int = 8192,
        n_devices: int | None = None,
        distributed: bool = False,
        progress: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.resolution = resolution
        self.covariance = covariance
        self.metric = metric
        self.standardize = standardize
        self.period = period
        self.bandwidth = bandwidth
        self.min_cluster_size = min_cluster_size
        self.merge_order = merge_order
        self.n_dimensions = n_dimensions
        self.unskew = unskew
        self.decorrelate = decorrelate
        self.step_size = step_size
        self.noise_threshold = noise_threshold
        self.allow_missing = allow_missing
        self.summary_size = summary_size
        self.n_devices = n_devices
        self.distributed = distributed
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Cluster the rows of ``X``. A weight counts as that many copies of its row."""
        # Columns are recorded on a stand-in, so that a fit that fails changes nothing.
        columns, (reading, X) = MCM(), cells.rows_of(X, None)
        with self._fitting(X) as context:
            source = self._source(X, context.engine, sample_weight, record_on=columns)
            fitted = fit_with_gaps(source, context, lambda rows: fit_rows(rows, context))
        return self._adopt(fitted, vars(columns), remembered.of_input(X) | reading, context.seconds)

    def partial_fit(
        self,
        X: ArrayLike,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        optimizer: Any = None,
    ) -> Self:
        """Add a batch to the rows seen so far. ``labels_`` and ``cut`` then describe this batch.

        ``optimizer`` is any optax optimiser, for ``refine_mixture``. The first batch fixes the
        scaling of the columns, and their reduction if there are many.
        """
        from jmcm.pipeline.streaming import add_rows  # optax is slow to import

        if not self.__sklearn_is_fitted__():
            return self.fit(X, sample_weight=sample_weight)
        with self._fitting(X) as context:
            source, old = self._source(X, context.engine, sample_weight), self._fitted
            fitted = fit_with_gaps(
                source, context, lambda rows: add_rows(old, rows, context, optimizer), old
            )
        return self._adopt(fitted, vars(self), self.reading_, context.seconds)

    def cut(self, n_clusters: int | None = None, *, resolution: float | None = None) -> np.ndarray:
        """Return the labels of the training rows at any k or any resolution, without a refit."""
        if resolution is not None:
            validation.refuse_both(n_clusters, resolution)
            n_clusters = self.n_clusters_at(resolution)
        return self._state.labels(self._state.row_modes, n_clusters)

    def n_clusters_at(self, resolution: float) -> int:
        """Return the number of clusters at a resolution, for ``predict``, ``summary`` or a plot."""
        validation.check_parameters({"resolution": resolution})
        state = self._state
        return at_resolution(state.tree, int(state.support.n_clusters[0]), resolution)

    @property
    def finest_k_(self) -> int:
        """The most clusters that hold up."""
        return int(self._state.support.n_clusters.max())

    def predict(self, X: ArrayLike, n_clusters: int | None = None) -> np.ndarray:
        """Return the cluster that each row climbs to."""
        with self._labelling(X) as rows:
            modes = rows.kept(rows.labeller.basins(rows.source))
        return self._state.labels(modes, n_clusters)

    def predict_proba(self, X: ArrayLike, n_clusters: int | None = None) -> np.ndarray:
        """Return the share of each row's density that each cluster's components hold."""
        with self._labelling(X) as rows:
            logs = rows.log_probabilities(n_clusters, 1, distant=False)
        return np.exp(logs, out=logs)

    def predict_log_proba(
        self, X: ArrayLike, temperature: float = 1.0, *, n_clusters: int | None = None
    ) -> np.ndarray:
        """Return the log of ``predict_proba``, which stays finite where that rounds to zero.

        The logs are divided by ``temperature`` and normalised again, so above 1 they are softer.
        """
        validation.check_parameters({"temperature": temperature})
        with self._labelling(X) as rows:
            return rows.log_probabilities(n_clusters, temperature, distant=True)

    def sample(self, key: Any, n: int, cluster: int | None = None) -> np.ndarray:
        """Draw ``n`` rows from the density, or from one ``cluster``. ``key`` may be any seed."""
        state = self._state
        if not isinstance(key, jax.Array):
            key = jax.random.key(validation.draw_seed(key) % (1 << 31))
        points = np.asarray(draw_points(self.model_, key, n, cluster), float)
        return state.user_rows(state.scaled_frame.to_user(points))

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Return the fitted log-density at each row; with reduction, that of its projection."""
        with self._labelling(X) as rows:
            return rows.log_density()

    def score(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean of ``score_samples``."""
        scores = self.score_samples(X)
        weights = validation.check_weights(sample_weight, len(scores))
        return float(np.average(scores, weights=weights))

    def outlier_score(self, X: ArrayLike) -> np.ndarray:
        """Return 0 at a cluster's peak, rising to 1 far away; uniform on a Gaussian cluster."""
        with self._labelling(X) as rows:
            return rows.labeller.outlier_scores(rows.source, rows.labeller.basins(rows.source))

    def split_p_values(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> np.ndarray:
        """Test each split on rows that the fit has not seen, against there being no valley.

        Entry ``j`` is for the split that makes ``j + 2`` clusters: row ``j`` of ``merge_table``.
        Rows with missing values are left out, since the model would fill them with its own valleys.
        """
        with Engine.local(self.n_devices, X).working() as engine:
            labeller = Labeller(self._state, engine)
            gaps = Gaps.of(self._source(X, engine, sample_weight))
            return split_p_values(labeller, gaps.left_out())

    def exemplars(self, n_rows: int = 5, n_clusters: int | None = None) -> list[np.ndarray]:
        """Return, for each cluster, the positions of the training rows that show it best.

        They are the densest rows of its modes, which take turns in proportion to their sizes.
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
        return frames.cluster_table(self._state, profiles, self._names())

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

    def save(self, path: str | os.PathLike) -> None:
        """Write the fitted model to one file, atomically. ``jmcm.load`` reads it."""
        archive.write(path, self._state, self.get_params(), self._names(), self.reading_)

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

    def _require_heights(self, name: str) -> None:
        if len(self._state.row_log_density) != len(self._state.row_modes):
            raise AttributeError(f"A model of format 1 has no {name}. Use predict_proba.")

    def _names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    @contextlib.contextmanager
    def _fitting(self, X: Any) -> Iterator[FitContext]:
        validation.check_parameters(self.get_params())
        settings = Settings(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Settings)})
        hosts, seed = Hosts(self.distributed), validation.draw_seed(self.random_state)
        with hosts.failing_together(), Engine.local(self.n_devices, X).working() as engine:
            rng = np.random.default_rng(int(hosts.agree(np.array(seed))))
            yield FitContext(settings, engine, hosts, rng)

    @contextlib.contextmanager
    def _labelling(self, X: Any) -> Iterator[Completed]:
        with Engine.local(self.n_devices, X).working() as engine:
            yield Completed(Labeller(self._state, engine), Gaps.of(self._source(X, engine)))

    def _source(
        self, X: Any, engine: Engine, sample_weight: Any = None, record_on: "MCM | None" = None
    ) -> Source:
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
        self._fitted: Fitted
        self.reading_: Reading
        self.model_: Model
        # One assignment, so that an interrupt cannot leave half of each fit.
        self.__dict__ = state | {
            "_fitted": fitted,
            "labels_": fitted.labels(fitted.row_modes, None),
            "n_clusters_": int(fitted.n_clusters),
            "metric_": "cosine" if by_direction else "euclidean",
            "k_support_": frames.support_table(fitted),
            "cluster_centers_": modes[fitted.highest_modes(None, fitted.graph)],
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


def load(path: str | os.PathLike) -> MCM:
    """Read a model that ``MCM.save`` wrote. Nothing in the file is executed.

    Examples
    --------
    >>> import pathlib, tempfile, jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jmcm.MCM(n_clusters=3).fit(X).save(pathlib.Path(folder, "circles.jmcm"))
    ...     jmcm.load(pathlib.Path(folder, "circles.jmcm")).n_clusters_
    3
    """
    fitted, parameters, names, reading = archive.read(path)
    columns: dict[str, Any] = {"n_features_in_": fitted.n_features}
    if names is not None:
        columns["feature_names_in_"] = np.array(names, object)
    return MCM(**parameters)._adopt(fitted, columns, reading, {})
