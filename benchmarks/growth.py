"""What all the rows buy: rare types, thousands of clusters, and accuracy and time against n."""

import functools
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jmcm
from benchmarks import data, peers
from benchmarks.report import require, run_parts, show, timed

SEEDS = (0, 1, 2)
_PICTURE = Path(__file__).parents[1] / "docs" / "rows.png"
_RARE_SHARES = (3e-3, 3e-4, 3e-5, 3e-6)
_MOST_ROWS_OF_PEERS = 10**6  # they take about a minute there, and grow faster than n
_N_COMMON = 6


def _fits(X: np.ndarray, **settings: object) -> tuple[list[jmcm.MCM], float]:
    """Fit without k on each seed. The least time is that of a fit that compiled nothing."""
    models = [jmcm.MCM(random_state=seed, progress=False).set_params(**settings) for seed in SEEDS]
    seconds = [timed(functools.partial(model.fit, X))[1] for model in (*models, models[0])]
    return models, min(seconds)


def _peer(run: peers.Clusterer, X: np.ndarray, k: int) -> tuple[np.ndarray, float]:
    run(X[:: len(X) // 2000], 5)  # some compile on first use
    return timed(functools.partial(run, X, k))


def rare() -> None:
    events, gates = data.real_set("cyto_multicenter_all")
    X, y = data.cell_types(1_000_000, rare=(1000, 300, 100))
    cases = {"generated types of 1,000, 300 and 100 rows": (X, [y == 7, y == 8, y == 9])}
    for count in (930, 93):
        X, planted = data.with_planted_type(events, count)
        cases[f"{count} rows planted in cyto_multicenter_all"] = X, [planted]
    rows: list[dict[str, Any]] = []
    for name, (X, types) in cases.items():
        models, seconds = _fits(X)
        scores = [min(data.best_f1(kind, model.labels_) for kind in types) for model in models]
        ks = [model.n_clusters_ for model in models]
        row = {
            "data": name,
            "F1": np.mean(scores),
            "least": min(scores),
            "k": ks,
            "seconds": seconds,
        }
        if "planted" in name:  # Keeping a rare type must not drag k down the tree.
            row["ARI of the gates"] = [
                round(data.ari(gates, m.labels_[: len(gates)]), 2) for m in models
            ]
        rows.append(row)
    show("The worst-found rare type, without k", pd.DataFrame(rows))
    least, kept = min(row["least"] for row in rows), min(rows[1]["ARI of the gates"])
    require({"every F1 is over 0.9": least > 0.9, "930 rows leave an ARI over 0.9": kept > 0.9})


def gated() -> None:
    events, gates = data.real_set("cyto_multicenter_all")
    models = [jmcm.MCM(random_state=seed, progress=False).fit(events) for seed in range(5)]
    found = pd.DataFrame({"k": m.n_clusters_, "ARI": data.ari(gates, m.labels_)} for m in models)
    show("cyto_multicenter_all without k: its rare groups must not drag k down the tree", found)
    require({"k is under 16": found["k"].max() < 16, "ARI is over 0.6": found["ARI"].min() > 0.6})


def gates_found() -> None:
    """A few seeds in a hundred fall short, so this is a rate, and no test."""
    events, gates = data.real_set("cyto_multicenter")
    models = (jmcm.MCM(4, random_state=seed, progress=False) for seed in range(40))
    scores = np.array([data.ari(gates, model.fit_predict(events)) for model in models])
    found = {"seeds": len(scores), "ARI": scores.mean(), "share over 0.95": np.mean(scores > 0.95)}
    show("cyto_multicenter at k", pd.DataFrame([found]))
    require({"nine seeds in ten have an ARI over 0.95": found["share over 0.95"] >= 0.9})


def many() -> None:
    rows = []
    for n_rows, k, d in ((500_000, 1000, 4), (500_000, 3000, 6), (1_000_000, 10_000, 6)):
        X, y = data.blobs(n_rows, k, d)
        models, seconds = _fits(X)
        row: dict[str, object] = {
            "data": f"{k:,} groups, {n_rows:,} × {d}",
            "k": [m.n_clusters_ for m in models],
        }
        row |= {"ARI": np.mean([data.ari(y, m.labels_) for m in models]), "seconds": seconds}
        for run in peers.installed("Genie").values():
            labels, theirs = _peer(run, X, k)
            row |= {
                "Genie's ARI": data.ari(y, labels),
                "its seconds": theirs,
                "ratio": seconds / theirs,
            }
        rows.append(row)
    show("Many groups: jmcm without k, and Genie with it", pd.DataFrame(rows))
    print(f"\nThin curves, 6,000 × 24: {_fits(data.thin_curves()[0], n_dimensions=None)[1]:.1f} s")


def _sweep_at(n_rows: int) -> list[dict[str, object]]:
    X, y = data.cell_types(n_rows, [round(share * n_rows) for share in _RARE_SHARES], n_markers=8)
    kinds = [y == _N_COMMON + 1 + rank for rank in range(len(_RARE_SHARES))]

    def row(method: str, labellings: list[np.ndarray], seconds: float) -> dict[str, object]:
        scores = np.mean([[data.best_f1(kind, each) for kind in kinds] for each in labellings], 0)
        facts = {"rows": n_rows, "method": method, "seconds": seconds, "mean F1": scores.mean()}
        return facts | {f"{s:g}": score for s, score in zip(_RARE_SHARES, scores, strict=True)}

    models, seconds = _fits(X)
    rows = [row("jmcm", [model.labels_ for model in models], seconds)]
    rivals = ("Genie", "FlowSOM") if n_rows <= _MOST_ROWS_OF_PEERS else ()
    for name, run in peers.installed(*rivals).items():
        labels, seconds = _peer(run, X, data.n_classes(y))
        rows.append(row(name, [labels], seconds))
    return rows


def sweep() -> None:
    table = pd.DataFrame([row for power in range(4, 8) for row in _sweep_at(10**power)])
    show("F1 of rare types, by their share; only the peers are told k", table)
    figure, (accuracy, time) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for (method, part), marker in zip(table.groupby("method", sort=False), "os^", strict=False):
        accuracy.semilogx(part["rows"], part["mean F1"], marker=marker, label=method)
        time.loglog(part["rows"], part["seconds"], marker=marker)
    accuracy.set(xlabel="rows", ylabel="mean F1 of the four rare types", ylim=(-0.04, 1.04))
    time.set(xlabel="rows", ylabel="seconds, warm")
    accuracy.legend(frameon=False)
    figure.savefig(_PICTURE, dpi=110)


if __name__ == "__main__":
    run_parts(__doc__, gates_found, rare, many, sweep, gated)
