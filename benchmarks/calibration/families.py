"""Random families of tasks with a known answer. To teach the rule a new kind, add one here.

A family draws everything from its generator: sizes, dimensions and gaps as well as rows. It
returns the rows of each group, and any that belong to none.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize

from benchmarks import data

Groups = tuple[list[np.ndarray], np.ndarray | None]
Family = Callable[[Generator], Groups]

FAMILIES: dict[str, tuple[Family, int]] = {}
"""Each family, and how many tasks it gives."""


def family(n_tasks: int) -> Callable[[Family], Family]:
    def register(draw: Family) -> Family:
        FAMILIES[draw.__name__] = draw, n_tasks
        return draw

    return register


def between(rng: Generator, low: float, high: float) -> float:
    """Draw evenly on a log scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def count(rng: Generator, low: float, high: float) -> int:
    return int(between(rng, low, high + 1))


def _sizes(rng: Generator, k: int, total: int, fewest: int = 15) -> np.ndarray:
    return np.maximum(total * rng.dirichlet(np.full(k, between(rng, 1, 50))), fewest).astype(int)


def _turn(rng: Generator, d: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(d, d)))[0]


def _centres(rng: Generator, k: int, d: int, gap: float) -> np.ndarray:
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


def _packed(rng: Generator, k: int, d: int) -> np.ndarray:
    """Put each centre beside an earlier one, and at least 1 from all."""
    centres = np.zeros((1, d))
    for _ in range(k - 1):
        tries = rng.choice(centres, 200) + normalize(rng.normal(size=(200, d))) * rng.uniform(
            1, 1.3
        )
        free = KDTree(centres).query(tries)[0] >= 1
        centres = np.vstack([centres, tries[free][:1]])
    return centres


def _cloud(rng: Generator, kind: int, n: int, d: int) -> np.ndarray:
    """Draw a normal, heavy-tailed, skewed, square or round group of about unit deviation."""
    z = rng.normal(size=(n, d))
    return (
        z,
        0.8 * z / np.sqrt(rng.gamma(2.5, 0.4, (n, 1))),
        (rng.gamma(3, size=(n, d)) - 3) / 1.7,
        rng.uniform(-1.7, 1.7, (n, d)),
        normalize(z) * rng.random((n, 1)) ** (1 / d) * np.sqrt(d + 2),
    )[kind]


def _box(rng: Generator, n: int) -> np.ndarray:
    """Draw from the faces of the unit cube."""
    rows = rng.random((n, 3))
    rows[np.arange(n), rng.integers(3, size=n)] = rng.integers(2, size=n)
    return rows


def _curve(rng: Generator, n: int, d: int) -> np.ndarray:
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
    return np.column_stack(flat) @ _turn(rng, d)[:2]


def _apart(rng: Generator, shapes: list[np.ndarray], clearance: float) -> list[np.ndarray]:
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


def _spacing(shapes: list[np.ndarray]) -> float:
    """Return a distance within which nearly every row of a shape has several others."""
    return max(np.quantile(KDTree(s).query(s, [5])[0], 0.9) for s in shapes)


def _split(rows: np.ndarray, labels: np.ndarray) -> Groups:
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1), None


@family(50)
def blobs(rng: Generator) -> Groups:
    k, d, kind = count(rng, 2, 30), count(rng, 1, 24), rng.choice([0, 0, 0, 1, 2, 3, 4])
    centres, uneven = _centres(rng, k, d, between(rng, 4.5, 14)), rng.uniform(0, 0.9)
    return [
        c
        + _cloud(rng, kind, n, d)
        * np.exp(-uneven * rng.random(d) - uneven * rng.random())
        @ _turn(rng, d)
        for c, n in zip(centres, _sizes(rng, k, count(rng, 100, 6000)), strict=False)
    ], None


@family(110)
def touching(rng: Generator) -> Groups:
    k, d = count(rng, 2, 40), rng.choice([1, 2, 2, 2, 2, 3, 4, 6, 10])
    centres, uneven = _packed(rng, k, d) * rng.uniform(2.9, 4.8), rng.uniform(0, 0.5)
    return [
        c + rng.normal(size=(n, d)) * np.exp(-uneven * rng.random(d)) @ _turn(rng, d)
        for c, n in zip(centres, _sizes(rng, k, k * count(rng, 40, 6000 / k), 30), strict=False)
    ], None


@family(70)
def shallow_valleys(rng: Generator) -> Groups:
    """So many rows that a slight dip between a few groups is sure."""
    k, d, each = count(rng, 2, 4), count(rng, 1, 4), count(rng, 700, 3000)
    centres = _packed(rng, k, d) * rng.uniform(2.6, 3.6)
    return [rng.normal(c, 1, (count(rng, each, 1.5 * each), d)) for c in centres], None


@family(110)
def small_table(rng: Generator) -> Groups:
    k, d = count(rng, 2, 7), count(rng, 1, 6)
    centres, kind = _packed(rng, k, d) * rng.uniform(2.8, 6), rng.choice([0, 0, 0, 2, 3])
    widths = np.exp(-0.4 * rng.random((k, d)) - 0.5 * rng.random((k, 1)))
    return [
        c + _cloud(rng, kind, n, d) * width @ _turn(rng, d)
        for c, width, n in zip(centres, widths, _sizes(rng, k, count(rng, 60, 450)), strict=False)
    ], None


@family(60)
def handfuls(rng: Generator) -> Groups:
    """A small sample, with a few rows together far out."""
    d, n = count(rng, 1, 4), count(rng, 50, 300)
    body = rng.normal(rng.choice([0, rng.uniform(0, 2.5 / np.sqrt(d))], (n, 1)), 1, (n, d))
    far = [rng.normal(0, 0.4, (count(rng, 3, 10), d)) for _ in range(count(rng, 1, 2))]
    return _apart(rng, [body, *far], 2.5), None


@family(70)
def species(rng: Generator) -> Groups:
    """Measurements that rise together with size, in which the two sexes differ."""
    k, d, sexes = count(rng, 2, 4), count(rng, 3, 8), rng.uniform(0, 2.5)
    centres = _packed(rng, k, d) * rng.uniform(3.2, 5.5)
    centres[-1] *= between(rng, 1, 2.5)
    return [
        rng.normal(c + rng.normal(sexes * rng.choice([-0.5, 0.5], (n, 1)), 0.6) / np.sqrt(d))
        for c, n in zip(centres, _sizes(rng, k, count(rng, 130, 700), 40), strict=False)
    ], None


@family(160)
def segments(rng: Generator) -> Groups:
    """A few hundred rows: a dense core, and thinner groups round it."""
    k, n = count(rng, 3, 6), count(rng, 16, 45)
    places = rng.uniform(3, 5) * np.exp(2j * np.pi * (np.arange(k) + rng.random()) / k)
    outer = [
        [z.real, z.imag]
        + _cloud(rng, rng.choice([0, 2, 3]), count(rng, n, 2 * n), 2) * rng.uniform(0.6, 1.2, 2)
        for z in places
    ]
    return [0.6 * _cloud(rng, rng.choice([0, 3]), 3 * n, 2), *outer], None


@family(80)
def bridged(rng: Generator) -> Groups:
    """Groups that a thin trail of stray rows joins."""
    k, d, each = count(rng, 2, 4), count(rng, 2, 3), count(rng, 150, 900)
    centres, along = (
        _packed(rng, k, d) * rng.uniform(6, 14),
        rng.random((count(rng, each / 30, each / 4), 1)),
    )
    ends = rng.integers(1, k, len(along))
    trail = rng.normal(
        along * centres[ends] + (1 - along) * centres[ends - 1], between(rng, 0.05, 0.3)
    )
    return [c + _cloud(rng, rng.choice([0, 0, 4]), each, d) for c in centres], trail


@family(70)
def sparse_beside_dense(rng: Generator) -> Groups:
    """A wide, thinly filled curve or region, and tight groups."""
    n, d = count(rng, 150, 900), 2
    wide = (
        rng.normal(_curve(rng, n, d), between(rng, 0.04, 0.2))
        if rng.random() < 0.7
        else _cloud(rng, 3, n, d)
    )
    tight = [
        rng.normal(0, between(rng, 0.02, 0.15), (count(rng, 100, 1200), d))
        for _ in range(count(rng, 1, 3))
    ]
    if KDTree(wide).query(tight[0])[0].min() > 1.5 * _spacing([wide]):  # it fits inside
        return [wide, tight[0]], None
    return _apart(rng, [wide, *tight], 1.5 * _spacing([wide])), None


@family(100)
def shapes(rng: Generator) -> Groups:
    k, d, parts = count(rng, 2, 9), rng.choice([2, 2, 2, 3]), []
    for n in _sizes(rng, k, count(rng, 250, 8000), 40):
        if rng.random() < 0.6:
            width = between(rng, 0.01, 0.12)
            parts.append(rng.normal(_curve(rng, n, d), width) * between(rng, 0.7, 1.5))
        else:
            widths = between(rng, 0.1, 0.4) * np.exp(rng.uniform(-0.7, 0.7, d))
            parts.append(_cloud(rng, rng.choice([0, 3, 3, 4]), n, d) * widths @ _turn(rng, d))
    placed = np.vstack(parts := _apart(rng, parts, 1.3 * _spacing(parts)))
    n_loose = int(len(placed) * rng.uniform(0.02, 0.12)) * (rng.random() < 0.25)
    return parts, rng.uniform(placed.min(axis=0), placed.max(axis=0), (n_loose, d))


@family(100)
def tiles(rng: Generator) -> Groups:
    """Flat or sloping regions, with narrow lanes between them that few rows lie in."""
    k, d = count(rng, 2, 8), rng.choice([2, 2, 2, 3])
    n, centres = k * count(rng, 100, 3000 / k) * (d - 1), _centres(rng, k, d, 1)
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
    return _split(rows[kept & ~empty], nearest[kept & ~empty, 0])[0], rows[kept & empty]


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


@family(100)
def littered_shapes(rng: Generator) -> Groups:
    """Thick, evenly filled shapes that nearly touch, under specks and a scratch."""
    parts = []
    for n in _sizes(rng, count(rng, 3, 8), count(rng, 3000, 8000), 200):
        spine = _curve(rng, n, 2) * rng.choice([0, 1, 1]) * rng.uniform(0.5, 1)
        parts.append(spine + _cloud(rng, rng.choice([3, 4]), n, 2) * rng.uniform(0.06, 0.16))
    placed = np.vstack(parts := _apart(rng, parts, rng.uniform(0.04, 0.09)))
    low, high, n = placed.min(axis=0), placed.max(axis=0), len(placed)
    scratch = rng.normal(_curve(rng, int(n * rng.uniform(0, 0.05)), 2), 0.005)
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
    return [rng.normal(at + _box(rng, n) * size, 0.02) for at, size, n in shapes], None


@family(16)
def surfaces(rng: Generator) -> Groups:
    """Boxes, poles and walls, as a scanner sees them."""
    parts, scale = [], between(rng, 0.5, 3)
    for kind in rng.choice(3, count(rng, 3, 10), p=[0.45, 0.4, 0.15]):
        size = ([4, 2, 1.5], [0.2, 0.2, 4], [20, 0.1, 4])[kind] * rng.uniform(0.7, 1.4, 3)
        n = int(scale * (350, 90, 1300)[kind] * between(rng, 0.6, 1.6))
        parts.append(rng.normal((_box(rng, n) - 0.5) * size, 0.02))
    return _apart(rng, parts, 2), None


@family(60)
def specks(rng: Generator) -> Groups:
    """A few small groups, well away from large ones."""
    d, n = count(rng, 2, 12) if rng.random() < 0.5 else 2, count(rng, 500, 3500)
    large = [
        rng.normal(25 * _curve(rng, n, d)) if rng.random() < 0.5 else _cloud(rng, 0, n, d)
        for _ in range(count(rng, 1, 2))
    ]
    small = [rng.normal(size=(count(rng, 10, 50), d)) for _ in range(count(rng, 1, 4))]
    return _apart(rng, large + small, between(rng, 2.5, 6)), None


@family(50)
def bunches(rng: Generator) -> Groups:
    """Plainly parted groups, in bunches that lie far apart and often in a row."""
    d, each, gap = count(rng, 1, 4), count(rng, 50, 400), rng.uniform(6, 11)
    line = np.eye(d) if rng.random() < 0.4 else np.eye(d)[:1]
    places = _centres(rng, count(rng, 2, 4), len(line), gap * between(rng, 4, 12))
    centres = [(place + _packed(rng, count(rng, 2, 3), len(line)) * gap) @ line for place in places]
    return [rng.normal(c, 1, (each, d)) for c in np.vstack(centres)], None


@family(30)
def hamlets(rng: Generator) -> Groups:
    """A bunch of small groups, far from a bunch of large and tighter ones."""
    d, width = count(rng, 2, 3), rng.uniform(1, 2.5)
    large, small = (_packed(rng, count(rng, 2, 5), d) * rng.uniform(6, 12) for _ in range(2))
    n, m, far = count(rng, 500, 2000), count(rng, 40, 150), between(rng, 50, 120)
    bunch = [rng.normal(c, 1, (m, d)) * width + far * np.eye(d)[0] for c in small]
    return [rng.normal(c, 1, (n, d)) for c in large] + bunch, None


@family(10)
def unequal_widths(rng: Generator) -> Groups:
    d, n, ratio = count(rng, 1, 5), count(rng, 60, 800), between(rng, 5, 1000)
    tight = [
        rng.normal(c, 1, (n, d)) for c in _centres(rng, count(rng, 2, 4), d, rng.uniform(7, 16))
    ]
    return [*tight, rng.normal(rng.uniform(7, 12) * ratio + 30, ratio, (n, d))], None


@family(30)
def spots(rng: Generator) -> Groups:
    """Tight groups in an even background."""
    k, d, each = count(rng, 2, 14), count(rng, 2, 4), count(rng, 40, 300)
    centres = _centres(rng, k, d, between(rng, 12, 40))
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
    group = centre + rng.normal(0, 0.5, d) + widths * _cloud(rng, int(rng.integers(2)), m, d)
    errors = rng.uniform(0, 0.06) * (rng.random(d) < 0.6)
    return [
        rng.normal(g, errors * rng.lognormal(0, 0.7, (len(g), 1))) for g in (field, group)
    ], None


@family(40)
def many_equal(rng: Generator) -> Groups:
    k, each, d = count(rng, 15, 120), count(rng, 8, 60), count(rng, 1, 64)
    if d < 14:
        gap = between(rng, 6, 60 if d == 1 else 14)
        return [rng.normal(c, 1, (each, d)) for c in _centres(rng, k, d, gap)], None
    noise = rng.uniform(0.4, 1) * min(d / 30, 1) ** 0.5
    return [normalize(rng.normal(c, noise, (each, d))) for c in rng.normal(size=(k, d))], None


@family(16)
def few_telling_columns(rng: Generator) -> Groups:
    k, d, telling = count(rng, 2, 7), count(rng, 5, 20), count(rng, 1, 3)
    centres = np.pad(_centres(rng, k, telling, rng.uniform(5.5, 9)), ((0, 0), (0, d - telling)))
    sizes = _sizes(rng, k, count(rng, 600, 10_000), 60)
    return [rng.normal(c, 1, (n, d)) for c, n in zip(centres, sizes, strict=False)], None


@family(27)
def drifting(rng: Generator) -> Groups:
    """Sources that a row of sensors sees, while all of them creep, and now and then slip."""
    k, sensors, waves, parts = count(rng, 3, 10), count(rng, 5, 10), count(rng, 2, 3), []
    creep, slip, when = rng.uniform(0.2, 0.8), rng.uniform(0, 0.5), rng.uniform(0.25, 0.75)
    noise = between(rng, 0.025, 0.07)
    for i, n in enumerate(_sizes(rng, k, count(rng, 2000, 8000), 100)):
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
    return _split(rows[~double], labels[~double])[0], rows[double]


@family(36)
def broad_classes(rng: Generator) -> Groups:
    """Each class is many lumps, as when subjects or batches each give several rows."""
    k, d, each, parts = count(rng, 2, 12), count(rng, 4, 40), count(rng, 8, 80), []
    tight, gap = between(rng, 0.15, 0.9), rng.uniform(4, 9)
    for centre in _centres(rng, k, d, gap):
        lumps = rng.normal(size=(count(rng, 6, max(min(40, 6000 / k / each), 7)), d))
        lumps = centre + lumps * np.arange(1, d + 1) ** -0.5 @ _turn(rng, d)
        rows = lumps[rng.integers(len(lumps), size=each * len(lumps))]
        parts.append(rng.normal(rows, tight * 0.5))
    return parts, None


@family(90)
def rooms(rng: Generator) -> Groups:
    """A few large classes that touch, each measured at several spots."""
    k, d, each, parts = count(rng, 3, 6), count(rng, 4, 10), count(rng, 120, 700), []
    for centre in _packed(rng, k, d) * rng.uniform(3.2, 5):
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
        for c in _centres(rng, k, 2, between(rng, 12, 80))
    ], None


@family(12)
def one_flat_colour(rng: Generator) -> Groups:
    """Groups beside one value that many rows share."""
    d, n = count(rng, 2, 4), count(rng, 150, 900)
    flat, *centres = _centres(rng, count(rng, 3, 6), d, between(rng, 9, 25))
    groups = [rng.normal(c, 1, (n, d)) for c in centres]
    return [*groups, np.tile(flat, (int(n * between(rng, 1, 10)), 1))], None


@family(15)
def topics(rng: Generator) -> Groups:
    """Unit vectors of many columns, with a decaying spectrum."""
    k, d, noise = count(rng, 2, 60), count(rng, 64, 256), rng.uniform(0.8, 1.7)
    spectrum = (np.arange(d) + between(rng, 1, 20)) ** -0.45
    return [
        normalize((0.6 + rng.normal(size=d) + noise * rng.normal(size=(n, d))) * spectrum)
        for n in _sizes(rng, k, count(rng, 500, 4000), 20)
    ], None


@family(28)
def documents(rng: Generator) -> Groups:
    """More topics than a climb has axes, so that some come close."""
    k, seed = count(rng, 18, 60), int(rng.integers(1 << 30))
    counts, labels = data.word_counts(count(rng, 2500, 8000), 20_000, k, seed)
    reduction = TruncatedSVD(100, n_iter=2, random_state=0)
    return _split(
        normalize(reduction.fit_transform(TfidfTransformer().fit_transform(counts))), labels
    )


@family(14)
def crowd(rng: Generator) -> Groups:
    people, fewest = count(rng, 20, 1000), count(rng, 4, 12)
    return _split(
        *data.faces(people, fewest, count(rng, fewest, 40), 96, int(rng.integers(1 << 30)))
    )


@family(8)
def rare_types(rng: Generator) -> Groups:
    rare = [count(rng, 30, 400) for _ in range(count(rng, 1, 4))]
    rows, labels = data.cell_types(count(rng, 20_000, 400_000), rare, 8, int(rng.integers(1 << 30)))
    return _split(np.abs(rows) if rng.random() < 0.5 else rows, labels)


@family(36)
def rare_among_stained(rng: Generator) -> Groups:
    """Small, tight types just clear of large ones, which are skewed and lumpy as in cytometry."""
    k, d, parts = count(rng, 3, 6), count(rng, 5, 10), []
    for n in _sizes(rng, k, count(rng, 30_000, 600_000)):
        stained = rng.random((n, d)) < rng.choice([0.002, 0.998, 0.4], d, p=[0.55, 0.35, 0.1])
        logs = np.where(stained, rng.uniform(3.5, 6, d), rng.uniform(-1, 1.5, d))
        counts = rng.lognormal(logs, np.where(stained, rng.uniform(0.3, 0.9, d), 1))
        parts.append(np.arcsinh(np.maximum(counts - rng.random((n, d)), 0) / 5))
    places = np.where(rng.random((200, d)) < 0.5, 0.5, rng.uniform(2, 6, (200, d)))
    room = KDTree(np.vstack(parts)).query(places, [10])[0][:, 0]
    places = places[np.argsort(np.abs(room - rng.uniform(1.2, 2.2)))[: count(rng, 4, 12)]]
    sizes = (count(rng, 40, 400) for _ in places)
    rare = [
        rng.normal(c, rng.uniform(0.25, 0.45), (n, d)) for c, n in zip(places, sizes, strict=True)
    ]
    return parts + [np.abs(rows) for rows in rare], None


@family(2)
def thousands(rng: Generator) -> Groups:
    k, d = count(rng, 200, 2500), rng.choice([4, 6])
    side = k ** (1 / d) * rng.uniform(8, 14)
    return _split(*data.blobs(k * count(rng, 50, 150), k, d, side, int(rng.integers(1 << 30))))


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
    return [_cloud(rng, kind, n, d) if kind < 5 else others[kind - 5].astype(float)], None


@family(60)
def one_small_sample(rng: Generator) -> Groups:
    """Chance leaves gaps among so few rows, above all in a tail."""
    n, d = count(rng, 25, 400), count(rng, 1, 3) if rng.random() < 0.75 else count(rng, 4, 60)
    if rng.random() < 0.4:
        return [rng.gamma(rng.uniform(1.5, 4), size=(n, d))], None
    return [_cloud(rng, int(rng.integers(5)), n, d)], None


@family(30)
def one_plateau(rng: Generator) -> Groups:
    n, d = count(rng, 2500, 25_000), rng.choice([1, 2, 2, 2, 3])
    return [_cloud(rng, rng.choice([3, 3, 4]), n, d)], None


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
    return [rng.normal(_curve(rng, n, d), between(rng, 0.01, 0.15))], None
