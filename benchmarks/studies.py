"""The accuracy of the paper's five studies: the defaults, AICc, and the paper's whole procedure."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jmcm
from benchmarks import data
from benchmarks.report import show

SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    '"aicc"': {"bandwidth": "aicc"},
    "paper's rules": {
        "bandwidth": "aicc",
        "standardize": True,
        "merge_order": "loss",
        "min_cluster_size": 10,
        "n_dimensions": None,
        "unskew": False,
        "decorrelate": False,
    },
}

_Case = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The rows to fit, the rows to label, and their truth."""


def _studies(n_samples: int) -> Iterator[tuple[str, list[_Case], float, float]]:
    for name, make, target, paper in (
        ("three circles", jmcm.datasets.make_circles, 0.995, 1.0),
        ("quadrimodal", jmcm.datasets.make_quadrimodal, 0.87, 0.931),
    ):
        samples = [make(random_state=seed) for seed in range(n_samples)]
        yield name, [(X, X, y + 1) for X, y in samples], target, paper
    for name, (X, y), target, paper in (
        ("T4.8k", data.t4_8k(), 0.99, np.nan),
        ("olive oil", data.olive(), 0.99, 1.0),
        ("wireless", data.wireless(), 0.92, 0.922),
    ):
        yield name, [(X, X, y)], target, paper
    orders = [np.random.default_rng(seed).permutation(len(X)) for seed in range(n_samples)]
    cases = [(X[order[:200]], X[order[200:]], y[order[200:]]) for order in orders]
    yield "wireless, 200 predict 1,800", cases, 0.89, 0.892


def _score(cases: list[_Case], settings: dict[str, Any]) -> float:
    with warnings.catch_warnings(action="ignore", category=jmcm.ClusteringWarning):
        scores = [
            data.ari(y, jmcm.MCM(int(y.max()), **settings).fit(fitted).predict(labelled))
            for fitted, labelled, y in cases
        ]
    return float(np.mean(scores))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=50)
    rows = [
        {"study": name, "samples": len(cases)}
        | {label: _score(cases, settings) for label, settings in SETTINGS.items()}
        | {"target": target, "paper": paper}
        for name, cases, target, paper in _studies(parser.parse_args().samples)
    ]
    show("Mean ARI at the true k", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
