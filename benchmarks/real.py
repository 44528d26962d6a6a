"""Accuracy and time on real labelled data. Leiden and UMAP with HDBSCAN choose their own k."""

import functools

from benchmarks import data, peers, scores

RIVALS = (
    *("k-means", "GMM", "Genie", "Ward", "Leiden at k"),
    *("Leiden 0.5", "Leiden", "UMAP + HDBSCAN", "FlowSOM"),
)


def run_peer(peer: str, clusterer: peers.Clusterer, name: str) -> scores.Score | None:
    if peer == "FlowSOM" and not name.startswith("cyto"):
        return None
    X, y = data.real_set(name)
    rows, truth = peers.prepared(peer, X, y, is_table=name.startswith("table"))
    return scores.run_peer(clusterer, rows, truth, data.n_classes(y))


def main() -> None:
    sets = {name: functools.partial(data.real_set, name) for name in data.real_names()}
    scores.compare(sets, RIVALS, run_peer, scores.options(__doc__))


if __name__ == "__main__":
    main()
