"""The mode graphs that the default fit makes of the tasks, with the classes in each mode."""

import dataclasses
import multiprocessing
import os
import pickle
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.sparse import coo_array, csr_array
from tqdm import tqdm

import jmcm
from benchmarks.calibration.tasks import Task, problem
from jmcm.hierarchy.forest import Sampling
from jmcm.hierarchy.judge import Shapes
from jmcm.hierarchy.losses import LossTable
from jmcm.hierarchy.merge import merge_modes
from jmcm.pipeline import mapping

CACHE = Path(__file__).parents[2] / ".cache" / "calibration"


@dataclasses.dataclass(frozen=True)
class Graph:
    """The arguments of a fit's last merge, and what the merge was not told."""

    task: Task
    peaks: np.ndarray
    adjacency: np.ndarray
    heights: np.ndarray
    table: LossTable
    sampling: Sampling
    min_size: float
    shapes: Shapes
    classes: csr_array  # modes × labels, in rows

    @property
    def n_classes(self) -> int:
        return int(np.count_nonzero(self.classes[:, 1:].sum(axis=0)))


def _fitted(task: Task) -> Graph:
    given, judged = problem(task), []

    def unjudged(*arguments: Any) -> jmcm.MergeTree:
        """So calibration needs no earlier rule."""
        tree = merge_modes(*arguments[:7])
        if arguments[7] is not None:
            judged.append(((*arguments[:6], arguments[7]), tree.order))
        return dataclasses.replace(tree, probability=np.zeros(len(tree.parent)))

    with (
        mock.patch.object(mapping, "merge_modes", unjudged),
        warnings.catch_warnings(action="ignore"),
    ):
        model = jmcm.MCM(random_state=task.seed, progress=False, **given.settings)
        model.fit(given.rows, sample_weight=given.weights)
    arguments, order = judged[-1]
    places = order[model._state.row_modes], given.labels
    shape = len(order), given.labels.max() + 1
    classes = coo_array((np.ones(len(given.labels)), places), shape).tocsr()
    return Graph(task, *arguments, classes)  # type: ignore[call-arg]


def _path(task: Task) -> Path:
    return CACHE / ("-".join(map(str, task)) + ".pickle")


def _save(task: Task) -> None:
    _path(task).write_bytes(pickle.dumps(_fitted(task)))


def graph_of(task: Task) -> Graph:
    return pickle.loads(_path(task).read_bytes())


def workers() -> ProcessPoolExecutor:
    """Return a process for each core, since small fits cannot keep several busy."""
    os.environ.update(NPROC="1", PJRT_NPROC="1", OPENBLAS_NUM_THREADS="1")
    os.environ.update(
        JAX_COMPILATION_CACHE_DIR=str(CACHE / "jax"),
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
    )
    return ProcessPoolExecutor(min(os.cpu_count() or 1, 8), multiprocessing.get_context("spawn"))


def fit_missing(tasks: Sequence[Task], pool: Executor) -> None:
    CACHE.mkdir(parents=True, exist_ok=True)
    missing = sorted((task for task in tasks if not _path(task).exists()), key=lambda t: t.seed)
    list(tqdm(pool.map(_save, missing), "fitting", len(missing), disable=None))


def forget_fits() -> None:
    for path in CACHE.glob("*.pickle"):
        path.unlink()
