"""The labelled data of the benchmarks and of the data tests."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.preprocessing import normalize

Labelled = tuple[np.ndarray, np.ndarray]
"""Rows, and labels from 1 up in which 0 marks noise."""

UNIMODAL = ("gaussian", "student", "skewed", "uniform")
CLOUDS = ("gaussian", "uniform", "student", "rectified", "skewed", "decaying", "off-centre")


def folder() -> Path:
    """Return the folder of public data, which docs/benchmarks.md describes."""
    path = Path(os.environ.get("JMCM_DATA", Path(__file__).parents[2] / "shared/data"))
    if not path.is_dir():
        raise FileNotFoundError(f"There is no data in {path}. Set JMCM_DATA to its folder.")
    return path


def suite_names() -> list[str]:
    return sorted(path.name.split(".")[0] for path in folder().glob("suite/*.data.gz"))


def labelled_set(name: str, part: str = "suite") -> Labelled:
    stem = folder() / part / name
    return np.loadtxt(f"{stem}.data.gz", ndmin=2), np.loadtxt(f"{stem}.labels0.gz", dtype=int)


def real_names(parts: Sequence[str] = ("real", "more")) -> list[str]:
    return sorted(path.stem for part in parts for path in folder().glob(f"{part}/*.npz"))


def half_of(name: str) -> str:
    """Return "development" for every other set of real/ and of suite/, and else "check"."""
    developed_on = real_names(["real"])[::2] + suite_names()[::2]
    return "development" if name in developed_on else "check"


def real_set(name: str) -> Labelled:
    (path,) = folder().glob(f"*/{name}.npz")
    with np.load(path) as arrays:
        return arrays["X"].astype(np.float32), arrays["y"].astype(int) + 1


def penguins() -> Labelled:
    table = pd.read_csv(folder() / "small/penguins.csv")
    measures = table.filter(regex="_(mm|g)$").dropna()
    return measures.to_numpy(), pd.factorize(table["species"][measures.index])[0] + 1


def shoppers() -> np.ndarray:
    """Return income against spending, which shows five groups."""
    return pd.read_csv(folder() / "small/mall.csv").iloc[:, -2:].to_numpy(float)


def galaxies() -> np.ndarray:
    return pd.read_csv(folder() / "small/galaxies.csv").iloc[:, -1:].to_numpy(float)


def olive() -> Labelled:
    table = pd.read_csv(folder() / "olive.csv")
    return table.iloc[:, -8:].to_numpy(float), pd.factorize(table["macro.area"])[0] + 1


def wireless() -> Labelled:
    table = np.loadtxt(folder() / "wifi_localization.txt")
    return table[:, :-1], table[:, -1].astype(int)


def t4_8k() -> Labelled:
    return labelled_set("other_chameleon_t4_8k")


def gaussians(n_rows: int, n_features: int = 8, dtype: type = np.float64) -> Labelled:
    """Draw from ten unit Gaussians whose centres come from N(0, 3²).

    With seed 0 two centres are so close that even the true density scores an ARI of 0.986.
    """
    rng = np.random.default_rng(1)
    centres, labels = rng.normal(0, 3, (10, n_features)), rng.integers(10, size=n_rows)
    return (centres[labels] + rng.normal(size=(n_rows, n_features))).astype(dtype), labels + 1


def blobs(n_rows: int, n_groups: int, n_features: int, side: float = 60, seed: int = 0) -> Labelled:
    """Draw round groups of deviation 0.6, scattered in a box. A few of them touch."""
    rng = np.random.default_rng(seed)
    centres, labels = (
        rng.uniform(0, side, (n_groups, n_features)),
        rng.integers(n_groups, size=n_rows),
    )
    noise = rng.standard_normal((n_rows, n_features), np.float32)
    return centres.astype(np.float32)[labels] + np.float32(0.6) * noise, labels + 1


def cell_types(n_rows: int, rare: Sequence[int], n_markers: int = 12, seed: int = 0) -> Labelled:
    """Imitate cytometry: six common types, and then ``rare`` ones of these sizes, in any order.

    A marker is off or on, and each type differs from every other in at least three.
    """
    rng, bits = np.random.default_rng(seed), 1 << np.arange(n_markers)
    codes: list[int] = []
    for code in rng.permutation(1 << n_markers).tolist():
        if all((code ^ other).bit_count() >= 3 for other in codes):
            codes.append(code)
    common = rng.choice(6, n_rows - sum(rare), p=[0.35, 0.25, 0.15, 0.12, 0.08, 0.05])
    labels = rng.permutation(np.append(common, np.repeat(6 + np.arange(len(rare)), rare)))
    on = (np.array(codes)[:, None] & bits > 0).astype(np.float32)[labels]
    return 0.3 + 3 * on + (0.35 + 0.1 * on) * rng.standard_normal(on.shape, np.float32), labels + 1


def spectral_cells(n_rows: int = 20_000, n_markers: int = 15, seed: int = 0) -> Labelled:
    """Imitate unmixed intensities, whose negatives spread by 800 about zero."""
    levels, labels = cell_types(n_rows, (), n_markers, seed)
    on = np.array([levels[labels == label].mean(axis=0) > 2 for label in range(1, 7)])[labels - 1]
    rng = np.random.default_rng(seed)
    return on * rng.lognormal(np.log(4e4), 0.4, on.shape) + rng.normal(0, 800, on.shape), labels


def with_gaps(rows: np.ndarray, share: float, seed: int = 0) -> np.ndarray:
    return np.where(np.random.default_rng(seed).random(rows.shape) < share, np.nan, rows)


def cytotoxic_cells(linear: pd.DataFrame) -> np.ndarray:
    """Gate the CD3+ CD8+ CD4− events of ``fcs/data1.fcs``, at the valleys of its histograms."""
    gate = (linear["CD3 PerCP"] > 36) & (linear["CD8 APC"] > 140) & (linear["CD4 FITC"] < 23.5)
    return gate.to_numpy()


def with_planted_type(
    events: np.ndarray, count: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Add a type to cyto_multicenter_all where it has no events, and mark its rows."""
    centre = [0.5, 0.7, 5.5, 0.9, 6, 0.4, 0.7, 5]
    planted = np.abs(np.random.default_rng(seed).normal(centre, 0.35, (count, len(centre))))
    rows = np.concatenate([events, planted], dtype=events.dtype, casting="same_kind")
    return rows, np.arange(len(rows)) >= len(events)


def thin_curves(n_rows: int = 6000, n_features: int = 24, seed: int = 0) -> Labelled:
    """Draw from six smooth curves, with almost no noise."""
    rng = np.random.default_rng(seed)
    labels, along = rng.integers(6, size=n_rows), rng.uniform(size=n_rows)
    waves = np.column_stack([np.full(n_rows, 2), along, np.sin(3 * along), np.cos(5 * along)])
    rows = np.einsum("nw,nwd->nd", waves, rng.normal(size=(6, 4, n_features))[labels])
    return rows + rng.normal(0, 1e-3, rows.shape), labels + 1


def embeddings(n_rows: int = 20_000, n_features: int = 384, n_topics: int = 12) -> Labelled:
    """Imitate sentence embeddings: unit rows, topics of unequal size, and a decaying spectrum."""
    rng = np.random.default_rng(0)
    labels = rng.choice(n_topics, n_rows, p=rng.dirichlet(np.full(n_topics, 5)))
    spectrum = np.arange(1, n_features + 1) ** -0.4
    topics = 0.7 * rng.normal(size=(n_topics, n_features)) * spectrum
    rows = topics[labels] + rng.normal(size=(n_rows, n_features)) * spectrum + spectrum
    rows = rows @ np.linalg.qr(rng.normal(size=(n_features, n_features)))[0]
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32), labels + 1


def topics(n_topics: int, n_loners: int = 0, n_features: int = 256, seed: int = 0) -> Labelled:
    """Imitate short texts, 30 to 80 on each topic, among loners that have a subject to themselves.

    Cosines are about 0.5 within a topic, and 0.15 otherwise.
    """
    rng, spectrum = np.random.default_rng([seed, n_topics]), np.arange(10, n_features + 10) ** -0.5
    sizes = np.append(rng.integers(30, 80, n_topics), np.ones(n_loners, int))
    subjects = np.repeat(np.arange(len(sizes)), sizes)
    style, about, own = (
        normalize(rng.normal(size=(count, n_features)) * spectrum)
        for count in (1, len(sizes), len(subjects))
    )
    rows = 0.4 * style + 0.6 * about[subjects] + rng.uniform(0.6, 0.85, (len(own), 1)) * own
    rows = rows @ np.linalg.qr(rng.normal(size=(n_features, n_features)))[0]
    return normalize(rows).astype(np.float32), np.where(subjects < n_topics, subjects + 1, 0)


def faces(n_people: int, fewest: int, most: int, n_features: int = 128, seed: int = 0) -> Labelled:
    """Imitate face embeddings: unit rows, whose cosine is 0.6 for one person and 0 for two."""
    rng = np.random.default_rng([seed, n_people])
    photos = rng.integers(fewest, most, n_people, endpoint=True)
    labels = rng.permutation(np.repeat(np.arange(n_people), photos))
    rows = 0.8 * rng.standard_normal((len(labels), n_features), np.float32)
    rows += rng.standard_normal((n_people, n_features), np.float32)[labels]
    return normalize(rows), labels + 1


def word_counts(
    n_rows: int, n_words: int, n_topics: int, seed: int = 0
) -> tuple[sparse.csr_array, np.ndarray]:
    """Draw documents of 20 to 400 words, a third of them from a topic's own few hundred."""
    rng, zipf = np.random.default_rng(seed), 1 / np.arange(10, n_words + 10)
    labels, lengths = rng.integers(n_topics, size=n_rows), np.geomspace(20, 400, n_rows)
    documents = np.repeat(np.arange(n_rows), lengths.astype(int))
    common = rng.choice(n_words, len(documents), p=zipf / zipf.sum())
    ranks = rng.choice(300, len(documents), p=zipf[:300] / zipf[:300].sum())
    own = rng.integers(n_words, size=(n_topics, 300))[labels[documents], ranks]
    words = np.where(rng.uniform(size=len(documents)) < 1 / 3, own, common)
    counts = sparse.csr_array((np.ones(len(words), int), (documents, words)), (n_rows, n_words))
    return counts, labels + 1


def cloud(kind: str, n_rows: int, n_features: int, unit: bool, seed: int) -> np.ndarray:
    """Draw one shapeless group of many columns, of a kind in ``CLOUDS``."""
    rng, shape = np.random.default_rng([seed, n_rows, n_features]), (n_rows, n_features)
    rows = rng.uniform(-1, 1, shape) if kind == "uniform" else rng.normal(size=shape)
    if kind == "student":
        rows /= np.sqrt(rng.chisquare(4, (n_rows, 1)) / 4)
    elif kind == "rectified":
        rows = np.maximum(rows, 0)
    elif kind == "skewed":
        rows = rng.exponential(size=shape)
    elif kind in ("decaying", "off-centre"):
        rows = (rows + (kind == "off-centre")) * np.arange(1, n_features + 1) ** -0.4
        rows = rows @ np.linalg.qr(rng.normal(size=(n_features, n_features)))[0]
    return (normalize(rows) if unit else rows).astype(np.float32)


def unimodal(kind: str, n_rows: int, n_features: int, seed: int) -> np.ndarray:
    """Draw from one of ``UNIMODAL``; Student's t is the multivariate one, with 4 degrees."""
    rng = np.random.default_rng([seed, n_rows, n_features])
    if kind == "uniform":
        return rng.uniform(size=(n_rows, n_features))
    if kind == "skewed":
        return rng.gamma(2, size=(n_rows, n_features))
    rows = rng.normal(size=(n_rows, n_features))
    return rows / np.sqrt(rng.chisquare(4, (n_rows, 1)) / 4) if kind == "student" else rows


def n_classes(truth: np.ndarray) -> int:
    return len(np.unique(truth[truth > 0]))


def ari(truth: np.ndarray, labels: np.ndarray) -> float:
    """Return the adjusted Rand index over the rows that are not noise."""
    return float(adjusted_rand_score(truth[truth > 0], labels[truth > 0]))


def mean_f1(truth: np.ndarray, labels: np.ndarray) -> float:
    """Return the mean F1 of the classes, each matched with a cluster of its own, or with none."""
    table = contingency_matrix(truth[truth > 0], labels[truth > 0])
    scores = 2 * table / (table.sum(axis=0) + table.sum(axis=1)[:, None])
    return float(scores[linear_sum_assignment(scores, maximize=True)].sum() / len(table))


def best_f1(members: np.ndarray, labels: np.ndarray) -> float:
    """Return the F1 of the cluster that best matches the marked rows."""
    clusters = labels - labels.min()
    sizes = np.bincount(clusters)
    found = np.bincount(clusters[members], None, len(sizes))
    return float(np.max(2 * found / np.maximum(sizes + members.sum(), 1)))
