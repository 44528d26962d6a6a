"""Compact groups: near or far, large or small, alone or in a background."""

import numpy as np
from numpy.random import Generator
from sklearn.preprocessing import normalize

from benchmarks import data
from benchmarks.calibration.families.drawing import (
    apart,
    between,
    by_label,
    cloud,
    count,
    curve,
    group_sizes,
    packed,
    rotation,
    scattered,
)
from benchmarks.calibration.families.registry import Groups, family


@family(50)
def blobs(rng: Generator) -> Groups:
    k, d, kind = count(rng, 2, 30), count(rng, 1, 24), rng.choice([0, 0, 0, 1, 2, 3, 4])
    centres, uneven = scattered(rng, k, d, between(rng, 4.5, 14)), rng.uniform(0, 0.9)
    return [
        c
        + cloud(rng, kind, n, d)
        * np.exp(-uneven * rng.random(d) - uneven * rng.random())
        @ rotation(rng, d)
        for c, n in zip(centres, group_sizes(rng, k, count(rng, 100, 6000)), strict=False)
    ], None


@family(110)
def touching(rng: Generator) -> Groups:
    k, d = count(rng, 2, 40), rng.choice([1, 2, 2, 2, 2, 3, 4, 6, 10])
    centres, uneven = packed(rng, k, d) * rng.uniform(2.9, 4.8), rng.uniform(0, 0.5)
    return [
        c + rng.normal(size=(n, d)) * np.exp(-uneven * rng.random(d)) @ rotation(rng, d)
        for c, n in zip(
            centres, group_sizes(rng, k, k * count(rng, 40, 6000 / k), 30), strict=False
        )
    ], None


@family(70)
def shallow_valleys(rng: Generator) -> Groups:
    """So many rows that a slight dip between a few groups is sure."""
    k, d, each = count(rng, 2, 4), count(rng, 1, 4), count(rng, 700, 3000)
    centres = packed(rng, k, d) * rng.uniform(2.6, 3.6)
    return [rng.normal(c, 1, (count(rng, each, 1.5 * each), d)) for c in centres], None


@family(110)
def small_table(rng: Generator) -> Groups:
    k, d = count(rng, 2, 7), count(rng, 1, 6)
    centres, kind = packed(rng, k, d) * rng.uniform(2.8, 6), rng.choice([0, 0, 0, 2, 3])
    widths = np.exp(-0.4 * rng.random((k, d)) - 0.5 * rng.random((k, 1)))
    return [
        c + cloud(rng, kind, n, d) * width @ rotation(rng, d)
        for c, width, n in zip(
            centres, widths, group_sizes(rng, k, count(rng, 60, 450)), strict=False
        )
    ], None


@family(60)
def handfuls(rng: Generator) -> Groups:
    """A small sample, with a few rows together far out."""
    d, n = count(rng, 1, 4), count(rng, 50, 300)
    body = rng.normal(rng.choice([0, rng.uniform(0, 2.5 / np.sqrt(d))], (n, 1)), 1, (n, d))
    far = [rng.normal(0, 0.4, (count(rng, 3, 10), d)) for _ in range(count(rng, 1, 2))]
    return apart(rng, [body, *far], 2.5), None


@family(70)
def species(rng: Generator) -> Groups:
    """Measurements that rise together with size, in which the two sexes differ."""
    k, d, sexes = count(rng, 2, 4), count(rng, 3, 8), rng.uniform(0, 2.5)
    centres = packed(rng, k, d) * rng.uniform(3.2, 5.5)
    centres[-1] *= between(rng, 1, 2.5)
    return [
        rng.normal(c + rng.normal(sexes * rng.choice([-0.5, 0.5], (n, 1)), 0.6) / np.sqrt(d))
        for c, n in zip(centres, group_sizes(rng, k, count(rng, 130, 700), 40), strict=False)
    ], None


@family(160)
def segments(rng: Generator) -> Groups:
    """A few hundred rows: a dense core, and thinner groups round it."""
    k, n = count(rng, 3, 6), count(rng, 16, 45)
    places = rng.uniform(3, 5) * np.exp(2j * np.pi * (np.arange(k) + rng.random()) / k)
    outer = [
        [z.real, z.imag]
        + cloud(rng, rng.choice([0, 2, 3]), count(rng, n, 2 * n), 2) * rng.uniform(0.6, 1.2, 2)
        for z in places
    ]
    return [0.6 * cloud(rng, rng.choice([0, 3]), 3 * n, 2), *outer], None


@family(80)
def bridged(rng: Generator) -> Groups:
    """Groups that a thin trail of stray rows joins."""
    k, d, each = count(rng, 2, 4), count(rng, 2, 3), count(rng, 150, 900)
    centres, along = (
        packed(rng, k, d) * rng.uniform(6, 14),
        rng.random((count(rng, each / 30, each / 4), 1)),
    )
    ends = rng.integers(1, k, len(along))
    trail = rng.normal(
        along * centres[ends] + (1 - along) * centres[ends - 1], between(rng, 0.05, 0.3)
    )
    return [c + cloud(rng, rng.choice([0, 0, 4]), each, d) for c in centres], trail


@family(60)
def specks(rng: Generator) -> Groups:
    """A few small groups, well away from large ones."""
    d, n = count(rng, 2, 12) if rng.random() < 0.5 else 2, count(rng, 500, 3500)
    large = [
        rng.normal(25 * curve(rng, n, d)) if rng.random() < 0.5 else cloud(rng, 0, n, d)
        for _ in range(count(rng, 1, 2))
    ]
    small = [rng.normal(size=(count(rng, 10, 50), d)) for _ in range(count(rng, 1, 4))]
    return apart(rng, large + small, between(rng, 2.5, 6)), None


@family(50)
def bunches(rng: Generator) -> Groups:
    """Plainly parted groups, in bunches that lie far apart and often in a row."""
    d, each, gap = count(rng, 1, 4), count(rng, 50, 400), rng.uniform(6, 11)
    line = np.eye(d) if rng.random() < 0.4 else np.eye(d)[:1]
    places = scattered(rng, count(rng, 2, 4), len(line), gap * between(rng, 4, 12))
    centres = [(place + packed(rng, count(rng, 2, 3), len(line)) * gap) @ line for place in places]
    return [rng.normal(c, 1, (each, d)) for c in np.vstack(centres)], None


@family(30)
def hamlets(rng: Generator) -> Groups:
    """A bunch of small groups, far from a bunch of large and tighter ones."""
    d, width = count(rng, 2, 3), rng.uniform(1, 2.5)
    large, small = (packed(rng, count(rng, 2, 5), d) * rng.uniform(6, 12) for _ in range(2))
    n, m, far = count(rng, 500, 2000), count(rng, 40, 150), between(rng, 50, 120)
    bunch = [rng.normal(c, 1, (m, d)) * width + far * np.eye(d)[0] for c in small]
    return [rng.normal(c, 1, (n, d)) for c in large] + bunch, None


@family(10)
def unequal_widths(rng: Generator) -> Groups:
    d, n, ratio = count(rng, 1, 5), count(rng, 60, 800), between(rng, 5, 1000)
    tight = [
        rng.normal(c, 1, (n, d)) for c in scattered(rng, count(rng, 2, 4), d, rng.uniform(7, 16))
    ]
    return [*tight, rng.normal(rng.uniform(7, 12) * ratio + 30, ratio, (n, d))], None


@family(30)
def spots(rng: Generator) -> Groups:
    """Tight groups in an even background."""
    k, d, each = count(rng, 2, 14), count(rng, 2, 4), count(rng, 40, 300)
    centres = scattered(rng, k, d, between(rng, 12, 40))
    n_loose = min(int(k * each * between(rng, 0.2, 8)), 5000)
    loose = rng.uniform(centres.min(axis=0) - 15, centres.max(axis=0) + 15, (n_loose, d))
    return [rng.normal(c, 1, (each, d)) for c in centres], loose


@family(55)
def dense_in_a_field(rng: Generator) -> Groups:
    """A small, tight group inside a wide one whose columns have unlike tails."""
    d, n, m = count(rng, 3, 7), count(rng, 3000, 14_000), count(rng, 80, 400)
    columns = (
        rng.uniform(-1.7, 1.7, (n, d)),
        rng.standard_t(3, (n, d)),
        rng.lognormal(0, 0.8, (n, d)),
    )
    field = np.choose(rng.integers(3, size=d), columns)
    widths, centre = between(rng, 0.03, 0.1) * rng.uniform(0.5, 1.5, d), np.median(field, axis=0)
    group = centre + rng.normal(0, 0.5, d) + widths * cloud(rng, int(rng.integers(2)), m, d)
    errors = rng.uniform(0, 0.06) * (rng.random(d) < 0.6)
    return [
        rng.normal(g, errors * rng.lognormal(0, 0.7, (len(g), 1))) for g in (field, group)
    ], None


@family(40)
def many_equal(rng: Generator) -> Groups:
    k, each, d = count(rng, 15, 120), count(rng, 8, 60), count(rng, 1, 64)
    if d < 14:
        gap = between(rng, 6, 60 if d == 1 else 14)
        return [rng.normal(c, 1, (each, d)) for c in scattered(rng, k, d, gap)], None
    noise = rng.uniform(0.4, 1) * min(d / 30, 1) ** 0.5
    return [normalize(rng.normal(c, noise, (each, d))) for c in rng.normal(size=(k, d))], None


@family(16)
def few_telling_columns(rng: Generator) -> Groups:
    k, d, telling = count(rng, 2, 7), count(rng, 5, 20), count(rng, 1, 3)
    centres = np.pad(scattered(rng, k, telling, rng.uniform(5.5, 9)), ((0, 0), (0, d - telling)))
    sizes = group_sizes(rng, k, count(rng, 600, 10_000), 60)
    return [rng.normal(c, 1, (n, d)) for c, n in zip(centres, sizes, strict=False)], None


@family(2)
def thousands(rng: Generator) -> Groups:
    k, d = count(rng, 200, 2500), rng.choice([4, 6])
    side = k ** (1 / d) * rng.uniform(8, 14)
    return by_label(*data.blobs(k * count(rng, 50, 150), k, d, side, int(rng.integers(1 << 30))))
