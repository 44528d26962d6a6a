"""Real sets in six batches, with a tenth of the classes held back until the last."""

import copy
import functools
import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jmcm
from benchmarks import data
from benchmarks.report import require, run_parts, show, timed

SETS = "embed_banking77", "embed_clinc150", "embed_stackoverflow", "cyto_himc_pbmc"
SEEDS = 0, 1, 2
_BATCHES = 6


def _held_back(name: str, seed: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the rows and classes in a random order, the late classes last, and their count."""
    (X, y), rng = data.real_set(name), np.random.default_rng(seed)
    classes = np.unique(y[y > 0])
    late = np.isin(y, rng.choice(classes, round(len(classes) / 10), replace=False))
    order = rng.permutation(len(X))
    order = order[np.argsort(late[order], kind="stable")]
    return X[order], y[order], int(late.sum())


def _in_clusters_of_their_own(labels: np.ndarray, n_late: int) -> float:
    late = np.bincount(labels[-n_late:], None, labels.max() + 1)
    return float(late[2 * late > np.bincount(labels)].sum() / n_late)


def stream(name: str, seed: int) -> dict[str, Any]:
    X, y, n_late = _held_back(name, seed)
    ends = np.linspace(0, len(X) - n_late, _BATCHES + 1).astype(int)[1:]
    ends[-1] = len(X)
    est, kept = jmcm.MCM(random_state=seed, progress=False).fit(X[: ends[0]]), {}
    labels = est.labels_
    for batch, (start, stop) in enumerate(itertools.pairwise(ends), 2):
        standing, before = est.clusters_, labels
        labels = est.partial_fit(X[start:stop]).predict(X[:stop])
        kept[f"kept {batch}"] = np.mean(labels[:start] == before)
    fresh = jmcm.MCM(random_state=seed, progress=False).fit(X)
    return kept | {
        "late in new": np.mean(~np.isin(labels[-n_late:], standing)),
        "fresh: late apart": _in_clusters_of_their_own(fresh.labels_, n_late),
        "ARI": data.ari(y, labels),
        "fresh ARI": data.ari(y, fresh.labels_),
        "k": est.n_clusters_,
        "fresh k": fresh.n_clusters_,
    }


def batches() -> None:
    rows = [{"set": name} | stream(name, seed) for name in SETS for seed in SEEDS]
    table = pd.DataFrame(rows).groupby("set", sort=False).mean()
    show("Six batches; means of three seeds", table.reset_index())
    bounds = {}
    for name, row in table.iterrows():
        bounds[f"{name}: 90% keep their number"] = row.filter(like="kept").min() >= 0.9
        bounds[f"{name}: 70% of late rows in new clusters"] = row["late in new"] >= 0.7
        bounds[f"{name}: ARI within 0.03"] = row["ARI"] >= row["fresh ARI"] - 0.03
    require(bounds)


def _times(X: np.ndarray, n_last: int) -> tuple[float, float]:
    """Return the time of an update with the last rows over that of a fit of all, first and warm."""
    fit = functools.partial(jmcm.MCM(progress=False).fit, X)
    earlier = jmcm.MCM(progress=False).fit(X[:-n_last])
    first, warm = (timed(lambda: copy.copy(earlier).partial_fit(X[-n_last:]), n)[1] for n in (1, 3))
    whole = timed(fit, 3)[1]
    return first / whole, warm / whole


def speed() -> None:
    rows: list[dict[str, Any]] = []
    for name in SETS:
        X, _, n_late = _held_back(name, 0)
        shuffled = np.random.default_rng(0).permutation(X)
        for batch, given in ("known classes", (shuffled, len(X) // 11)), ("new", (X, n_late)):
            first, warm = _times(*given)
            rows.append({"set": name, "batch": batch, "first call": first, "warm": warm})
    show("An update of about a tenth more rows, over a warm fit of all", pd.DataFrame(rows), 2)
    require({f"{row['set']}, {row['batch']}: under half": row["warm"] < 0.5 for row in rows})


if __name__ == "__main__":
    warnings.simplefilter("ignore", jmcm.ClusteringWarning)
    run_parts(__doc__, batches, speed)
