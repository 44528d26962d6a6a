"""Choosing the number of components: double it while AICc falls."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from jmcm._types import Points
from jmcm.density.candidate import N_REFITS, Candidate
from jmcm.density.local.fit import LocalFitter
from jmcm.density.neighbourhoods import MOST_DENSE
from jmcm.progress import Report
from jmcm.summary.seeding import Seeding

_COUNTS = (4, 6, 8, 16, 32, 64, 128, 256, 512, 1024)
MOST_FINER = _COUNTS[-1]
_SURELY_TRIED = 64
_ROWS_PER_COMPONENT = 2.5
_WORTH_DOUBLING = 0.04  # nats for each row and axis
# Halving a thin curve's components gains log 2 for ever, so with few rows it must gain a nat.
_FEW_ROWS_EACH = 20
# Of the penalty: curves need finer tiling than a good estimate of their density does.
_REMITTED_IN_THE_PLANE = 0.36


def _seeds(seeding: Seeding, count: int, tied: bool) -> Points:
    """Equal components cannot stretch over a group that got no seed, so they start from more."""
    seeds = seeding.points[seeding.first(2 * count if tied else count)]
    if len(seeds) <= count:
        return seeds
    members = fcluster(ward(seeds), count, "maxclust")
    return np.array([seeds[members == group].mean(axis=0) for group in np.unique(members)])


class LocalPath:
    """The mixtures of one summary, from few components to many."""

    def __init__(self, fitter: LocalFitter, may_tie: bool, rng: np.random.Generator) -> None:
        self.fitter, self.may_tie, self.summary = fitter, may_tie, fitter.summary
        self.rng, self.seeding = rng, Seeding(self.summary.points, self.summary.weights, rng)
        self.tried: list[Candidate] = []
        self.cut_short = False  # whether the most components were still not enough
        self.counts: dict[Candidate, int] = {}  # of seeds, some of which may have died

    def best(self, report: Report) -> Candidate:
        """Return the mixture of the highest penalised likelihood.

        That is flat until components are about as small as the groups, so the search goes at
        least to √(2n) of them. A mixture of more than ``MOST_DENSE`` is left to growth.
        """
        n, d = self.summary.points.shape
        most = max(min(int(self.summary.counts.sum() / _ROWS_PER_COMPONENT), n, MOST_DENSE), 1)
        counts = sorted({min(count, most) for count in _COUNTS})
        first = int(np.searchsorted(counts, min(_SURELY_TRIED // 4, most)))
        for count in counts[first:]:
            report(count / (2 * most), f"{count} components")
            before = max(map(self._merit, self.tried), default=-math.inf)
            thin = count > _SURELY_TRIED and n < _FEW_ROWS_EACH * count
            gained = self._merit(self._fit(count)) > before + max(_WORTH_DOUBLING * d, thin)
            if not gained and count >= max(math.sqrt(2 * n), _SURELY_TRIED):
                break
            self.cut_short = count == MOST_DENSE
        for position in reversed(range(first)):
            if self.counts[self._leader()] <= counts[position + 1]:
                self._fit(counts[position])
        if self.may_tie and not self.cut_short and self._might_gain_by_tying(self._leader()):
            self._fit(self.counts[self._leader()], tied=True)
        return self._leader()

    def _merit(self, fit: Candidate) -> float:
        if fit.aicc == math.inf:
            return -math.inf
        d, merit = self.summary.n_features, -fit.aicc / (2 * self.summary.n_observations)
        return merit + _REMITTED_IN_THE_PLANE * fit.penalty * (d == 2)

    def _leader(self) -> Candidate:
        return max(self.tried, key=lambda fit: (self._merit(fit), -self.counts[fit]))

    def _might_gain_by_tying(self, fit: Candidate) -> bool:
        """Pooling covariances C_j into C loses ½ Σ ω_j log(|C| / |C_j|) before any refit."""
        covariances, weights = (
            fit.mixture.scaled().as_local().covariances,
            np.exp(fit.mixture.log_weights),
        )
        pooled = np.linalg.slogdet(np.average(covariances, axis=0, weights=weights))[1]
        return 0.5 * (pooled - weights @ np.linalg.slogdet(covariances)[1]) < fit.penalty

    def finer(self, best: Candidate) -> Iterator[Candidate]:
        """Yield ever finer mixtures, for a caller who needs more modes."""
        known = {count: fit for fit, count in self.counts.items() if not fit.shared}
        for count in sorted({min(count, len(self.summary.points)) for count in _COUNTS}):
            if count > self.counts[best] or (count == self.counts[best] and best.shared):
                yield known.get(count) or self._fit(count)
        if 1 < len(self.summary.points) <= MOST_FINER:
            self.tried.append(self.fitter.on_every_point())
            yield self.tried[-1]

    def refits(self, fit: Candidate) -> list[Candidate]:
        """Return mixtures of the same size and kind from other seeds."""
        summary, count = self.summary, self.counts[fit]
        seedings = [Seeding(summary.points, summary.weights, self.rng) for _ in range(N_REFITS)]
        starts = [_seeds(seeding, count, fit.shared) for seeding in seedings]
        refits = self.fitter.fit_each(starts, fit.shared)
        # A start that missed a group ends far below the others, and says nothing of the cuts.
        best = max(other.log_likelihood for other in (fit, *refits))
        least = best - 2 * _WORTH_DOUBLING * summary.n_features
        return [other for other in refits if other.log_likelihood >= least]

    def _fit(self, count: int, tied: bool = False) -> Candidate:
        fit = self.fitter.fit(_seeds(self.seeding, count, tied), tied)
        self.tried.append(fit)
        self.counts[fit] = count
        return fit
