"""Merging a graph under a rule, to learn from the links that it meets."""

import dataclasses

import numpy as np
import pandas as pd

from benchmarks.calibration.families import FAMILIES
from benchmarks.calibration.graphs import Graph, graph_of
from benchmarks.calibration.tasks import Task
from jmcm.hierarchy.forest import Forest
from jmcm.hierarchy.judge import Inputs, Judge
from jmcm.hierarchy.merge import recorded
from jmcm.hierarchy.order import by_separation
from jmcm.hierarchy.rule import IN_DOUBT, Rule
from jmcm.hierarchy.tree import MergeTree
from jmcm.summary.summary import FINEST_SHARE

FACTS = ["truth", "rows", "made", "one_group"]
"""The columns of the lessons that are no inputs of the rule."""

_LABELLED = 0.3  # of a side's rows, for its class to be known
# How many times as much each of these counts, in the loss.
_OF_A_KIND = {"part": 2.0, "real": 4.0}
_OF_A_MERGE, _OF_A_RARE_GROUP = 10.0, 5.0
_OF_ONE_GROUP = 12.0  # for the output that doubts whether there are groups


class _Witness(Judge):
    """Notes the inputs and the truth of each link that it judges."""

    def __init__(self, forest: Forest, graph: Graph, rule: Rule) -> None:
        super().__init__(forest, graph.shapes, rule)
        self.classes, self.real = graph.classes.toarray(), graph.task.kind != "family"
        self.totals = self.classes[:, 1:].sum(axis=0) + 1e-9
        self.seen: list[np.ndarray] = []
        self.n_seen, self.last_seen = 0, np.zeros(len(forest.level), int)

    def _truth(self, sides: np.ndarray) -> np.ndarray:
        """Return 1 if two sides hold different classes, and 0 if the same or if one is noise."""
        classes = self.classes[sides]
        mixes = classes[..., 1:]
        known = mixes.sum(axis=2) > _LABELLED * classes.sum(axis=2)
        if not self.real:
            # Strays from many groups are none, and a group that has taken in noise is still one.
            known &= mixes.max(axis=2) > 2 * _LABELLED * mixes.sum(axis=2)
            known |= (mixes / self.totals).max(axis=2) > _LABELLED
        lengths = np.linalg.norm(mixes, axis=2).prod(axis=0) + 1e-9
        unlike = np.clip(1.5 - 2 * np.sum(mixes[0] * mixes[1], axis=1) / lengths, 0, 1)
        return np.where(known.all(axis=0), unlike, np.nan if self.real else 0)

    def inputs(self, links: np.ndarray, overlap: np.ndarray) -> Inputs:
        inputs, sides = super().inputs(links, overlap), self.forest.sides[links].T
        rows = self.forest.observations(sides).min(axis=0)
        self.names = [*inputs, "truth", "rows"]
        self.seen.append(
            np.array(np.broadcast_arrays(*inputs.values(), self._truth(sides), rows)).T
        )
        self.last_seen[links] = self.n_seen + np.arange(len(links))
        self.n_seen += len(links)
        return inputs

    def absorb(self, child: int, parent: int, level: float) -> None:
        super().absorb(child, parent, level)
        self.classes[parent] += self.classes[child]


@dataclasses.dataclass(frozen=True)
class Merged:
    """A graph's tree, and all the links that were judged on the way."""

    graph: Graph
    tree: MergeTree
    seen: pd.DataFrame  # the inputs, the truth, and the rows on the smaller side
    merges: np.ndarray  # the row of that for each split

    @classmethod
    def of(cls, task: Task, rule: Rule) -> "Merged":
        graph = graph_of(task)
        forest = Forest(graph.peaks, graph.adjacency, graph.heights, graph.table, graph.sampling)
        witness = _Witness(forest, graph, rule)
        order = by_separation(forest, graph.min_size, witness)
        tree = recorded(forest, witness, order, np.zeros(len(graph.heights)), graph.min_size)
        seen = pd.DataFrame(np.vstack(witness.seen), columns=witness.names)
        return cls(graph, tree, seen, witness.last_seen[tree.saddle])


def lessons_of(task: Task, rule: Rule) -> pd.DataFrame:
    """Return a task's merges, and twice as many other links: their inputs, and then their facts."""
    merged = Merged.of(task, rule)
    made = merged.merges[: merged.tree.n_occupied - 1]
    others = np.setdiff1d(np.flatnonzero(merged.seen["rows"] > 2), made)
    others = np.random.default_rng(task.seed).permutation(others)[: 2 * len(made) + 4]
    links = merged.seen.iloc[np.append(made, others)].dropna().astype(np.float32)
    return links.assign(made=links.index.isin(made), one_group=merged.graph.n_classes == 1)


def are_real(lessons: pd.DataFrame) -> np.ndarray:
    return np.asarray(lessons.index.get_level_values("kind") != "family")


def weights_of(lessons: pd.DataFrame) -> np.ndarray:
    """Return each link's weight in the loss of each output. Merges and large sides weigh more.

    The powers keep a task of many links, or a family of many tasks, from drowning the rest.
    """
    shares = np.exp(lessons["small_share"].astype(float))
    weights = shares**0.4 * np.minimum(lessons["rows"] / 10, 1)
    weights *= np.where(lessons["made"], _OF_A_MERGE, 1)
    # To lose a rare group is worse than to give a small cluster too many.
    rare = (shares < FINEST_SHARE) & (lessons["rows"] > 25)
    weights *= 1 + (_OF_A_RARE_GROUP - 1) * lessons["truth"] * rare
    weights /= (weights.groupby(level=Task._fields).transform("sum") + 1e-9) ** 0.8
    of_a_family = {name: (60 / n_tasks) ** 0.4 for name, (_, n_tasks) in FAMILIES.items()}
    kinds, names = map(lessons.index.get_level_values, ("kind", "name"))
    weights *= np.where(are_real(lessons), kinds.map(_OF_A_KIND), names.map(of_a_family))
    of_outputs = np.column_stack([weights, weights])
    of_outputs[lessons["one_group"], IN_DOUBT] *= _OF_ONE_GROUP
    return of_outputs
