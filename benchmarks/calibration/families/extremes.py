"""Groups that are very small, tight or many, or that few columns show."""

import numpy as np
from numpy.random import Generator
from sklearn.preprocessing import normalize

from benchmarks.calibration.families.drawing import (
    apart,
    between,
    cloud,
    count,
    curve,
    group_sizes,
    packed,
    scattered,
)
from benchmarks.calibration.families.registry import Groups, family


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


@family(100)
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
