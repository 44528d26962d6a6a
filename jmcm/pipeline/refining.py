"""More clusters than a tree has: a finer mixture, which keeps that tree's splits at its top."""

import dataclasses

import numpy as np
from scipy.sparse import coo_array

from jmcm.density.candidate import Candidate
from jmcm.density.shared.path import SharedPath
from jmcm.mixtures.finer import MOST_REFINED, ever_finer
from jmcm.mixtures.fitter import Fitter
from jmcm.pipeline.exploration import Exploration
from jmcm.pipeline.mapping import map_mixture, tree_of
from jmcm.pipeline.settings import FitContext
from jmcm.pipeline.starts import Start
from jmcm.progress import Report
from jmcm.summary.summary import Summary

_MOSTLY_LARGE = 0.75  # of k; with more, small modes make up the rest and disturb the tree least
_AMPLE_MODES = 3  # times k; with that many, a finer mixture would only add small ones


def _under(coarse: Start, fine: Start, summary: Summary, context: FitContext) -> Start:
    """Make each mode of ``fine`` merge within the clusters of ``coarse`` that hold most of it."""
    tree = tree_of(coarse.found, coarse.table, summary, context.settings)
    if (count := tree.n_large) == 1:
        return fine
    places = fine.modes.astype(int), tree.cut(count)[coarse.modes]
    homes = coo_array((summary.weights, places), (len(fine.tree.order), count)).toarray().argmax(1)
    cuts = np.array([tree.cut(k)[tree.order[homes]] for k in range(2, count + 1)])
    return dataclasses.replace(fine, found=dataclasses.replace(fine.found, kept=cuts))


def refined(
    coarse: Start, search: Exploration, summary: Summary, context: FitContext, report: Report
) -> tuple[Start, dict[Candidate, int]]:
    """Return the coarsest mixture that has k clusters, and the modes in each that was tried."""
    k, tried = context.settings.n_clusters or 1, [coarse]

    def wanting(start: Start) -> bool:
        large, occupied = start.tree.n_large, start.tree.n_occupied
        few = occupied < k or (large <= _MOSTLY_LARGE * k and occupied < _AMPLE_MODES * k)
        return few and start.fit.n_components <= MOST_REFINED

    if context.settings.bandwidth == "auto" and wanting(coarse):
        if isinstance(search.path, SharedPath):
            finer = search.path.finer(search.best)
        else:
            fitter = Fitter(
                summary, search.frame.periods, context.engine, not context.settings.decorrelate
            )
            finer = ever_finer(fitter, coarse.fit, context.rng)
        for fit in finer:
            found = map_mixture(fit.mixture, fit.shared, summary, context, report=report)
            tried.append(Start.of(fit, found, summary, context))
            if not wanting(tried[-1]):
                break
    best = max(tried, key=lambda start: (min(start.tree.n_occupied, k), min(start.tree.n_large, k)))
    n_modes = {start.fit: len(start.tree.order) for start in tried}
    return best if best is coarse else _under(coarse, best, summary, context), n_modes
