"""Groups as instruments and models record them: cells, sensors, places and embeddings."""

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize

from benchmarks import data
from benchmarks.calibration.families.drawing import (
    between,
    by_label,
    count,
    group_sizes,
    packed,
    rotation,
    scattered,
)
from benchmarks.calibration.families.registry import Groups, family


@family(27)
def drifting(rng: Generator) -> Groups:
    """Sources that a row of sensors sees, while all of them creep, and now and then slip."""
    k, sensors, waves, parts = count(rng, 3, 10), count(rng, 5, 10), count(rng, 2, 3), []
    creep, slip, when = rng.uniform(0.2, 0.8), rng.uniform(0, 0.5), rng.uniform(0.25, 0.75)
    noise = between(rng, 0.025, 0.07)
    for i, n in enumerate(group_sizes(rng, k, count(rng, 2000, 8000), 100)):
        time = rng.random((n, 1))
        place = (
            (i + 0.5) * (sensors - 2) / k + creep * time + slip * np.tanh(20 * (time - when)) / 2
        )
        heard = rng.normal(1, 0.06, (n, 1)) / (1 + (place - np.arange(sensors)) ** 2 / 1.5)
        wave = np.append(1, 0.45 * ((i + np.arange(waves - 1)) % 3 - 1)) * rng.uniform(0.7, 1.5)
        parts.append(rng.normal(np.kron(heard, wave), noise))
    return parts, None


@family(8)
def tags(rng: Generator) -> Groups:
    """Counts of one tag for each sample, with some doublets."""
    k, n, shape = count(rng, 4, 24), count(rng, 2000, 8000), between(rng, 4, 12)
    labels, bright = (
        rng.choice(k, n, p=rng.dirichlet(np.full(k, 8))),
        np.exp(rng.uniform(4, 7.5, k)),
    )
    on, double = np.eye(k)[labels], rng.random(n) < rng.uniform(0.02, 0.1)
    on[double] += rng.permutation(on)[double]
    mean = bright * (on * rng.lognormal(0, 0.5, (n, 1)) + between(rng, 0.004, 0.02))
    rows = rng.poisson(mean * rng.gamma(shape, 1 / shape, mean.shape)).astype(float)
    return by_label(rows[~double], labels[~double])[0], rows[double]


@family(36)
def broad_classes(rng: Generator) -> Groups:
    """Each class is many lumps, as when subjects or batches each give several rows."""
    k, d, each, parts = count(rng, 2, 12), count(rng, 4, 40), count(rng, 8, 80), []
    tight, gap = between(rng, 0.15, 0.9), rng.uniform(4, 9)
    for centre in scattered(rng, k, d, gap):
        lumps = rng.normal(size=(count(rng, 6, max(min(40, 6000 / k / each), 7)), d))
        lumps = centre + lumps * np.arange(1, d + 1) ** -0.5 @ rotation(rng, d)
        rows = lumps[rng.integers(len(lumps), size=each * len(lumps))]
        parts.append(rng.normal(rows, tight * 0.5))
    return parts, None


@family(90)
def rooms(rng: Generator) -> Groups:
    """A few large classes that touch, each measured at several spots."""
    k, d, each, parts = count(rng, 3, 6), count(rng, 4, 10), count(rng, 120, 700), []
    for centre in packed(rng, k, d) * rng.uniform(3.2, 5):
        shares = rng.dirichlet(np.ones(m := count(rng, 2, 5)))
        reach = np.minimum(0.8 / np.sqrt(shares), 4.5)[:, None]  # the less visited lie further out
        spots = centre + reach * normalize(rng.normal(size=(m, d)))
        widths = rng.uniform(0.4, 1.1, (m, d))
        chosen = rng.choice(m, count(rng, each, 1.5 * each), p=shares)
        parts.append(rng.normal(spots[chosen], widths[chosen]))
    return parts, None


@family(15)
def addresses(rng: Generator) -> Groups:
    """Towns, in which many rows have the very same place."""
    k, n, share = count(rng, 2, 8), count(rng, 200, 900), 1 / np.arange(1, count(rng, 20, 90))
    return [
        rng.normal(c, 1, (len(share), 2))[rng.choice(len(share), n, p=share / share.sum())]
        for c in scattered(rng, k, 2, between(rng, 12, 80))
    ], None


@family(12)
def one_flat_colour(rng: Generator) -> Groups:
    """Groups beside one value that many rows share."""
    d, n = count(rng, 2, 4), count(rng, 150, 900)
    flat, *centres = scattered(rng, count(rng, 3, 6), d, between(rng, 9, 25))
    groups = [rng.normal(c, 1, (n, d)) for c in centres]
    return [*groups, np.tile(flat, (int(n * between(rng, 1, 10)), 1))], None


@family(15)
def topics(rng: Generator) -> Groups:
    """Unit vectors of many columns, with a decaying spectrum."""
    k, d, noise = count(rng, 2, 60), count(rng, 64, 256), rng.uniform(0.8, 1.7)
    spectrum = (np.arange(d) + between(rng, 1, 20)) ** -0.45
    return [
        normalize((0.6 + rng.normal(size=d) + noise * rng.normal(size=(n, d))) * spectrum)
        for n in group_sizes(rng, k, count(rng, 500, 4000), 20)
    ], None


def _nested_vectors(
    rng: Generator, parents: np.ndarray, children: np.ndarray, spreads: tuple[float, float]
) -> np.ndarray:
    """Draw unit vectors of some children, which lie round their parents by the first spread."""
    d = count(rng, 96, 256)
    spectrum = (np.arange(d) + between(rng, 3, 20)) ** -0.5
    centres = rng.normal(size=(parents.max() + 1, d))[parents]
    centres = rng.normal(centres, spreads[0] * rng.lognormal(0, 0.25, (len(parents), 1)))
    noise = spreads[1] * rng.lognormal(0, 0.2, (len(children), 1))
    return normalize((0.6 + rng.normal(centres[children], noise)) * spectrum)


@family(40)
def voices(rng: Generator) -> Groups:
    """A few embedded classes that lie well apart, each recorded in many variants."""
    k, n = count(rng, 3, 12), count(rng, 800, 4000)
    classes = np.repeat(np.arange(k), group_sizes(rng, k, n // count(rng, 15, 60), 3))
    variants = rng.choice(len(classes), n, p=rng.dirichlet(np.full(len(classes), 4)))
    spread = rng.uniform(0.45, 0.9)
    rows = _nested_vectors(rng, classes, variants, (spread, spread * rng.uniform(0.8, 1.6)))
    return by_label(rows, classes[variants])


@family(40)
def intents(rng: Generator) -> Groups:
    """Many embedded classes of one size, some of which are closely related."""
    k, each = count(rng, 20, 140), count(rng, 20, 70)
    themes = rng.integers(int(k / rng.uniform(1.5, 5)), size=k)
    classes = np.arange(k).repeat(each)
    spread = rng.uniform(0.6, 1.3)
    rows = _nested_vectors(rng, themes, classes, (spread, spread * rng.uniform(1.2, 2.2)))
    return by_label(rows, classes)


@family(56)
def documents(rng: Generator) -> Groups:
    """More topics than a climb has axes, so that some come close."""
    k, seed = count(rng, 18, 60), int(rng.integers(1 << 30))
    counts, labels = data.word_counts(count(rng, 2500, 8000), 20_000, k, seed)
    reduction = TruncatedSVD(100, n_iter=2, random_state=0)
    return by_label(
        normalize(reduction.fit_transform(TfidfTransformer().fit_transform(counts))), labels
    )


@family(14)
def crowd(rng: Generator) -> Groups:
    people, fewest = count(rng, 20, 1000), count(rng, 4, 12)
    return by_label(
        *data.faces(people, fewest, count(rng, fewest, 40), 96, int(rng.integers(1 << 30)))
    )


@family(70)
def uneven_crowd(rng: Generator) -> Groups:
    """Some people have a few photos, and some have hundreds."""
    seeds, few, many = rng.integers(1 << 30, size=2), count(rng, 4, 10), count(rng, 60, 250)
    strangers = data.faces(count(rng, 4, 40), few, few + 4, 128, int(seeds[0]))
    friends = data.faces(count(rng, 4, 16), many // 2, many, 128, int(seeds[1]))
    return by_label(*strangers)[0] + by_label(*friends)[0], None


@family(8)
def rare_types(rng: Generator) -> Groups:
    rare = [count(rng, 30, 400) for _ in range(count(rng, 1, 4))]
    rows, labels = data.cell_types(count(rng, 20_000, 400_000), rare, 8, int(rng.integers(1 << 30)))
    return by_label(np.abs(rows) if rng.random() < 0.5 else rows, labels)


@family(36)
def rare_among_stained(rng: Generator) -> Groups:
    """Small, tight types just clear of large ones, which are skewed and lumpy as in cytometry.

    A marker may stain a good share of a lineage. Some people gate on it, and some stop short.
    """
    k, d, lineages, subsets = count(rng, 3, 6), count(rng, 5, 10), [], []
    for n in group_sizes(rng, k, count(rng, 30_000, 600_000)):
        draws, shares = rng.random((n, d)), rng.choice([0.002, 0.998, 0.4], d, p=[0.55, 0.35, 0.1])
        stained = draws < shares
        logs = np.where(stained, rng.uniform(3.5, 6, d), rng.uniform(-1, 1.5, d))
        counts = rng.lognormal(logs, np.where(stained, rng.uniform(0.3, 0.9, d), 1))
        lineages.append(np.arcsinh(np.maximum(counts - rng.random((n, d)), 0) / 5))
        types = (stained & (shares == 0.4)) @ 2 ** np.arange(d)
        subsets += [lineages[-1][types == each] for each in np.unique(types)]
    places = np.where(rng.random((200, d)) < 0.5, 0.5, rng.uniform(2, 6, (200, d)))
    room = KDTree(np.vstack(lineages)).query(places, [10])[0][:, 0]
    places = places[np.argsort(np.abs(room - rng.uniform(1.2, 2.2)))[: count(rng, 4, 12)]]
    sizes = (count(rng, 40, 400) for _ in places)
    rare = [
        rng.normal(c, rng.uniform(0.25, 0.45), (n, d)) for c, n in zip(places, sizes, strict=True)
    ]
    return (lineages if rng.random() < 0.5 else subsets) + [np.abs(rows) for rows in rare], None


@family(2)
def thousands(rng: Generator) -> Groups:
    k, d = count(rng, 200, 2500), rng.choice([4, 6])
    side = k ** (1 / d) * rng.uniform(8, 14)
    return by_label(*data.blobs(k * count(rng, 50, 150), k, d, side, int(rng.integers(1 << 30))))
