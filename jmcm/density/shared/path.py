"""The walk down through bandwidths, each fit starting from the one before."""

import math
from collections.abc import Iterator

import numpy as np

from jmcm.density.candidate import Candidate, least_aicc
from jmcm.density.shared.fit import MOST_COMPONENTS, Fit, SharedFitter
from jmcm.progress import Report

_MOST_STEPS = 120
_MOST_ON_PATH = 1000  # so that the next step stays under MOST_COMPONENTS
_OVERSMOOTHED = 0.5
_STEPS_PAST_BEST = 3


def _tolerance(fitter: SharedFitter) -> float:
    return max(3e-4, 0.5 / max(fitter.summary.n_observations, 50))


def walk(fitter: SharedFitter, pace: int = 1, finest: float = 0.0) -> Iterator[Fit]:
    """Yield fits from a bandwidth wider than the data, down to the finest that makes sense."""
    mixture, summary = fitter.single_component(), fitter.summary
    # In more dimensions the count of components grows faster, so the steps are shorter.
    ratio = math.exp(-0.25 * pace / math.sqrt(len(mixture.scales)))
    bandwidth = 1.3 * mixture.bandwidth
    for _ in range(_MOST_STEPS):
        fit = fitter.fit(mixture, max(bandwidth, finest), _tolerance(fitter))
        yield fit
        mixture = fit.mixture
        unresolved = np.mean(summary.hidden_variance / mixture.scales**2) > 1
        if bandwidth <= finest or fit.n_components > _MOST_ON_PATH or (unresolved and not finest):
            return
        # Tight groups far apart leave a long stretch of bandwidths at which nothing changes.
        bandwidth *= min(ratio, fit.shrinkage / _OVERSMOOTHED)


def fit_at(fitter: SharedFitter, bandwidth: float) -> Fit:
    """Fit at one bandwidth. Reaching it in steps finds a better optimum than a cold start."""
    *_, fit = walk(fitter, pace=2, finest=bandwidth)
    if fit.mixture.bandwidth > 1.01 * bandwidth or fit.n_components > MOST_COMPONENTS:
        raise ValueError(
            f"This bandwidth needs more than the limit of {MOST_COMPONENTS} components. "
            'Use a larger one, or bandwidth="auto".'
        )
    return fit


class SharedPath:
    """The paper's mixtures of one summary: at one ``bandwidth``, or from wide to fine."""

    def __init__(self, fitter: SharedFitter, bandwidth: float | None) -> None:
        self.summary = fitter.summary
        self.pending = walk(fitter) if bandwidth is None else iter([fit_at(fitter, bandwidth)])
        self.tried: list[Candidate] = []

    def best(self, report: Report) -> Candidate:
        """Return the mixture of least AICc, once that has risen for a few steps."""
        for fit in self.pending:
            self.tried.append(fit)
            report(fit.n_components / MOST_COMPONENTS, f"{fit.n_components} components")
            if len(self.tried) - self.tried.index(least_aicc(self.tried)) > _STEPS_PAST_BEST:
                break
        return least_aicc(self.tried)

    def finer(self, best: Candidate) -> Iterator[Candidate]:
        """Yield ever finer mixtures, for a caller who needs more modes."""
        yield from self.tried[self.tried.index(best) + 1 :]
        for fit in self.pending:
            self.tried.append(fit)
            yield fit
