"""What families are drawn with: sizes, centres, clouds and curves."""

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from sklearn.preprocessing import normalize

from benchmarks.calibration.families.registry import Groups


def between(rng: Generator, low: float, high: float) -> float:
    """Draw evenly on a log scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def count(rng: Generator, low: float, high: float) -> int:
    return int(between(rng, low, high + 1))


def group_sizes(rng: Generator, k: int, total: int, fewest: int = 15) -> np.ndarray:
    return np.maximum(total * rng.dirichlet(np.full(k, between(rng, 1, 50))), fewest).astype(int)


def rotation(rng: Generator, d: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(d, d)))[0]


def scattered(rng: Generator, k: int, d: int, gap: float) -> np.ndarray:
    """Scatter centres as closely as leaves ``gap`` between any two."""
    centres, side = np.zeros((1, d)), gap * k ** (1 / d) / np.sqrt(d) * between(rng, 0.5, 1.5)
    for _ in range(200 * k):
        if len(centres) == k:
            break
        new = rng.uniform(-side, side, d)
        if np.linalg.norm(centres - new, axis=1).min() > gap:
            centres = np.vstack([centres, new])
        else:
            side *= 1.01
    return centres


def packed(rng: Generator, k: int, d: int) -> np.ndarray:
    """Put each centre beside an earlier one, and at least 1 from all."""
    centres = np.zeros((1, d))
    for _ in range(k - 1):
        tries = rng.choice(centres, 200) + normalize(rng.normal(size=(200, d))) * rng.uniform(
            1, 1.3
        )
        free = KDTree(centres).query(tries)[0] >= 1
        centres = np.vstack([centres, tries[free][:1]])
    return centres


def cloud(rng: Generator, kind: int, n: int, d: int) -> np.ndarray:
    """Draw a normal, heavy-tailed, skewed, square or round group of about unit deviation."""
    z = rng.normal(size=(n, d))
    return (
        z,
        0.8 * z / np.sqrt(rng.gamma(2.5, 0.4, (n, 1))),
        (rng.gamma(3, size=(n, d)) - 3) / 1.7,
        rng.uniform(-1.7, 1.7, (n, d)),
        normalize(z) * rng.random((n, 1)) ** (1 / d) * np.sqrt(d + 2),
    )[kind]


def box_faces(rng: Generator, n: int) -> np.ndarray:
    """Draw from the faces of the unit cube."""
    rows = rng.random((n, 3))
    rows[np.arange(n), rng.integers(3, size=n)] = rng.integers(2, size=n)
    return rows


def curve(rng: Generator, n: int, d: int) -> np.ndarray:
    """Draw from a segment, an arc, a ring, a wave or a zigzag, about two long."""
    t, kind = rng.uniform(-1, 1, n), rng.integers(5)
    t = np.linspace(-1, 1, n) if rng.random() < 0.3 else t
    turn, waves = (rng.uniform(1, 2.6), np.pi)[int(kind == 2)], rng.uniform(2, 8)
    flat = (
        (t, 0 * t),
        (np.sin(turn * t), np.cos(turn * t)),
        (np.sin(turn * t), np.cos(turn * t)),
        (t, 0.3 * np.sin(waves * t)),
        (t, 0.25 * np.arcsin(np.sin(waves * t))),
    )[kind]
    return np.column_stack(flat) @ rotation(rng, d)[:2]


def apart(rng: Generator, shapes: list[np.ndarray], clearance: float) -> list[np.ndarray]:
    """Bring each shape in from afar, until it is about ``clearance`` from the others."""
    placed = shapes[:1]
    for shape in shapes[1:]:
        tree, way = KDTree(np.vstack(placed)), normalize(rng.normal(size=(1, shape.shape[1])))
        shift = way * 2 * (np.abs(tree.data).max() + np.abs(shape).max() + clearance)
        wanted = clearance * between(rng, 1, 3)
        for _ in range(12):
            shift -= way * max(tree.query(shape + shift)[0].min() - wanted, 0)
        placed.append(shape + shift)
    return placed


def spacing(shapes: list[np.ndarray]) -> float:
    """Return a distance within which nearly every row of a shape has several others."""
    return max(np.quantile(KDTree(s).query(s, [5])[0], 0.9) for s in shapes)


def by_label(rows: np.ndarray, labels: np.ndarray) -> Groups:
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1), None
