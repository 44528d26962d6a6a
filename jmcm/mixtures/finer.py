"""Starts of ever more components, for a caller who asks for more clusters than there are modes."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from jmcm.density.candidate import Candidate
from jmcm.density.local import LocalMixture
from jmcm.density.placed import PlacedMixture
from jmcm.mixtures.fitter import Fitter
from jmcm.summary.seeding import new_key

MOST_REFINED = 1024
_WIDTHS_APART = 4


def ever_finer(fitter: Fitter, fit: Candidate, rng: np.random.Generator) -> Iterator[Candidate]:
    """Yield starts of twice the size each time, whose first seeds are the last one's centres."""
    summary, count, n = fitter.summary, fit.n_components, len(fitter.summary.points)
    most = n if summary.climbed else min(n, MOST_REFINED)
    while count < most:
        if summary.climbed:  # Their blur would hide any finer mode.
            summary = dataclasses.replace(summary, rounding_variance=summary.rounding_variance / 4)
            fitter = Fitter(summary, None, fitter.engine, not fitter.options.off_diagonal)
        count = min(2 * count, most)
        (fit,) = fitter.fit([count], new_key(rng, 1), given=np.asarray(fit.mixture.centres))
        yield fit
    if 1 < n <= MOST_REFINED:
        yield _on_every_point(fitter)


def _on_every_point(fitter: Fitter) -> Candidate:
    """Return the finest mixture. A single row has no width, so its neighbours give it one."""
    points, shares = fitter.summary.points, fitter.summary.weights / fitter.summary.weights.sum()
    width = np.median(KDTree(points).query(points, k=2)[0][:, 1]) / _WIDTHS_APART
    whiteners = np.tile(np.eye(points.shape[1]) / width, (len(points), 1, 1))
    mixture = LocalMixture(points, np.log(shares), whiteners, fitter.periods)
    per_row = float(shares @ PlacedMixture.of(mixture, fitter.engine).log_densities(points))
    return Candidate(mixture, per_row, math.inf, math.inf, True, True)
