"""How often the k that is chosen is the right one."""

import itertools
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

import jmcm
from benchmarks import data
from benchmarks.report import show

_SAMPLES = {200: 4, 1000: 2, 5000: 1}


def _row(name: str, k: int, samples: Iterable[np.ndarray]) -> dict[str, object]:
    with warnings.catch_warnings(action="ignore", category=jmcm.ClusteringWarning):
        chosen = [jmcm.MCM().fit(X).n_clusters_ for X in samples]
    return {"data": name, "k": k, "samples": len(chosen), "right": chosen.count(k)}


def main() -> None:
    circles = (jmcm.datasets.make_circles(random_state=seed)[0] for seed in range(50))
    rows = [_row("three circles", 3, circles)]
    for load in (data.olive, data.wireless, data.t4_8k):
        X, y = load()
        rows.append(_row(load.__name__, int(y.max()), [X]))
    for kind in data.UNIMODAL:
        shapes = itertools.product(_SAMPLES, (1, 2, 3, 5, 8))
        samples = (data.unimodal(kind, n, d, s) for n, d in shapes for s in range(_SAMPLES[n]))
        rows.append(_row(f"one {kind}", 1, samples))
    show("The choice of k", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
