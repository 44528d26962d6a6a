"""Choosing the density: the least AICc, or a finer one if k asks."""

import numpy as np

from jmcm._types import record
from jmcm.coordinates.frame import Frame
from jmcm.core.tiles import FEW_POINTS
from jmcm.density.candidate import Candidate, Path
from jmcm.density.local import LocalMixture
from jmcm.mixtures.finer import MOST_REFINED
from jmcm.pipeline.exploration import (
    Exploration,
    Grow,
    Grown,
    search_mixtures,
    warn_unless_converged,
)
from jmcm.pipeline.mapping import MixtureMap, least_weight, map_mixture, rehearse_landscape
from jmcm.pipeline.refining import refined
from jmcm.pipeline.settings import FitContext
from jmcm.pipeline.starts import Start
from jmcm.progress import Report, progress_bar, reporter
from jmcm.summary.summary import FINEST_SHARE, Summary


@record
class Choice:
    """The chosen density, in a frame that the search may have turned."""

    frame: Frame
    summary: Summary
    found: MixtureMap
    path: Path


def _plainly_has(k: int, found: MixtureMap, grown: Grown, context: FitContext) -> bool:
    """Return whether the components' weights show k large modes, so that no pass need count."""
    weights = np.exp(found.mixture.log_weights) * grown.summary.weights.sum()
    sizes = np.bincount(found.component_modes, weights)
    return bool(np.sum(sizes > 2 * least_weight(sizes, grown.summary, context.settings)) >= k)


def _mapped(
    search: Exploration, grown: Grown, context: FitContext, report: Report
) -> tuple[Candidate, MixtureMap, dict[Candidate, int]]:
    """Return the mixture to keep, its map, and the modes in each that was mapped."""
    fit, k = grown.fit, context.settings.n_clusters
    found = map_mixture(fit.mixture, fit.shared, grown.summary, context, grown.fitter, report)
    # The summary cannot confirm a mixture that has outgrown it.
    outgrown = search.cut_short or fit.n_components * FINEST_SHARE > 2
    enough = k is None or (grown.fitter is not None and _plainly_has(k, found, grown, context))
    if enough or (outgrown and fit.n_components > MOST_REFINED):
        return fit, found, {fit: len(found.graph.modes)}
    coarse = Start.of(fit, found, grown.summary, context)
    final, n_modes = refined(coarse, search, grown.summary, context, report)
    return final.fit, final.found, n_modes


def choose_density(
    frame: Frame,
    working_length: float,
    summary: Summary,
    context: FitContext,
    grow: Grow,
    may_turn: bool = True,
    start: LocalMixture | None = None,
) -> Choice:
    """Choose a mixture, from any earlier ``start``, grow it, and find its modes and saddles."""
    with (
        context.timing("density"),
        progress_bar("compiling and fitting", 100, context.settings.progress) as bar,
    ):
        slots_are_known = len(summary.points) <= FEW_POINTS or context.engine.memory is not None
        if slots_are_known and not context.settings.papers_mixture:
            rehearse_landscape(frame, context)
        report = reporter(bar, 0, 0.25)
        search = search_mixtures(frame, working_length, summary, context, report, may_turn, start)
        grown = grow(search, reporter(bar, 0.25, 0.65))
        chosen, found, n_modes = _mapped(search, grown, context, reporter(bar, 0.65, 1))
    warn_unless_converged(chosen)
    fits = dict.fromkeys([*search.tried, grown.fit, *n_modes])
    tried = sorted(fits, key=lambda fit: -fit.mixture.bandwidth)
    path = Path.of(tried, n_modes, chosen, search.summary, working_length)
    # Hosts do the same sums, but unlike devices may round them differently.
    return context.hosts.agree(Choice(search.frame, grown.summary, found, path))
