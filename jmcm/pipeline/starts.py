"""Fitting from several starts: to keep the most typical tree, and to see which cuts hold."""

import dataclasses

import numpy as np
from jaxtyping import Int

from jmcm.density.candidate import Candidate
from jmcm.hierarchy.stability import Refit, most_typical
from jmcm.hierarchy.tree import MergeTree
from jmcm.pipeline.exploration import Exploration
from jmcm.pipeline.mapping import MixtureMap, map_mixture, merge_summary
from jmcm.pipeline.settings import FitContext
from jmcm.progress import Report
from jmcm.summary.dip import dip_z
from jmcm.summary.summary import Summary


@dataclasses.dataclass(frozen=True)
class Start:
    """A mixture, with its tree on a summary."""

    fit: Candidate
    found: MixtureMap
    tree: MergeTree
    modes: Int[np.ndarray, " n"]  # of the summary's points

    @classmethod
    def of(
        cls, fit: Candidate, found: MixtureMap, summary: Summary, context: FitContext
    ) -> "Start":
        tree, _, located = merge_summary(found, summary, context)
        return cls(fit, found, tree, located.modes)


def first_dip(tree: MergeTree, modes: np.ndarray, summary: Summary) -> float:
    """Return the depth of the first split's valley among the summary's points, of these modes."""
    return dip_z(summary, tree.cut(2)[modes] > 0) if tree.n_large > 1 else 0.0


def other_starts(
    first: Start, search: Exploration, context: FitContext, report: Report
) -> list[Start]:
    fits, starts = search.path.refits(search.best), []
    for done, fit in enumerate(fits):
        report(done / len(fits), "other starts")
        found = map_mixture(fit.mixture, fit.shared, search.summary, context)
        # Separation depends on the count of observations, so all the trees must count alike.
        found = dataclasses.replace(found, observation_weight=first.found.observation_weight)
        starts.append(Start.of(fit, found, search.summary, context))
    return starts


def _weights(start: Start, summary: Summary) -> np.ndarray:
    return summary.weights * start.found.foreground[start.modes]


def typical_first(starts: list[Start], summary: Summary) -> list[Start]:
    trees, modes = [start.tree for start in starts], [start.modes for start in starts]
    best = most_typical(trees, modes, _weights(starts[0], summary))
    return starts[best:] + starts[:best]


def as_refits(kept: Start, others: list[Start], summary: Summary) -> list[Refit]:
    weights = _weights(kept, summary)
    return [Refit.of(other.tree, kept.modes, other.modes, weights) for other in others]
