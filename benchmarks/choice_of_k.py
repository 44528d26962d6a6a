"""How often the k that is chosen is the right one, and how near ties fall over seeds."""

import itertools
import warnings
from collections.abc import Container, Iterable, Iterator

import numpy as np
import pandas as pd
from sklearn.feature_extraction.text import TfidfTransformer

import jmcm
from benchmarks import data, families
from benchmarks.report import require, show

_SHAPES = ((50, 1), (200, 2), (200, 50), (1000, 1), (1000, 3), (1000, 8), (5000, 2), (5000, 50))
_SEEDS = 2
_TEN_SEEDS = range(10)
# Another k has a meaning in these too, so their rates have no bound.
_TWO_LEVELS = "olive oil", "wireless", "penguins"

_Sample = tuple[np.ndarray, np.ndarray | None]


def _row(
    name: str, right: Container[int], samples: Iterable[_Sample], seeds: Iterable[int] = (0,)
) -> dict[str, object]:
    with warnings.catch_warnings(action="ignore", category=jmcm.ClusteringWarning):
        chosen = [
            jmcm.MCM(random_state=seed).fit(X, sample_weight=weights).n_clusters_
            for (X, weights), seed in itertools.product(samples, seeds)
        ]
    wrong = [k for k in chosen if k not in right]
    return {"data": name, "fits": len(chosen), "right": len(chosen) - len(wrong), "else": wrong}


def _at_k(name: str, X: np.ndarray, y: np.ndarray, least: float) -> dict[str, object]:
    fits = (jmcm.MCM(data.n_classes(y), random_state=seed) for seed in _TEN_SEEDS)
    scores = np.array([data.ari(y, est.fit_predict(X)) for est in fits])
    return {"data": name, "bound": least, "seeds over it": np.sum(scores >= least)} | {
        "mean": scores.mean(),
        "worst": scores.min(),
    }


def _one_group(kind: str) -> Iterator[_Sample]:
    """Yield each sample as it is, with survey weights, and with its rows repeated."""
    for (n, d), seed in itertools.product(_SHAPES, range(_SEEDS)):
        X, rng = data.unimodal(kind, n, d, seed), np.random.default_rng(seed)
        yield X, None
        yield X, rng.lognormal(0, 1, n)
        yield np.repeat(X, rng.geometric(0.3, n), axis=0), None


def main() -> None:
    circles = ((jmcm.datasets.make_circles(random_state=seed)[0], None) for seed in range(50))
    rows = [_row("three circles", [3], circles)]
    counts, _ = data.word_counts(6000, 100_000, 30)
    for name, X, right in (
        ("olive oil", data.olive()[0], [3]),
        ("wireless", data.wireless()[0], [4]),
        ("T4.8k", data.t4_8k()[0], [6]),
        ("penguins", data.penguins()[0], [3]),
        ("shoppers", data.shoppers(), [5]),
        ("galaxies", data.galaxies(), [3, 4, 5, 6, 7]),
        ("a grid of 100 groups", families.draw("grid")[0], [100]),
        ("TF-IDF of 30 topics", TfidfTransformer().fit_transform(counts), [30]),
    ):
        rows.append(_row(name, right, [(X, None)], _TEN_SEEDS))
    rows += [_row(f"one {kind}", [1], _one_group(kind)) for kind in data.UNIMODAL]
    show("The choice of k", rates := pd.DataFrame(rows))
    ties = [
        _at_k("wireless", *data.wireless(), 0.92),
        _at_k("olive oil", *data.olive(), 0.99),
        _at_k("penguins", *data.penguins(), 0.94),
        _at_k("fcps_wingnut", *data.labelled_set("fcps_wingnut"), 0.99),
    ]
    scores = pd.DataFrame(ties)
    show("Near ties between merges: the ARI at the true k, over ten seeds", scores)
    plain, wireless = rates[~rates["data"].isin(_TWO_LEVELS)], scores.iloc[0]
    bounds = {
        f"{row.data} is right nine times in ten": row.right >= 0.9 * row.fits
        for row in plain.itertuples()
    }
    bounds["wireless at k has a mean of 0.91"] = wireless["mean"] >= 0.91
    bounds["wireless at k is never under 0.88"] = wireless["worst"] >= 0.88
    require(bounds)


if __name__ == "__main__":
    main()
