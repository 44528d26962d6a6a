"""The parameters of the estimator, fitting it, and saving it."""

import os
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin

from jmcm.estimator.answers import Answers
from jmcm.estimator.display import Display
from jmcm.estimator.edits import Edits
from jmcm.estimator.maps import Maps
from jmcm.estimator.tables import Tables
from jmcm.io import archive, cells, remembered
from jmcm.lasting import updating
from jmcm.pipeline.fitting import fit_rows
from jmcm.pipeline.gaps import fit_with_gaps
from jmcm.rows.dlpack import adopted


class MCM(ClusterMixin, Answers, Tables, Edits, Maps, Display):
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
    warm_start : bool
        Whether ``fit`` keeps the numbers, names and edits of the clusters that the model has.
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
    clusters_ : array of shape (k,)
        The clusters' numbers. After an update or an edit, some lower ones may have ended.
    changes_ : DataFrame
        What the last fit, update or edit did to each cluster.
    finest_k_ : int
        The number of clusters in the finest cut that holds up.
    metric_ : "euclidean" or "cosine"
    exemplars_ : list of k arrays
        The positions of up to five rows that show each cluster best, counted through all batches.
    k_support_ : DataFrame
        The numbers of clusters that the data supports, the best first, with the finest marked.
    cluster_centers_ : array of shape (k, D)
        The highest mode of each cluster. It has a row of NaN for a number that has ended.
    probabilities_ : array of shape (n,)
    bandwidth_ : float
        The geometric mean of the components' standard deviations, in the units of X.
    modes_, saddles_ : arrays of shape (m, D) and (s, D)
        In the units of X. After a first fit, mode ``i`` lies in cluster ``i`` of every cut.
    adjacency_ : array of shape (s, 2)
        The two modes that each saddle joins.
    linkage_ : array of shape (m - 1, 4)
        SciPy's linkage over the modes. A height is a cumulative loss of log-likelihood.
    model_ : Model
        A pytree for use under ``jit``.
    map_ : Map
        A callable pytree that takes rows to the plane. It is learnt on first use.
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
        warm_start: bool = False,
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
        self.warm_start = warm_start
        self.n_devices = n_devices
        self.distributed = distributed
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Cluster the rows of ``X``. A weight counts as that many copies of its row."""
        X = adopted(X)
        if self.warm_start and self.__sklearn_is_fitted__():
            with self._fitting(X) as context:
                source, old = self._source(X, context.engine, sample_weight), self._fitted
                fitted = fit_with_gaps(
                    source, context, lambda rows: updating.in_place_of(old, rows, context)
                )
            return self._adopt(fitted, vars(self), self.reading_, context.seconds)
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

        Clusters keep their numbers and names, and ``changes_`` says what became of each.
        ``optimizer`` is any optax optimiser, for ``refine_mixture``.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, sample_weight=sample_weight)
        X = adopted(X)
        with self._fitting(X) as context:
            source, old = self._source(X, context.engine, sample_weight), self._fitted
            fitted = fit_with_gaps(
                source,
                context,
                lambda rows: updating.with_batch(old, rows, context, optimizer),
                old,
            )
        return self._adopt(fitted, vars(self), self.reading_, context.seconds)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fitted model to one file, atomically. ``jmcm.load`` reads it."""
        archive.write(path, self._state, self.get_params(), self._names(), self.reading_)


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
