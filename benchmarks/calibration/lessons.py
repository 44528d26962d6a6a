"""Merging a graph under a rule, to learn from the links that it meets or to score its cuts."""

import dataclasses

import numpy as np
from scipy.sparse import csr_array

from benchmarks.calibration.graphs import Graph
from jmcm.hierarchy.choice import choose_k
from jmcm.hierarchy.forest import Forest
from jmcm.hierarchy.judge import Judge
from jmcm.hierarchy.merge import recorded
from jmcm.hierarchy.order import by_separation
from jmcm.hierarchy.rule import Rule
from jmcm.hierarchy.tree import MergeTree

_LABELLED = 0.3
_MOST_LESSONS = 400  # from one task


class _Witness(Judge):
    """Notes the inputs and the truth of each link that it judges."""

    def __init__(self, forest: Forest, graph: Graph, rule: Rule) -> None:
        super().__init__(forest, graph.shapes, rule)
        self.classes, self.real = graph.classes.toarray(), graph.task.kind not in ("family", "case")
        self.totals = self.classes[:, 1:].sum(axis=0) + 1e-9
        self.seen: list[np.ndarray] = []
        self.n_seen, self.last_seen = 0, np.zeros(len(forest.level), int)

    def _truth(self, sides: np.ndarray) -> np.ndarray:
        """Return 1 if two sides hold different classes, and 0 if the same or if one is noise."""
        classes = self.classes[sides]
        mixes = classes[..., 1:]
        known = mixes.sum(axis=2) > _LABELLED * classes.sum(axis=2)
        if not self.real:  # A group is still one when it has taken in the background.
            known |= (mixes / self.totals).max(axis=2) > _LABELLED
        cosine = np.sum(mixes[0] * mixes[1], axis=1) / (
            np.linalg.norm(mixes, axis=2).prod(0) + 1e-9
        )
        return np.where(
            known.all(axis=0), np.clip(1.5 - 2 * cosine, 0, 1), np.nan if self.real else 0
        )

    def inputs(self, links: np.ndarray, overlap: np.ndarray) -> dict[str, np.ndarray]:
        inputs, sides = super().inputs(links, overlap), self.forest.sides[links].T
        self.names = tuple(inputs)
        share = self.forest.signal[sides].min(axis=0) / self.total
        rows = self.forest.observations(sides).min(axis=0)
        self.seen.append(
            np.array(np.broadcast_arrays(*inputs.values(), self._truth(sides), share, rows)).T
        )
        self.last_seen[links] = self.n_seen + np.arange(len(links))
        self.n_seen += len(links)
        return inputs

    def absorb(self, child: int, parent: int, level: float, overlap: float) -> None:
        super().absorb(child, parent, level, overlap)
        self.classes[parent] += self.classes[child]


@dataclasses.dataclass(frozen=True)
class Merged:
    """A graph's tree, and all the links that were judged on the way."""

    graph: Graph
    tree: MergeTree
    names: tuple[str, ...]
    seen: np.ndarray  # the inputs, and then the truth and the smaller side's share and rows
    merges: np.ndarray  # the row of that for each split

    @classmethod
    def of(cls, graph: Graph, rule: Rule) -> "Merged":
        forest = Forest(graph.peaks, graph.adjacency, graph.heights, graph.table, graph.sampling)
        witness = _Witness(forest, graph, rule)
        order = by_separation(forest, graph.min_size, witness)
        tree = recorded(forest, witness, order, np.zeros(len(graph.heights)), graph.min_size)
        return cls(
            graph, tree, witness.names, np.vstack(witness.seen), witness.last_seen[tree.saddle]
        )

    def lessons(self) -> np.ndarray:
        """Return inputs, truths, shares, rows and whether merged: of the merges, and of other links."""
        rng, chosen = (
            np.random.default_rng(self.graph.task.seed),
            self.merges[: self.tree.n_occupied - 1],
        )
        others = np.setdiff1d(np.flatnonzero(self.seen[:, -1] > 2), chosen)
        others = rng.permutation(others)[: 2 * len(chosen) + 4]
        rows = np.column_stack(
            [
                self.seen[np.append(chosen, others)],
                np.arange(len(chosen) + len(others)) < len(chosen),
            ]
        )
        rows = rows[np.isfinite(rows).all(axis=1)]
        return rows.astype(np.float32)

    def ari(self, k: int) -> float:
        """Return the adjusted Rand index of a cut, over the labelled rows."""
        clusters = self.tree.cut(min(k, self.tree.n_occupied))
        members = csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))))
        table = members @ self.graph.classes[:, 1:]
        both, ours, theirs, every = (
            np.sum(n * (n - 1))
            for n in (table.data, table.sum(axis=1), table.sum(axis=0), table.sum())
        )
        chance = ours * theirs / every
        most = (ours + theirs) / 2
        return 1.0 if most == chance else float((both - chance) / (most - chance))

    def scores(self) -> dict[str, object]:
        k = int(np.count_nonzero(self.graph.classes[:, 1:].sum(axis=0)))
        chosen = int(choose_k(self.tree, self.graph.shapes.refits[:0]).n_clusters[0])
        large = slice(self.tree.n_large - 1)
        return self.graph.task._asdict() | {
            "k": k,
            "chosen": chosen,
            "at k": self.ari(k),
            "no k": self.ari(chosen),
            "stated": self.tree.probability[large],
            "truth": self.seen[self.merges[large], -3],
        }
