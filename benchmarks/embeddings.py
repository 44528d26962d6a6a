"""Embeddings: crowds of faces, unseen topics, shapeless clouds, sparse text and a million rows."""

import functools
import itertools
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import normalize

import jmcm
from benchmarks import data, peers
from benchmarks.report import peak_bytes, run_parts, show, timed

SEEDS = (0, 1, 2)
# People, their fewest and most photos, and columns.
CROWDS = (
    (1000, 100, 100, 128),
    (300, 5, 30, 512),
    (1000, 4, 4, 512),
    (3000, 4, 12, 128),
    (1000, 4, 200, 128),
)


def _fit(X: Any, seed: int) -> jmcm.MCM:
    return jmcm.MCM(random_state=seed, progress=False).fit(X)


def _write_million(path: Path) -> np.ndarray:
    """Blur the real sentences of ``embed_stackoverflow``, many times each."""
    (X, y), rng = data.real_set("embed_stackoverflow"), np.random.default_rng(0)
    chosen = rng.integers(len(X), size=1_000_000)
    rows = np.lib.format.open_memmap(path, "w+", np.float16, (len(chosen), X.shape[1]))
    for part in np.array_split(np.arange(len(chosen)), 100):
        rows[part] = normalize(X[chosen[part]] + rng.normal(0, 0.02, (len(part), X.shape[1])))
    rows.flush()
    return y[chosen]


def _fit_million(path: Path, method: str) -> tuple[np.ndarray, float, float]:
    X = np.load(path, mmap_mode="r")
    run = peers.installed("EVoC")["EVoC"] if method == "EVoC" else lambda X, _: _fit(X, 0).labels_
    if method == "EVoC":
        run(X[:4000].astype(np.float32), 0)  # it compiles on first use
    # Our first fit, with its compilation.
    labels, seconds = timed(lambda: run(X.astype(np.float32) if method == "EVoC" else X, 0))
    return labels, seconds, peak_bytes() / 1e9


def million() -> None:
    # A process for each task, so that each peak is its own.
    context, rows = multiprocessing.get_context("spawn"), []
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        y = pool.submit(_write_million, Path(folder, "rows.npy")).result()
        for method in ("jmcm", *peers.installed("EVoC")):
            labels, seconds, peak = pool.submit(
                _fit_million, Path(folder, "rows.npy"), method
            ).result()
            facts = {"ARI": data.ari(y, labels), "seconds": seconds, "peak GB, with input": peak}
            rows.append({"method": method} | facts)
    show("1,000,000 × 384 float16 from a memory map, k not given", pd.DataFrame(rows), 2)


def crowds() -> None:
    rows, k_means = [], peers.installed("MiniBatchKMeans")["MiniBatchKMeans"]
    for form in CROWDS:
        runs = []
        for seed in SEEDS:
            X, y = data.faces(*form, seed)
            est, seconds = timed(functools.partial(_fit, X, seed), repeats=2)
            labels, theirs = timed(functools.partial(k_means, X, form[0]))
            runs.append([data.ari(y, est.labels_), seconds, data.ari(y, labels), theirs])
            runs[-1].append(est.n_clusters_)
        names = ("ARI", "seconds", "MiniBatchKMeans' ARI", "its seconds")
        facts = {"people": form[0], "photos": f"{form[1]} to {form[2]}", "columns": form[3]}
        facts |= {"k": [run[-1] for run in runs]}
        rows.append(facts | dict(zip(names, np.mean(runs, axis=0), strict=False)))
    show("Crowds of faces; only MiniBatchKMeans is told k", pd.DataFrame(rows))


def unseen() -> None:
    rows = []
    for name in ("stackoverflow", "clinc150", "banking77", "imagenet50_moco", "speakers"):
        X, y = data.real_set(f"embed_{name}")
        runs = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            known = np.isin(y, rng.permutation(np.unique(y))[: data.n_classes(y) // 2])
            fitted = known & (rng.uniform(size=len(y)) < 0.7)
            scores, new = _fit(X[fitted], seed).outlier_score(X[~fitted]), ~known[~fitted]
            refused = scores > 0.95
            runs.append([roc_auc_score(new, scores), refused[~new].mean(), refused[new].mean()])
        names = ("AUC", "known above 0.95", "unseen above 0.95")
        rows.append({"data": name} | dict(zip(names, np.mean(runs, axis=0), strict=True)))
    show("Outlier scores of held-out rows, after a fit of half the classes", pd.DataFrame(rows))


def clouds() -> None:
    rows, forms = [], list(itertools.product((500, 3000), (64, 256, 1024), (False, True)))
    for kind in data.CLOUDS:
        ks, p_values = [], []
        for seed, (n_rows, n_features, unit) in enumerate(forms * 2):
            X, held_out = np.split(data.cloud(kind, 2 * n_rows, n_features, unit, seed), 2)
            est = _fit(X, seed)
            ks.append(est.n_clusters_)
            p_values += est.split_p_values(held_out).tolist()
        facts = {"samples": len(ks), "one cluster": ks.count(1), "splits": len(p_values)}
        rows.append({"cloud": kind} | facts | {"p < 0.05": sum(p < 0.05 for p in p_values)})
    show("One shapeless group, of 64 to 1,024 columns", pd.DataFrame(rows))


def text() -> None:
    rows = []
    for name in ("counts", "TF-IDF"):
        runs = []
        for seed in SEEDS:
            X, y = data.word_counts(50_000, 100_000, 20, seed)
            X = X if name == "counts" else TfidfTransformer().fit_transform(X)
            est, seconds = timed(functools.partial(_fit, X, seed))
            runs.append((data.ari(y, est.labels_), seconds))
        ari, seconds = np.mean(runs, axis=0)[0], np.min(runs, axis=0)[1]
        rows.append({"values": name, "ARI": ari, "seconds": seconds})
    show("50,000 generated documents of 100,000 words, k not given", pd.DataFrame(rows))


if __name__ == "__main__":
    # Memory goes first: a child's peak starts from its parent's size.
    run_parts(__doc__, million, crowds, unseen, clouds, text)
