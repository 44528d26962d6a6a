"""Choosing the density: the least AICc, from its most typical start, or a finer one if k asks."""

import dataclasses
from collections.abc import Sequence

from jmcm._types import record
from jmcm.coordinates.frame import Frame
from jmcm.density.candidate import Candidate, Path
from jmcm.hierarchy.stability import Refit
from jmcm.hierarchy.structure import has_structure
from jmcm.mixtures.finer import MOST_REFINED
from jmcm.pipeline.exploration import (
    Exploration,
    Grow,
    Grown,
    search_mixtures,
    warn_unless_converged,
)
from jmcm.pipeline.mapping import MixtureMap, map_mixture, prepare_landscape
from jmcm.pipeline.refining import refined
from jmcm.pipeline.settings import FitContext
from jmcm.pipeline.starts import Start, as_refits, first_dip, other_starts, typical_first
from jmcm.progress import Report, progress_bar, reporter
from jmcm.summary.summary import FINEST_SHARE, Summary


@dataclasses.dataclass(frozen=True)
class Checks:
    """What the choice of k knows beside the tree."""

    dip: float = 0.0
    refits: Sequence[Refit] = ()


@record
class Choice:
    """The chosen density, in a frame that the search may have turned."""

    frame: Frame
    summary: Summary
    found: MixtureMap
    path: Path


def _checked(
    search: Exploration, grown: Grown, context: FitContext, report: Report
) -> tuple[Candidate, MixtureMap, Checks, dict[Candidate, int]]:
    """Return the mixture to keep, its map, its checks, and the modes in each that was mapped."""
    fit, k = grown.fit, context.settings.n_clusters
    found = map_mixture(fit.mixture, fit.shared, grown.summary, context, grown.evidence, report)
    # The summary cannot confirm a mixture that has outgrown it.
    outgrown = search.cut_short or fit.n_components * FINEST_SHARE > 2
    if outgrown and (k is None or fit.n_components > MOST_REFINED):
        return fit, found, Checks(), {fit: len(found.graph.modes)}
    summary = search.summary if k is None else grown.summary
    kept, others = Start.of(fit, found, summary, context), list[Start]()
    dip = first_dip(kept.tree, kept.modes, summary)
    # Growth is too dear to repeat, and the starts of climbed rows share the climb.
    rivalled = fit is search.best and not (summary.climbed or context.settings.papers_mixture)
    if (rivalled or k is None) and has_structure(kept.tree, dip):
        others = other_starts(kept, search, context, report)
        if rivalled:
            kept, *others = typical_first([kept, *others], summary)
            dip = first_dip(kept.tree, kept.modes, summary)
    final, n_modes = refined(kept, search, summary, context, report)
    refits = as_refits(kept, others, summary) if final is kept else []
    return final.fit, final.found, Checks(dip, refits), n_modes


def choose_density(
    frame: Frame,
    working_length: float,
    summary: Summary,
    context: FitContext,
    grow: Grow,
    may_turn: bool = True,
) -> tuple[Choice, Checks]:
    """Choose a mixture, grow it, and find its modes and saddles."""
    with (
        context.timing("density"),
        progress_bar("compiling and fitting", 100, context.settings.progress) as bar,
    ):
        prepare_landscape(summary, frame, context)
        search = search_mixtures(
            frame, working_length, summary, context, reporter(bar, 0, 0.25), may_turn
        )
        grown = grow(search, reporter(bar, 0.25, 0.65))
        chosen, found, checks, n_modes = _checked(search, grown, context, reporter(bar, 0.65, 1))
    warn_unless_converged(chosen)
    fits = dict.fromkeys([*search.path.tried, grown.fit, *n_modes])
    tried = sorted(fits, key=lambda fit: -fit.mixture.bandwidth)
    path = Path.of(tried, n_modes, chosen, search.summary, working_length)
    # Hosts do the same sums, but unlike devices may round them differently.
    return context.hosts.agree(Choice(search.frame, grown.summary, found, path)), checks
