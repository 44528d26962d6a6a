"""Samples of one group, which must be left whole."""

import numpy as np
from numpy.random import Generator
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize

from benchmarks import data
from benchmarks.calibration.families.drawing import between, cloud, count, curve
from benchmarks.calibration.families.registry import Groups, family


@family(120)
def one_cloud(rng: Generator) -> Groups:
    n, d, kind = (
        count(rng, 50, 14_000),
        count(rng, 1, 64 if rng.random() < 0.4 else 5),
        int(rng.integers(9)),
    )
    z = rng.normal(size=(n, d))
    others = (
        np.exp(z * rng.uniform(0.5, 1.2)),
        np.maximum(z, 0),
        rng.poisson(2, (n, d)),
        rng.random((n, d)),
    )
    if kind == 6 and d < 8:  # the zeros of a few rectified columns are groups of their own
        kind = 0
    return [cloud(rng, kind, n, d) if kind < 5 else others[kind - 5].astype(float)], None


@family(60)
def one_small_sample(rng: Generator) -> Groups:
    """Chance leaves gaps among so few rows, above all in a tail."""
    n, d = count(rng, 25, 400), count(rng, 1, 3) if rng.random() < 0.75 else count(rng, 4, 60)
    if rng.random() < 0.4:
        return [rng.gamma(rng.uniform(1.5, 4), size=(n, d))], None
    return [cloud(rng, int(rng.integers(5)), n, d)], None


@family(30)
def one_plateau(rng: Generator) -> Groups:
    n, d = count(rng, 2500, 25_000), rng.choice([1, 2, 2, 2, 3])
    return [cloud(rng, rng.choice([3, 3, 4]), n, d)], None


@family(18)
def one_heavy_tail(rng: Generator) -> Groups:
    size = count(rng, 1500, 10_000), count(rng, 17, 90)
    return [
        rng.lognormal(0, rng.uniform(0.7, 1.2), size)
        if rng.random() < 0.8
        else rng.standard_t(3, size)
    ], None


@family(15)
def one_wide_cloud(rng: Generator) -> Groups:
    size = count(rng, 150, 3000), count(rng, 64, 400)
    return [
        data.cloud(rng.choice(data.CLOUDS), *size, rng.random() < 0.6, int(rng.integers(1 << 30)))
    ], None


@family(40)
def one_embedded_cloud(rng: Generator) -> Groups:
    """A few axes hold much of its variance, so its rows climb, and gather at the ends."""
    n, d = count(rng, 800, 5000), count(rng, 48, 200)
    spectrum = (np.arange(d) + between(rng, 0.7, 3)) ** -rng.uniform(0.4, 0.65)
    return [normalize(rng.normal(rng.choice([0, rng.random()]), 1, (n, d)) * spectrum)], None


@family(20)
def one_topic(rng: Generator) -> Groups:
    size = count(rng, 600, 3000), count(rng, 3000, 20_000)
    counts = data.word_counts(*size, 1, int(rng.integers(1 << 30)))[0]
    return [TfidfTransformer().fit_transform(counts) if rng.random() < 0.5 else counts], None


@family(140)
def one_curved_group(rng: Generator) -> Groups:
    """A population with a derived column, or scaled to unit length, or along one curve."""
    n, d, kind = count(rng, 200, 6000), count(rng, 2, 4), rng.integers(5)
    if kind < 2:
        rows = np.abs(rng.normal(1, rng.uniform(0.04, 0.2, d), (n, d)))
        derived = np.prod(rows ** rng.choice([-2, -1, 1, 2], d), axis=1)
        return [np.column_stack([rows, derived]) * np.exp(rng.uniform(0, 4, d + 1))], None
    if kind < 4:
        return [normalize(rng.normal(rng.uniform(0.6, 2.5), 1, (n, count(rng, 2, 3))))], None
    return [rng.normal(curve(rng, n, d), between(rng, 0.01, 0.15))], None
