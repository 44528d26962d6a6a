"""The map beside UMAP's: on rows held out from the whole fit, and in speed."""

import functools
import itertools
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.manifold import trustworthiness
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler

import jmcm
from benchmarks import data
from benchmarks.report import require, run_parts, show, timed

SEEDS = (0, 1, 2)
_CACHE = Path(__file__).parents[1] / ".cache" / "umap.json"
_MOST_ROWS, _MOST_RANKED = 20_000, 2000
_NEIGHBOURS = 10
_UPDATED = ("embed_banking77", "embed_clinc150", "cyto_himc_pbmc", "table_pendigits")


def _umap(seed: int | None) -> Any:
    from umap import UMAP

    return UMAP(random_state=seed)


def _shuffled(name: str, seed: int) -> data.Labelled:
    X, y = data.real_set(name)
    kept = np.random.default_rng(seed).permutation(len(X))[:_MOST_ROWS]
    return X[kept], y[kept]


def _scores(places: np.ndarray, seen: np.ndarray, y: np.ndarray, n: int) -> list[float]:
    """Return the accuracy and the trustworthiness of the rows after the first ``n``."""
    trained = np.arange(len(y)) < n
    first, rest = trained & (y > 0), ~trained & (y > 0)
    voters, ranked = KNeighborsClassifier(_NEIGHBOURS), slice(n, n + _MOST_RANKED)
    return [
        voters.fit(places[first], y[first]).score(places[rest], y[rest]),
        trustworthiness(seen[ranked], places[ranked], n_neighbors=_NEIGHBOURS),
    ]


def _both_maps(name: str, seed: int) -> list[float]:
    """Trustworthiness is judged on the rows that UMAP saw, which for a table are scaled."""
    X, y = _shuffled(name, seed)
    n = len(X) * 3 // 4
    seen = StandardScaler().fit_transform(X) if name.startswith("table") else X
    cache = json.loads(_CACHE.read_text()) if _CACHE.exists() else {}
    if (key := f"{name} {seed}") not in cache:
        peer = _umap(seed).fit(seen[:n])
        cache[key] = _scores(np.vstack([peer.embedding_, peer.transform(seen[n:])]), seen, y, n)
        _CACHE.parent.mkdir(exist_ok=True)
        _CACHE.write_text(json.dumps(cache))
    own = jmcm.MCM(random_state=seed, progress=False).fit(X[:n]).to_map(X)
    return [*_scores(own, seen, y, n), *cache[key]]


def held_out() -> None:
    """Raw cytometry is left out, since nobody would give it to UMAP untransformed."""
    columns = ["accuracy", "trust", "UMAP's accuracy", "UMAP's trust"]
    rows = [
        [name, data.half_of(name), *np.mean([_both_maps(name, seed) for seed in SEEDS], axis=0)]
        for name in data.real_names(["real"])
        if not name.endswith("_raw")
    ]
    table = pd.DataFrame(rows, columns=["set", "half", *columns])
    show("A quarter of the rows, held out", table)
    means = table.groupby("half")[columns].mean()
    means.loc["all"] = table[columns].mean()
    show("Means", means.reset_index())
    require(
        {
            f"{score} on {half} is within 0.01 of UMAP's": own[score]
            >= own[f"UMAP's {score}"] - 0.01
            for half, own in means.iterrows()
            for score in columns[:2]
        }
    )


def _map_times(X: np.ndarray) -> list[float]:
    fits = [jmcm.MCM(progress=False).fit(X) for _ in range(3)]
    first, *later = (timed(functools.partial(fit.to_map, X))[1] for fit in fits)
    return [first, min(later)]


def learning() -> None:
    """UMAP has no seed here, since with one it would use a single core."""
    X, _ = data.real_set("cyto_himc_pbmc")
    own = _map_times(X)
    peer = [timed(lambda: _umap(None).fit_transform(X))[1] for _ in range(2)]
    table = pd.DataFrame({"run": ["cold", "warm"], "jmcm": own, "UMAP": peer})
    table["ratio"] = table["UMAP"] / table["jmcm"]
    show("Seconds to learn a map and place 80,000 cells", table, 2)
    require({"the map is 20 times as fast as UMAP, warm": table["ratio"].iloc[-1] >= 20})


def placing() -> None:
    rows = []
    for name, X in (
        ("cyto_multicenter_all", data.real_set("cyto_multicenter_all")[0]),
        ("cyto_himc_pbmc", data.real_set("cyto_himc_pbmc")[0]),
        ("1,000 generated groups", data.blobs(1_000_000, 1000, 8)[0]),
    ):
        fit, million = jmcm.MCM(progress=False).fit(X), np.resize(X, (1_000_000, X.shape[1]))
        fit.to_map(X[:1])
        times = {
            f"{method}, {run}": timed(functools.partial(getattr(fit, method), million), repeats)[1]
            for method in ("predict", "to_map")
            for run, repeats in (("first", 1), ("warm", 5))
        }
        rows.append(
            {"set": name} | times | {"ratio": times["to_map, warm"] / times["predict, warm"]}
        )
    show("Seconds for a million rows", table := pd.DataFrame(rows), 2)
    require({"placing takes at most twice the time of predict": bool(table["ratio"].max() <= 2)})


def updating() -> None:
    """A fifth of the classes arrive late, with two fifths of the other rows, in three batches."""
    rows = []
    for name, seed in itertools.product(_UPDATED, SEEDS):
        X, y = _shuffled(name, seed)
        early = ~np.isin(y, np.unique(y)[::5]) & (np.arange(len(y)) < 0.6 * len(y))
        fit = jmcm.MCM(random_state=seed, progress=False).fit(X[early])
        before, labels = fit.to_map(), fit.labels_
        for batch in np.array_split(X[~early], 3):
            fit.partial_fit(batch)
        shifts = pd.DataFrame(fit.to_map(X[early]) - before).groupby(labels).median()
        moves = np.hypot(*shifts.to_numpy().T) / np.ptp(before, axis=0).max()
        rows.append({"set": name, "median": np.median(moves), "farthest": moves.max()})
    table = pd.DataFrame(rows).groupby("set", as_index=False).mean()
    show("How far the old clusters move, as a share of the map's width", table)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        run_parts(__doc__, learning, placing, held_out, updating)
