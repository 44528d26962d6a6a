"""Accuracy and time on the labelled suite, beside other clusterers."""

import argparse
import functools
import warnings

import numpy as np
import pandas as pd

import jmcm
from benchmarks import data, peers
from benchmarks.report import show, timed


def _ours(X: np.ndarray, k: int, given: bool, seed: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=jmcm.ClusteringWarning):
        return jmcm.MCM(k if given else None, random_state=seed).fit_predict(X)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    methods: dict[str, peers.Clusterer] = {
        name: functools.partial(_ours, given=given, seed=arguments.seed)
        for name, given in (("jmcm", True), ("jmcm, no k", False))
    }
    if not arguments.no_peers:
        methods |= peers.installed("ToMATo", "Genie", "HDBSCAN", "k-means", "GMM", "spectral")

    scores, seconds = [], []
    for name in data.suite_names():
        X, y = data.labelled_set(name)
        k = int(y.max())
        runs = {label: timed(functools.partial(run, X, k)) for label, run in methods.items()}
        facts = {"set": name, "n": len(X), "d": X.shape[1], "k": k}
        facts["k chosen"] = runs["jmcm, no k"][0].max() + 1
        scores.append(facts | {label: data.ari(y, run[0]) for label, run in runs.items()})
        seconds.append({"set": name} | {label: run[1] for label, run in runs.items()})
    for title, rows in (("Seconds, with compilation", seconds), ("ARI", scores)):
        table = pd.DataFrame(rows).convert_dtypes()
        table.loc[len(table)] = {"set": "mean"} | table[list(methods)].mean().to_dict()
        show(f'{title}. HDBSCAN and "no k" are not told k.', table)


if __name__ == "__main__":
    main()
