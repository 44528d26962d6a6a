"""Other clusterers, at their usual settings. Those that are not installed are left out."""

import functools
import importlib.util
import random
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.cluster import (
    HDBSCAN,
    AgglomerativeClustering,
    KMeans,
    MiniBatchKMeans,
    SpectralClustering,
)
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import StandardScaler

Clusterer = Callable[[np.ndarray, int], np.ndarray]

_MOST_COLUMNS = 50
_MOST_ROWS = {"UMAP + HDBSCAN": 4096} | dict.fromkeys(
    ("Leiden", "Leiden 0.5", "Leiden at k", "Ward"), 20_000
)
_BISECTIONS = 14


def genie(X: np.ndarray, k: int) -> np.ndarray:
    from genieclust import Genie

    return Genie(n_clusters=k).fit_predict(X)


def tomato(X: np.ndarray, k: int) -> np.ndarray:
    from gudhi.clustering.tomato import Tomato

    return Tomato(n_clusters=k, k=10).fit_predict(X)


def hdbscan(X: np.ndarray, _: int = 0) -> np.ndarray:
    return HDBSCAN(min_cluster_size=15).fit_predict(X)


def flowsom(X: np.ndarray, k: int) -> np.ndarray:
    from flowsom.models import FlowSOMEstimator

    return FlowSOMEstimator(n_clusters=k, xdim=10, ydim=10, seed=0).fit_predict(X)


def evoc(X: np.ndarray, _: int) -> np.ndarray:
    from evoc import EVoC

    return EVoC().fit_predict(X)


def _neighbour_graph(X: np.ndarray) -> Any:
    import igraph

    edges = np.column_stack(kneighbors_graph(X, 15).nonzero())
    return igraph.Graph(len(X), edges.tolist()).simplify()


def leiden(X: np.ndarray, _: int, resolution: float = 1.0) -> np.ndarray:
    import leidenalg

    graph, kind = _neighbour_graph(X), leidenalg.RBConfigurationVertexPartition
    found = leidenalg.find_partition(graph, kind, seed=0, resolution_parameter=resolution)
    return np.array(found.membership)


def leiden_at_k(X: np.ndarray, k: int) -> np.ndarray:
    """Bisect the log of the resolution, and return the partition that comes nearest to k."""
    graph, low, high, found = _neighbour_graph(X), -10.0, 6.0, []
    for _ in range(_BISECTIONS):
        random.seed(0)  # igraph draws from Python's generator
        middle = (low + high) / 2
        found.append(graph.community_leiden("modularity", resolution=np.exp(middle)))
        if len(found[-1]) == k:
            break
        low, high = (middle, high) if len(found[-1]) < k else (low, middle)
    return np.array(min(found, key=lambda partition: abs(len(partition) - k)).membership)


def umap_hdbscan(X: np.ndarray, _: int) -> np.ndarray:
    from umap import UMAP

    return hdbscan(UMAP(n_components=4, min_dist=0.0, random_state=0).fit_transform(X))


def _spectral(X: np.ndarray, k: int) -> np.ndarray:
    return SpectralClustering(k, affinity="nearest_neighbors", random_state=0).fit_predict(X)


_PEERS: dict[str, tuple[str, Clusterer]] = {
    "ToMATo": ("gudhi", tomato),
    "Genie": ("genieclust", genie),
    "FlowSOM": ("flowsom", flowsom),
    "EVoC": ("evoc", evoc),
    "Leiden": ("leidenalg", leiden),
    "Leiden 0.5": ("leidenalg", functools.partial(leiden, resolution=0.5)),
    "Leiden at k": ("igraph", leiden_at_k),
    "Ward": ("sklearn", lambda X, k: AgglomerativeClustering(k).fit_predict(X)),
    "UMAP + HDBSCAN": ("umap", umap_hdbscan),
    "HDBSCAN": ("sklearn", hdbscan),
    "k-means": ("sklearn", lambda X, k: KMeans(k, n_init=10, random_state=0).fit_predict(X)),
    "MiniBatchKMeans": ("sklearn", lambda X, k: MiniBatchKMeans(k, random_state=0).fit_predict(X)),
    "GMM": ("sklearn", lambda X, k: GaussianMixture(k, random_state=0).fit_predict(X)),
    "spectral": ("sklearn", _spectral),
}


def _quiet(clusterer: Clusterer) -> Clusterer:
    def run(X: np.ndarray, k: int) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return clusterer(X, k)

    return run


def installed(*names: str) -> dict[str, Clusterer]:
    found = {n: _quiet(_PEERS[n][1]) for n in names if importlib.util.find_spec(_PEERS[n][0])}
    for name in set(names) - set(found):
        print(f"{name} is left out. To compare with it, install the extra: pip install '.[peers]'")
    return found


def prepared(
    peer: str, X: np.ndarray, y: np.ndarray, is_table: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Prepare rows as a peer's users would: scale a table, reduce it, and sample for slow peers."""
    kept = np.random.default_rng(0).permutation(len(X))[: _MOST_ROWS.get(peer)]
    X = (StandardScaler().fit_transform(X) if is_table else X)[kept].astype(float)
    if X.shape[1] > _MOST_COLUMNS:
        X = PCA(_MOST_COLUMNS, random_state=0).fit_transform(X)
    return X, y[kept]
