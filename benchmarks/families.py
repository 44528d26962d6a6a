"""Generated groups of unequal width and shape, which one covariance cannot serve."""

from collections.abc import Callable

import numpy as np

from benchmarks import data, peers, scores

RIVALS = ("ToMATo", "Genie", "HDBSCAN", "k-means", "GMM")

_Generator = np.random.Generator
_Groups = tuple[list[np.ndarray], np.ndarray | None]
"""The rows of each group, and any rows that belong to none."""


def _arc(rng: _Generator, radii: np.ndarray, angles: np.ndarray, width: float) -> np.ndarray:
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
    return rng.normal(points, width)


def _walls(rng: _Generator, corner: list[float], size: list[float], count: int) -> np.ndarray:
    """The four upright faces of a box."""
    points = rng.uniform(size=(count, 3))
    points[np.arange(count), rng.integers(2, size=count)] = rng.integers(2, size=count)
    return rng.normal(corner + points * size, 0.02)


def curve_beside_blobs(rng: _Generator) -> _Groups:
    x = rng.uniform(-8, 8, 400)
    curve = rng.normal(np.column_stack([x, np.sin(x / 2)]), 0.05)
    return [curve, rng.normal([-5, 7], 1.3, (400, 2)), rng.normal([5, -7], 1.3, (400, 2))], None


def sparse_round_dense(rng: _Generator) -> _Groups:
    shell = _arc(rng, np.full(300, 8), rng.uniform(0, 2 * np.pi, 300), 1)
    return [rng.normal(0, 0.3, (600, 2)), shell], None


def dotted_rings(rng: _Generator) -> _Groups:
    angles = [np.linspace(0, 2 * np.pi, count, endpoint=False) for count in (80, 120, 160)]
    return [_arc(rng, np.full(len(a), 2 + 2 * i), a, 0.03) for i, a in enumerate(angles)], None


def spirals(rng: _Generator) -> _Groups:
    turns = np.sqrt(np.linspace(2, 90, 300))
    return [_arc(rng, turns, turns + shift, 0.08) for shift in (0, np.pi)], None


def chained_blobs(rng: _Generator) -> _Groups:
    chain = np.column_stack([np.linspace(2.5, 9.5, 40), rng.normal(0, 0.1, 40)])
    return [rng.normal(centre, 1, (400, 2)) for centre in ([0, 0], [12, 0])], chain


def unequal_widths(rng: _Generator) -> _Groups:
    tight = [rng.normal(centre, 0.002, (250, 2)) for centre in ([0, 0], [0, 0.03])]
    return [*tight, rng.normal([-20, 15], 2, (250, 2))], None


def surfaces(rng: _Generator) -> _Groups:
    """The walls of three sheds, as a scanner sees them, and two masts."""

    sheds = [_walls(rng, [9 * i, 0, 0], [4, 2, 2], 500 - 100 * i) for i in range(3)]
    return [*sheds, *(_walls(rng, [5 + 9 * i, 8, 0], [0.2, 0.2, 5], 120) for i in range(2))], None


def poles_beside_a_wall(rng: _Generator) -> _Groups:
    """A scanned street, in which a long, thin wall holds half of the rows."""

    vans = [_walls(rng, [9 * i, 0, 0], [4, 2, 1.5], 500 - 100 * i) for i in range(3)]
    poles = [_walls(rng, [3 + 8 * i, 6, 0], [0.2, 0.2, 4], 90) for i in range(3)]
    wall = rng.normal(rng.uniform([0, 11, 0], [24, 11, 4], (1500, 3)), 0.02)
    return [*vans, *poles, wall], None


def specks_beside_a_ring(rng: _Generator) -> _Groups:
    ring = _arc(rng, np.full(3000, 10), rng.uniform(0, 2 * np.pi, 3000), 0.4)
    return [ring, *(rng.normal(c, 0.3, (30, 2)) for c in ([0, 0], [17, 0], [0, 17]))], None


def spots_in_background(rng: _Generator) -> _Groups:
    centres = rng.uniform(-4, 4, (6, 2)) + 30 * np.indices((3, 2)).reshape(2, -1).T + [15, 30]
    return [rng.normal(c, 0.7, (60, 2)) for c in centres], rng.uniform(0, 90, (2500, 2))


def grid(rng: _Generator) -> _Groups:
    return [rng.normal(c, 1, (30, 2)) for c in 9 * np.indices((10, 10)).reshape(2, -1).T], None


FAMILIES: dict[str, Callable[[_Generator], _Groups]] = {
    family.__name__: family
    for family in (
        *(curve_beside_blobs, sparse_round_dense, dotted_rings, spirals, chained_blobs),
        *(unequal_widths, surfaces, poles_beside_a_wall, specks_beside_a_ring),
        *(spots_in_background, grid),
    )
}


def draw(name: str, seed: int = 0) -> data.Labelled:
    groups, loose = FAMILIES[name](np.random.default_rng(seed))
    parts = [groups[0][:0] if loose is None else loose, *groups]
    return np.vstack(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))


def run_peer(_peer: str, clusterer: peers.Clusterer, name: str) -> scores.Score:
    X, y = draw(name)
    return scores.run_peer(clusterer, X, y, data.n_classes(y))


def main() -> None:
    sets = {name: lambda name=name: draw(name) for name in FAMILIES}
    scores.compare(sets, RIVALS, run_peer, scores.options(__doc__))


if __name__ == "__main__":
    main()
