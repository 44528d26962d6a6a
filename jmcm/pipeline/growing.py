"""Growing the summary's mixture on all the rows."""

import dataclasses
import warnings

from jmcm.coordinates.projection import Projector
from jmcm.density.local import LocalMixture
from jmcm.density.placed import PlacedMixture
from jmcm.exceptions import ClusteringWarning
from jmcm.mixtures.growth.evidence import Evidence, examine_rows, thinned
from jmcm.mixtures.growth.rounds import Examine, Grower
from jmcm.pipeline.exploration import Exploration, Grow, Grown
from jmcm.pipeline.settings import FitContext
from jmcm.progress import Report
from jmcm.rows.sample import Sample
from jmcm.summary.summary import FINEST_SHARE, Summary


def examiner(projector: Projector, sample: Sample, like: Summary, context: FitContext) -> Examine:
    """Return a pass over the rows of every host, which all of them must make together."""

    def examine(mixture: LocalMixture, size: int) -> Evidence:
        with context.timing("examining"):
            placed = PlacedMixture.of(mixture, context.engine)
            return examine_rows(
                projector, placed, size, like, sample.heavy, context.rng, context.hosts
            )

    return examine


def grow_mixture(
    start: LocalMixture, examine: Examine, first: Summary, context: FitContext, report: Report
) -> Grown:
    """Grow a mixture. Its AICc is scaled to the ``first`` summary, like those of the others."""
    settings, engine, rng = context.settings, context.engine, context.rng
    with context.timing("growth"):
        growth = Grower(examine, not settings.decorrelate, engine, context.hosts, rng).grow(
            start, report
        )
        fit, evidence = growth.fit, growth.fitter.summary
        size = int(settings.summary_size * max(fit.n_components * FINEST_SHARE, 1))
        summary = thinned(evidence, growth.owners, fit.mixture.scaled().as_local(), size, rng)
    if growth.limit:
        warnings.warn(
            f"The density was still growing at the limit of {growth.limit}, so some groups may "
            "share a cluster. Cluster each large cluster again by itself, or use fewer dimensions.",
            ClusteringWarning,
            stacklevel=2,
        )
    aicc = fit.aicc * first.n_observations / evidence.n_observations
    return Grown(dataclasses.replace(fit, aicc=aicc), summary, growth.fitter)


def grown_if_needed(
    search: Exploration, examine: Examine | None, context: FitContext, report: Report
) -> Grown:
    """Grow the best mixture of a summary. ``examine`` is None if the summary holds every row."""
    summary = search.summary
    if context.settings.papers_mixture or not context.hosts.agree(
        examine is not None or search.cut_short
    ):
        return Grown(search.best, summary)
    start = search.best.mixture.scaled().as_local()
    examine = examine or (lambda *_: Evidence(summary, True))
    return grow_mixture(start, examine, summary, context, report)


def without_rows(context: FitContext) -> Grow:
    """Return the growth of a mixture whose summary is all the evidence that there is."""
    return lambda search, report: grown_if_needed(search, None, context, report)
