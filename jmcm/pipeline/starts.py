"""Fitting from several starts: to keep the most typical tree, and to see which clusters recur."""

import dataclasses

import numpy as np
from jaxtyping import Int

from jmcm.density.candidate import Candidate
from jmcm.hierarchy.choice import choose_k
from jmcm.hierarchy.losses import LossTable
from jmcm.hierarchy.stability import most_typical, refits_of
from jmcm.hierarchy.tree import MergeTree
from jmcm.mixtures.sizes import Sizes
from jmcm.pipeline.exploration import Exploration
from jmcm.pipeline.mapping import MixtureMap, map_mixture, tally_summary, tree_of
from jmcm.pipeline.settings import FitContext, Settings
from jmcm.progress import Report
from jmcm.summary.summary import Summary


@dataclasses.dataclass(frozen=True)
class Start:
    """A mixture, with the tree that separation alone gives on a summary."""

    fit: Candidate
    found: MixtureMap
    table: LossTable
    tree: MergeTree
    modes: Int[np.ndarray, " n"]  # of the summary's points

    @classmethod
    def of(
        cls, fit: Candidate, found: MixtureMap, summary: Summary, context: FitContext
    ) -> "Start":
        table, located = tally_summary(found, summary, context)
        with context.timing("merging"):
            tree = tree_of(found, table, summary, context.settings, judged=False)
        return cls(fit, found, table, tree, located.modes)


def other_starts(
    first: Start, search: Exploration, context: FitContext, report: Report
) -> list[Start]:
    assert isinstance(search.path, Sizes)
    fits, starts = search.path.refits(search.best), []
    for done, fit in enumerate(fits):
        report(done / len(fits), "other starts")
        found = map_mixture(fit.mixture, fit.shared, search.summary, context)
        # Separation depends on the count of observations, so all the trees must count alike.
        weight = first.found.sampling.observation_weight
        alike = dataclasses.replace(found.sampling, observation_weight=weight)
        found = dataclasses.replace(found, sampling=alike)
        starts.append(Start.of(fit, found, search.summary, context))
    return starts


def _weights(start: Start, summary: Summary) -> np.ndarray:
    return summary.weights * start.found.sampling.foreground[start.modes]


def _chosen_k(start: Start, summary: Summary, settings: Settings) -> int:
    tree = tree_of(start.found, start.table, summary, settings)
    return int(choose_k(tree, start.found.refits).n_clusters[0])


def typical_first(starts: list[Start], summary: Summary, settings: Settings) -> list[Start]:
    """Two starts that would choose one k outvote a third, except in the paper's order."""
    trees, modes = [start.tree for start in starts], [start.modes for start in starts]
    voting = len(starts) > 2 and settings.merge_order != "loss"
    ks = [_chosen_k(start, summary, settings) for start in starts] if voting else None
    best = most_typical(trees, modes, _weights(starts[0], summary), ks)
    return starts[best:] + starts[:best]


def with_refits(starts: list[Start], summary: Summary) -> Start:
    """Return the first start, with its modes counted in the trees of the others."""
    (first, *_), trees = starts, [start.tree for start in starts]
    refits = refits_of(trees, [start.modes for start in starts], _weights(first, summary))
    return dataclasses.replace(first, found=dataclasses.replace(first.found, refits=refits))
