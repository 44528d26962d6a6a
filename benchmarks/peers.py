"""Other clusterers, at their usual settings. Those that are not installed are left out."""

import importlib.util
import warnings
from collections.abc import Callable

import numpy as np
from sklearn.cluster import HDBSCAN, KMeans, SpectralClustering
from sklearn.mixture import GaussianMixture

Clusterer = Callable[[np.ndarray, int], np.ndarray]


def genie(X: np.ndarray, k: int) -> np.ndarray:
    from genieclust import Genie

    return Genie(n_clusters=k).fit_predict(X)


def tomato(X: np.ndarray, k: int) -> np.ndarray:
    from gudhi.clustering.tomato import Tomato

    return Tomato(n_clusters=k, k=10).fit_predict(X)


def fast_hdbscan(X: np.ndarray, _: int) -> np.ndarray:
    from fast_hdbscan import HDBSCAN as FastHDBSCAN

    return FastHDBSCAN(min_cluster_size=max(15, len(X) // 1000), min_samples=15).fit_predict(X)


def _spectral(X: np.ndarray, k: int) -> np.ndarray:
    return SpectralClustering(k, affinity="nearest_neighbors", random_state=0).fit_predict(X)


_PEERS: dict[str, tuple[str, Clusterer]] = {
    "ToMATo": ("gudhi", tomato),
    "Genie": ("genieclust", genie),
    "fast_hdbscan": ("fast_hdbscan", fast_hdbscan),
    "HDBSCAN": ("sklearn", lambda X, _: HDBSCAN(min_cluster_size=15).fit_predict(X)),
    "k-means": ("sklearn", lambda X, k: KMeans(k, n_init=10, random_state=0).fit_predict(X)),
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
