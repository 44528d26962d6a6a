"""The first mixture: the best of starts of a few sizes. Only growth adds to it."""

import numpy as np

from jmcm.core.starts import ROWS_PER_COMPONENT, SIZES, WORTH_DOUBLING, most_components
from jmcm.density.candidate import Candidate
from jmcm.mixtures.fitter import Fitter
from jmcm.progress import Report
from jmcm.summary.seeding import new_key
from jmcm.summary.summary import FINEST_SHARE

_ALWAYS_TRIED = 16  # and every larger size
# Doubling a thin curve's components gains log 2 for ever, so with few rows it must gain a nat.
_FEW_ROWS_EACH = 40


class Sizes:
    """The starts that were fitted to one summary."""

    def __init__(self, fitter: Fitter, may_tie: bool, rng: np.random.Generator) -> None:
        self.fitter, self.may_tie, self.summary = fitter, may_tie, fitter.summary
        self.key = new_key(rng)  # All sizes share their first seeds, so that chance favours none.
        self.counts: dict[Candidate, int] = {}  # of seeds, some of which may have died
        self.cut_short = False  # whether the most components that a summary can judge were too few

    @property
    def tried(self) -> list[Candidate]:
        return list(self.counts)

    def best(self, report: Report) -> Candidate:
        """Return the mixture of the highest penalised likelihood."""
        n, room = len(self.summary.points), int(self.summary.counts.sum() / ROWS_PER_COMPONENT)
        most = max(min(room, n, most_components(n)), 1)
        sizes = sorted({min(size, most) for size in SIZES})
        first = int(np.searchsorted(sizes, min(_ALWAYS_TRIED, most)))
        report(0.1, f"{sizes[first]} to {most} components")
        self._fit(sizes[first:])
        report(0.6, f"{self._leader().n_components} components")
        while most < min(room, n) and not self.cut_short and self._wants_more():
            self._fit([most := min(2 * most, room, n)])
            self.cut_short = most * FINEST_SHARE >= 1 and self._wants_more()
        for position in reversed(range(first)):
            if self.counts[self._leader()] <= sizes[position + 1]:
                self._fit([sizes[position]])
        report(0.8, f"{self._leader().n_components} components")
        if self.may_tie and not self.cut_short and self._might_gain_by_tying(self._leader()):
            # Tied components are so much cheaper that twice as many may pay.
            count = self.counts[self._leader()]
            self._fit(sorted({count, min(2 * count, room, n, round(1 / FINEST_SHARE))}), tied=True)
        return self._leader()

    def _wants_more(self) -> bool:
        """Return whether the last and largest start is far better than all the others."""
        (n, d), (*others, last) = self.summary.points.shape, self.tried
        gain = last.merit - max(other.merit for other in others)
        return gain > max(WORTH_DOUBLING * d, n < _FEW_ROWS_EACH * last.n_components)

    def _leader(self) -> Candidate:
        return max(self.counts, key=lambda fit: (fit.merit, -self.counts[fit]))

    def _might_gain_by_tying(self, fit: Candidate) -> bool:
        """Pooling covariances C_j into C loses ½ Σ ω_j log(|C| / |C_j|) before any refit."""
        covariances = fit.mixture.scaled().as_local().covariances
        weights = np.exp(fit.mixture.log_weights)
        pooled = np.linalg.slogdet(np.average(covariances, axis=0, weights=weights))[1]
        return 0.5 * (pooled - weights @ np.linalg.slogdet(covariances)[1]) < fit.penalty

    def _fit(self, counts: list[int], tied: bool = False) -> None:
        fits = self.fitter.fit(counts, np.tile(self.key, (len(counts), 1)), tied)
        self.counts |= zip(fits, counts, strict=True)
