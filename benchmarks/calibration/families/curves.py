"""Curves, surfaces and evenly filled regions, in two or three dimensions."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from scipy.spatial import KDTree
from sklearn.preprocessing import normalize

from benchmarks.calibration.families.drawing import (
    apart,
    between,
    box_faces,
    by_label,
    cloud,
    count,
    curve,
    group_sizes,
    rotation,
    scattered,
    spacing,
)
from benchmarks.calibration.families.registry import Groups, family


@family(70)
def sparse_beside_dense(rng: Generator) -> Groups:
    """A wide, thinly filled curve or region, and tight groups."""
    n, d = count(rng, 150, 900), 2
    wide = (
        rng.normal(curve(rng, n, d), between(rng, 0.04, 0.2))
        if rng.random() < 0.7
        else cloud(rng, 3, n, d)
    )
    tight = [
        rng.normal(0, between(rng, 0.02, 0.15), (count(rng, 100, 1200), d))
        for _ in range(count(rng, 1, 3))
    ]
    if KDTree(wide).query(tight[0])[0].min() > 1.5 * spacing([wide]):  # it fits inside
        return [wide, tight[0]], None
    return apart(rng, [wide, *tight], 1.5 * spacing([wide])), None


@family(100)
def shapes(rng: Generator) -> Groups:
    k, d, parts = count(rng, 2, 9), rng.choice([2, 2, 2, 3]), []
    for n in group_sizes(rng, k, count(rng, 250, 8000), 40):
        if rng.random() < 0.6:
            width = between(rng, 0.01, 0.12)
            parts.append(rng.normal(curve(rng, n, d), width) * between(rng, 0.7, 1.5))
        else:
            widths = between(rng, 0.1, 0.4) * np.exp(rng.uniform(-0.7, 0.7, d))
            parts.append(cloud(rng, rng.choice([0, 3, 3, 4]), n, d) * widths @ rotation(rng, d))
    placed = np.vstack(parts := apart(rng, parts, 1.3 * spacing(parts)))
    n_loose = int(len(placed) * rng.uniform(0.02, 0.12)) * (rng.random() < 0.25)
    return parts, rng.uniform(placed.min(axis=0), placed.max(axis=0), (n_loose, d))


@family(100)
def tiles(rng: Generator) -> Groups:
    """Flat or sloping regions, with narrow lanes between them that few rows lie in."""
    k, d = count(rng, 2, 8), rng.choice([2, 2, 2, 3])
    n, centres = k * count(rng, 100, 3000 / k) * (d - 1), scattered(rng, k, d, 1)
    rows = rng.uniform(centres.min(axis=0) - 0.5, centres.max(axis=0) + 0.5, (4 * n, d))
    distances, nearest = KDTree(centres).query(rows, 2)
    lane = np.diff(distances**2)[:, 0] / np.linalg.norm(
        np.diff(centres[nearest], axis=1)[:, 0], axis=1
    )
    slopes = rng.normal(0, rng.uniform(0, 1), (k, d))[nearest[:, 0]]
    height = np.exp(np.sum((rows - centres[nearest[:, 0]]) * slopes, axis=1)) / 3
    empty = (lane < rng.uniform(1.5, 4.5) * (k / n) ** (1 / d)) | (
        distances[:, 0] > rng.uniform(0.6, 1.5)
    )
    kept = rng.random(4 * n) < height * np.where(empty, rng.choice([0, 0, 0.03, 0.08]), 1)
    return by_label(rows[kept & ~empty], nearest[kept & ~empty, 0])[0], rows[kept & empty]


@family(140)
def concentric(rng: Generator) -> Groups:
    """Rings, shells, spiral arms or stripes, side by side all along."""
    k, kind, width, parts = count(rng, 2, 4), rng.integers(4), between(rng, 0.03, 0.17), []
    each, inner, even = count(rng, 100, 1200), rng.uniform(0, 1.2), rng.random() < 0.25
    length = rng.uniform(1, 2.2)
    for i in range(k):
        t = np.linspace(0, 1, each) if even else rng.random(each)
        angles = 2 * np.pi * (t if kind < 2 else i / k + length * np.sqrt(t) / 1.5)
        radii = inner + i if kind < 2 else k * (0.4 + length * np.sqrt(t) / 1.5)
        rows = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
        if kind == 1 and each > 400:
            rows = (inner + i) * normalize(rng.normal(size=(each, 3)))
        elif kind == 3:
            rows = np.column_stack([5 * length * t, i + 0.5 * inner * np.sin(8 * t)])
        parts.append(rng.normal(rows, width))
    return parts, None


@family(120)
def thin_rings(rng: Generator) -> Groups:
    """So few rows that chance leaves gaps in the outer ring."""
    k, inner, width = count(rng, 2, 3), rng.uniform(0.5, 1.2), rng.uniform(0.07, 0.15)
    each, parts = count(rng, 100, 260), []
    for radius in inner + np.arange(k):
        angles = rng.uniform(0, 2 * np.pi, int(each * radius ** rng.uniform(0, 0.6)))
        parts.append(rng.normal(radius * np.column_stack([np.cos(angles), np.sin(angles)]), width))
    return parts, None


@family(120)
def spirals(rng: Generator) -> Groups:
    """Arms whose rows are evenly spaced, or thin out towards the ends."""
    k, n, power = rng.choice([2, 2, 2, 3]), count(rng, 200, 600), rng.choice([0.5, 0.5, 0.5, 0.8])
    t = np.linspace(0.02, 1, n)
    turns, width = rng.uniform(6, 11) * t**power, between(rng, 0.04, 0.15)
    arms = [turns * np.exp(1j * (turns + 2 * np.pi * arm / k)) for arm in range(k)]
    return [rng.normal(np.column_stack([z.real, z.imag]), width) for z in arms], None


@family(240)
def littered_shapes(rng: Generator) -> Groups:
    """Thick, evenly filled shapes that nearly touch, under specks and a scratch."""
    parts = []
    for n in group_sizes(rng, count(rng, 3, 8), count(rng, 3000, 8000), 200):
        spine = curve(rng, n, 2) * rng.choice([0, 1, 1]) * rng.uniform(0.5, 1)
        parts.append(spine + cloud(rng, rng.choice([3, 4]), n, 2) * rng.uniform(0.06, 0.16))
    placed = np.vstack(parts := apart(rng, parts, rng.uniform(0.04, 0.09)))
    low, high, n = placed.min(axis=0), placed.max(axis=0), len(placed)
    scratch = rng.normal(curve(rng, int(n * rng.uniform(0, 0.05)), 2), 0.005)
    loose = rng.uniform(low, high, (int(n * rng.uniform(0.03, 0.15)), 2))
    return parts, np.vstack([loose, (low + high + scratch * (high - low)) / 2])


@family(24)
def street(rng: Generator) -> Groups:
    """A row of thin poles, between boxes and a long wall."""
    shapes: list[tuple] = [([0, 12, 0], [rng.uniform(15, 40), 0, 4], count(rng, 500, 2000))]
    for place in np.cumsum(rng.uniform(3, 10, count(rng, 2, 6))):
        shapes.append(([place, rng.uniform(5, 9), 0], [0.2, 0.2, 4], count(rng, 50, 160)))
    for place in np.cumsum(rng.uniform(6, 10, count(rng, 1, 4))):
        shapes.append(([place - 6, 0, 0], [4, 2, 1.5], count(rng, 150, 600)))
    return [rng.normal(at + box_faces(rng, n) * size, 0.02) for at, size, n in shapes], None


@family(16)
def surfaces(rng: Generator) -> Groups:
    """Boxes, poles and walls, as a scanner sees them."""
    parts, scale = [], between(rng, 0.5, 3)
    for kind in rng.choice(3, count(rng, 3, 10), p=[0.45, 0.4, 0.15]):
        size = ([4, 2, 1.5], [0.2, 0.2, 4], [20, 0.1, 4])[kind] * rng.uniform(0.7, 1.4, 3)
        n = int(scale * (350, 90, 1300)[kind] * between(rng, 0.6, 1.6))
        parts.append(rng.normal((box_faces(rng, n) - 0.5) * size, 0.02))
    return apart(rng, parts, 2), None


@family(80)
def windows(rng: Generator) -> Groups:
    """Overlapping windows of periodic signals, each of which goes round a loop in many columns."""
    width, each, noise = count(rng, 8, 48), count(rng, 120, 900), between(rng, 0.04, 0.2)
    periods = rng.uniform(4, 7) * np.cumprod(rng.uniform(1.4, 2.2, count(rng, 2, 4)))
    parts: list[np.ndarray] = []
    for period in periods * width / 32:
        phases = 2 * np.pi * np.arange(each + width) / max(period, 2.3 + len(parts))
        signal = np.sin(phases) + rng.choice([0, rng.uniform(0, 0.5)]) * np.cos(2 * phases)
        parts.append(sliding_window_view(rng.normal(signal, noise), width))
    return parts, None


@family(40)
def haloes(rng: Generator) -> Groups:
    """A tight core, inside a hollow shell that its rows fill only thinly."""
    d, n = count(rng, 3, 5) if rng.random() < 0.4 else 3, count(rng, 200, 1500)
    radii = rng.normal(1, between(rng, 0.02, 0.12), (n, 1))
    core = rng.normal(0, between(rng, 0.03, 0.15), (count(rng, n / 3, 2 * n), d))
    return [core, radii * normalize(rng.normal(size=(n, d)))], None
