"""Growth with no trials, where the whole mixture is too coarse: every component is halved."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from jmcm.density.candidate import Candidate
from jmcm.density.local import LocalMixture
from jmcm.density.placed import PlacedMixture
from jmcm.mixtures.fitter import Fitter
from jmcm.mixtures.growth.starts import half_gaps

MOST_HALVED = 1024
_WIDTHS_APART = 4


def halvings(
    fitter: Fitter, fit: Candidate, most: int, rng: np.random.Generator
) -> Iterator[Candidate]:
    """Yield mixtures of about twice the size each time. Climbed points are blurred ever less."""
    summary, mixture = fitter.summary, fit.mixture.scaled().as_local()
    for _ in range(most.bit_length()):
        if (count := len(mixture.centres)) >= most:
            break
        if summary.climbed:
            summary = dataclasses.replace(summary, rounding_variance=summary.rounding_variance / 4)
            fitter = Fitter(summary, None, fitter.engine, not fitter.options.off_diagonal)
        halved, whole = np.split(np.argsort(-mixture.log_weights), [most - count])
        centres, gaps = np.asarray(mixture.centres), half_gaps(mixture.take(halved), rng)
        finer = fitter.fit_from(
            np.vstack([centres[whole], centres[halved] + gaps, centres[halved] - gaps])
        )
        yield finer
        if finer.n_components <= count or 2 * count >= most:
            break
        mixture = finer.mixture.scaled().as_local()


def ever_finer(fitter: Fitter, fit: Candidate, rng: np.random.Generator) -> Iterator[Candidate]:
    """Yield mixtures up to the finest that there is, for a caller who needs more modes."""
    n = len(fitter.summary.points)
    yield from halvings(fitter, fit, n if fitter.summary.climbed else min(n, MOST_HALVED), rng)
    if 1 < n <= MOST_HALVED:
        yield _on_every_point(fitter)


def _on_every_point(fitter: Fitter) -> Candidate:
    """Return the finest mixture. A single row has no width, so its neighbours give it one."""
    points, shares = fitter.summary.points, fitter.summary.weights / fitter.summary.weights.sum()
    width = np.median(KDTree(points).query(points, k=2)[0][:, 1]) / _WIDTHS_APART
    whiteners = np.tile(np.eye(points.shape[1]) / width, (len(points), 1, 1))
    mixture = LocalMixture(points, np.log(shares), whiteners, fitter.periods)
    per_row = float(shares @ PlacedMixture.of(mixture, fitter.engine).log_densities(points))
    return Candidate(mixture, per_row, math.inf, math.inf, True, True)
