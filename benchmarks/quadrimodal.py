"""What limits the ARI on the quadrimodal study: an oracle, and a yardstick that has no tuning."""

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

from benchmarks import data
from benchmarks.report import show
from jmcm.datasets import _modal_em_labels, make_quadrimodal, quadrimodal_parameters


def _oracle(X: np.ndarray) -> np.ndarray:
    """Fit the true family, four unequal Gaussians, starting at the true parameters."""
    weights, means, covariances = quadrimodal_parameters()
    start = {
        "weights_init": weights,
        "means_init": means,
        "precisions_init": np.linalg.inv(covariances),
    }
    fit = GaussianMixture(4, tol=1e-6, max_iter=2000, **start).fit(X)
    return _modal_em_labels(X, fit.weights_, fit.means_, fit.covariances_)


def main() -> None:
    samples, rows = [make_quadrimodal(random_state=seed) for seed in range(50)], []
    for name, cluster, paper in (
        ("the true family, from the true start", _oracle, np.nan),
        ("k-means", KMeans(4, n_init=10, random_state=0).fit_predict, 0.659),
    ):
        scores = pd.Series([data.ari(y + 1, cluster(X)) for X, y in samples])
        rows.append({"method": name, "ARI": scores.mean(), "error": scores.sem(), "paper": paper})
    show("Quadrimodal, mean of 50 samples", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
