"""Inputs with a plain right number of clusters, which calibration does not learn from."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.preprocessing import normalize

from benchmarks import families
from benchmarks.data import Labelled


def _one(rows: np.ndarray) -> Labelled:
    return rows, np.ones(len(rows), int)


def square(seed: int) -> Labelled:
    """One row more than a summary holds."""
    return _one(np.random.default_rng(seed).random((8193, 2)))


def body_mass(seed: int) -> Labelled:
    height, weight = np.random.default_rng(seed).normal([1.7, 70], [0.1, 10], (1000, 2)).T
    return _one(np.column_stack([height, weight, weight / height**2]))


def directions(seed: int) -> Labelled:
    return _one(normalize(np.random.default_rng(seed).normal(1, 1, (1000, 2))))


def lognormal(seed: int) -> Labelled:
    return _one(np.random.default_rng(seed).lognormal(size=(8000, 64)))


def forty_equal(seed: int) -> Labelled:
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(40), 24)
    return normalize(rng.normal(rng.normal(size=(40, 32))[labels], 0.9)), labels + 1


def two_telling_columns(seed: int) -> Labelled:
    """Four groups on a square of side 7, in ten columns."""
    labels, corners = np.repeat(np.arange(4), 2000), np.zeros((4, 10))
    corners[:, :2] = 7 / np.sqrt(2) * np.vstack([np.eye(2), -np.eye(2)])
    return np.random.default_rng(seed).normal(corners[labels]), labels + 1


def open_cluster(seed: int) -> Labelled:
    """Place, proper motion and parallax of 150 stars that move together, among 10,000."""
    rng, labels = np.random.default_rng(seed), np.repeat([1, 2], [10_000, 150])
    n, member = len(labels), labels[:, None] == 2
    place = np.where(member, rng.standard_t(4, (n, 2)) / 10, rng.uniform(-1, 1, (n, 2)))
    field = np.column_stack([3 * rng.standard_t(3, (n, 2)) - [2, 3], rng.lognormal(-0.7, 0.8, n)])
    motion = np.where(member, rng.normal([0.5, -1, 0.9], [0.1, 0.1, 0.02], (n, 3)), field)
    return np.hstack([place, rng.normal(motion, 0.07 * rng.lognormal(0, 0.7, (n, 1)))]), labels


def spikes(seed: int) -> Labelled:
    """Seven neurons on eight channels of a probe, which creeps by 14 µm and slips by 10."""
    rng, n = np.random.default_rng(seed), 8000
    labels, time = rng.choice(7, n, p=rng.dirichlet([4] * 7)), rng.random(n)
    depth = 25 + 110 / 6 * labels + 14 * time + 5 * np.tanh(20 * (time - 0.6))
    heard = 1 / (1 + np.subtract.outer(depth, np.arange(0, 200, 25)) ** 2 / 900)
    heard *= (rng.uniform(70, 160, 7)[labels] * rng.normal(1, 0.06, n))[:, None]
    waves = normalize(np.column_stack([np.ones(n), 0.45 * (labels % 3 - 1)]))
    return rng.normal(np.einsum("nc,nw->ncw", heard, waves).reshape(n, -1), 5), labels + 1


def hashtags(seed: int) -> Labelled:
    """Counts of 18 samples' tags. It is scored at k = 18, and without its 6% of doublets."""
    rng, n = np.random.default_rng(seed), 8000
    first, second = rng.choice(18, (2, n), p=rng.dirichlet([8] * 18))
    double, tags = rng.random(n) < 0.06, np.eye(18)
    load = (tags[first] + double[:, None] * tags[second]) * rng.lognormal(0, 0.5, (n, 1)) + 0.01
    mean = load * 60 * 25 ** rng.random(18)
    return rng.negative_binomial(6, 6 / (6 + mean)).astype(float), (first + 1) * ~double


def loops(seed: int) -> Labelled:
    """Overlapping windows of three noisy sines. Each period goes round a loop of its own."""
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(3), 300)
    signals = rng.normal(np.sin(2 * np.pi * np.arange(323) / [[6.3], [11.7], [23.1]]), 0.1)
    return sliding_window_view(signals, 24, axis=1).reshape(-1, 24), labels + 1


def poles(seed: int) -> Labelled:
    return families.draw("poles_beside_a_wall", seed)


CASES: dict[str, Callable[[int], Labelled]] = {
    case.__name__: case
    for case in (
        *(square, body_mass, directions, lognormal, forty_equal, two_telling_columns),
        *(open_cluster, spikes, hashtags, loops, poles),
    )
}
