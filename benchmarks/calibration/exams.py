"""Scoring a rule on a task, from the graph that its fit left."""

import warnings
from unittest import mock

import numpy as np

import jmcm
from benchmarks import data
from benchmarks.calibration import tasks
from benchmarks.calibration.lessons import Merged
from benchmarks.calibration.tasks import Task
from jmcm.hierarchy import merge
from jmcm.hierarchy.choice import best_k
from jmcm.hierarchy.rule import Rule


def _ari(merged: Merged, k: int) -> float:
    counts = merged.graph.classes.tocoo()
    modes, labels = (each.repeat(counts.data.astype(int)) for each in counts.coords)
    return data.ari(labels, merged.tree.cut(min(k, merged.tree.n_occupied))[modes])


def _ari_when_told(task: Task, k: int, rule: Rule) -> float:
    given = tasks.problem(task)
    with (
        mock.patch.object(merge, "calibrated", lambda: rule),
        warnings.catch_warnings(action="ignore"),
    ):
        labels = jmcm.MCM(k, random_state=task.seed, progress=False).fit_predict(given.rows)
    return data.ari(given.labels, labels)


def examine(task: Task, rule: Rule, may_fit: bool = False) -> dict[str, object]:
    """Return the scores of a task's tree, and its splits' probabilities and truths.

    A fit that is told k refines a tree that is too small, so that takes a fit.
    """
    merged = Merged.of(task, rule)
    graph, tree, k = merged.graph, merged.tree, merged.graph.n_classes
    chosen = best_k(tree, graph.sampling.signal(graph.table))
    refined = may_fit and tree.n_large < k
    return task._asdict() | {
        "k": k,
        "chosen": chosen,
        "at k": _ari_when_told(task, k, rule) if refined else _ari(merged, k),
        "no k": _ari(merged, chosen),
        "stated": tree.probability[: tree.n_large - 1],
        "observed": np.asarray(merged.seen["truth"])[merged.merges[: tree.n_large - 1]],
    }
