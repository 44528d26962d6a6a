"""Labelled tasks, each made from its name and a seed alone."""

import dataclasses
import zlib
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks import cases, data
from benchmarks.calibration.families import FAMILIES
from benchmarks.calibration.families.drawing import between, count

# The seeds of each real set's parts. A long one may have any number of rows.
_PARTS, _LONG_PARTS, _NARROW_PARTS = range(18), range(6, 8), range(8, 18)
SEEDS = range(3)  # of the fits of a whole set


class Task(NamedTuple):
    kind: str  # family, part, real, suite or case
    name: str
    seed: int


@dataclasses.dataclass(frozen=True)
class Problem:
    """Label 0 is unknown in real data. In generated data it is noise, which is no group."""

    rows: np.ndarray
    labels: np.ndarray
    weights: np.ndarray | None = None
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)


def lessons() -> list[Task]:
    """Return the tasks that the rule learns from."""
    drawn = [Task("family", name, i) for name, (_, n) in FAMILIES.items() for i in range(n)]
    parts = [Task("part", name, i) for name in data.real_names() for i in _PARTS]
    # A short part of the million events would be one of cyto_multicenter.
    million = [Task("part", "cyto_multicenter_all", i) for i in _LONG_PARTS]
    wholes = [Task("real", name, i) for name in data.real_names() for i in SEEDS]
    return drawn + parts + million + wholes


def source(name: str) -> str:
    """Return what sets have in common if one would give away another's answer."""
    twins = {"cell_lines_harmony": "cell_zheng_sorted", "embed_usps_umap": "embed_mnist_pca"}
    return twins.get(name, name.removesuffix("_raw").removesuffix("_all"))


def _as_recorded(rng: np.random.Generator, rows: np.ndarray, labels: np.ndarray) -> Problem:
    """Give some tasks survey weights, repeated rows, or the paper's mixture."""
    draw, (n, d) = rng.random(), rows.shape
    if draw < 0.06 and n < 8000:
        return Problem(rows, labels, np.exp(rng.normal(3, rng.uniform(0.5, 1.3), size=(n,))))
    if draw < 0.12 and n < 8000:
        copies = rng.geometric(rng.uniform(0.25, 0.7), n)
        return Problem(rows.repeat(copies, axis=0), labels.repeat(copies))
    if draw < 0.25 and n < 1000 and d == 2:
        return Problem(rows, labels, settings={"bandwidth": "aicc"})
    return Problem(rows, labels)


def _part(rng: np.random.Generator, rows: np.ndarray, labels: np.ndarray, long: bool) -> Problem:
    """Take some of a real set's classes, in other proportions, and unless ``long``, fewer rows."""
    classes = rng.permutation(np.unique(labels[labels > 0]))
    chosen = classes[: max(2, round(len(classes) * min(between(rng, 0.25, 1.5), 1)))]
    shares = np.zeros(labels.max() + 1)
    shares[chosen] = np.exp(-rng.uniform(0, 1.5) * rng.random(len(chosen)))
    shares[0] = rng.random() * (len(chosen) == len(classes))
    kept = rng.permutation(np.flatnonzero(rng.random(len(labels)) * shares.max() < shares[labels]))
    kept = kept if long else kept[: count(rng, 600, 14_000)]
    return Problem(rows[kept], labels[kept])


def _narrowed(rng: np.random.Generator, part: Problem) -> Problem:
    """Leave out up to half of the columns, as another study of the same things might have."""
    n, d = part.rows.shape
    columns = np.sort(rng.permutation(d)[: max(round(d * rng.uniform(0.5, 1)), 3)])
    kept = slice(min(n, count(rng, 1000, 8000)))
    return Problem(part.rows[kept, columns], part.labels[kept])


def problem(task: Task) -> Problem:
    rng = np.random.default_rng([zlib.crc32(task.name.encode()), task.seed])
    if task.kind == "family":
        groups, loose = FAMILIES[task.name][0](rng)
        if sparse.issparse(groups[0]):  # Only a family of one group draws such rows.
            return Problem(groups[0], np.ones(groups[0].shape[0], int))
        parts = [groups[0][:0] if loose is None else loose, *groups]
        labels = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        return _as_recorded(rng, np.vstack(parts), labels)
    if task.kind == "case":
        return Problem(*cases.CASES[task.name](task.seed))
    if task.kind == "suite":
        return Problem(*data.labelled_set(task.name))
    whole = data.real_set(task.name)
    if task.kind == "real":
        return Problem(*whole)
    part = _part(rng, *whole, task.seed in _LONG_PARTS)
    return _narrowed(rng, part) if task.seed in _NARROW_PARTS else part
