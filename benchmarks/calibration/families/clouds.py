"""A few compact groups, near or far."""

import numpy as np
from numpy.random import Generator

from benchmarks.calibration.families.drawing import (
    apart,
    between,
    cloud,
    count,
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
