"""Draw the README's maps: ``python -m benchmarks.map_picture docs/map.png``."""

import sys

import numpy as np
from matplotlib.figure import Figure

import jmcm
from benchmarks import data


def main(path: str) -> None:
    figure = Figure((13, 6.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1.15, 1))
    X, y = data.real_set("embed_banking77")
    with np.load(data.folder() / "real/embed_banking77.npz") as arrays:
        intents = np.char.replace(arrays["classes"], "_", " ")
    topics = jmcm.MCM().fit(X)
    commonest = {c: np.bincount(y[topics.labels_ == c]).argmax() for c in topics.clusters_}
    topics.rename({c: str(intents[label - 1]).lower() for c, label in commonest.items()})
    jmcm.plot.map(topics, ax=left).set_title(f"{len(X):,} customers' questions")
    X, _ = data.real_set("cyto_multicenter_all")
    jmcm.plot.map(jmcm.MCM().fit(X), X, ax=right).set_title(f"{len(X):,} cytometry events")
    figure.savefig(path, dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main(sys.argv[1])
