"""A fitted mixture with a quick tree, which shows whether it has enough clusters."""

import dataclasses

import numpy as np
from jaxtyping import Int

from jmcm.density.candidate import Candidate
from jmcm.hierarchy.losses import LossTable
from jmcm.hierarchy.tree import MergeTree
from jmcm.pipeline.mapping import MixtureMap, tally_summary, tree_of
from jmcm.pipeline.settings import FitContext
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
