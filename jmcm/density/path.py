"""The walk down through bandwidths, each fit starting from the one before."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jmcm.density.fit import MOST_COMPONENTS, Fit, Fitter

_MOST_STEPS = 120
_MOST_ON_PATH = 1000  # so that the next step stays under MOST_COMPONENTS
_OVERSMOOTHED = 0.5


def _tolerance(fitter: Fitter) -> float:
    return max(3e-4, 0.5 / max(fitter.summary.n_observations, 50))


def walk(fitter: Fitter, pace: int = 1, finest: float = 0.0) -> Iterator[Fit]:
    """Yield fits from a bandwidth wider than the data, down to the finest that makes sense."""
    mixture, summary = fitter.single_component(), fitter.summary
    # In more dimensions the count of components grows faster, so the steps are shorter.
    ratio = math.exp(-0.25 * pace / math.sqrt(len(mixture.scales)))
    bandwidth = 1.3 * math.exp(np.log(mixture.scales).mean())
    for _ in range(_MOST_STEPS):
        fit = fitter.fit(mixture, max(bandwidth, finest), _tolerance(fitter))
        yield fit
        mixture = fit.mixture
        unresolved = np.mean(summary.hidden_variance / mixture.scales**2) > 1
        if bandwidth <= finest or fit.n_components > _MOST_ON_PATH or (unresolved and not finest):
            return
        # Tight groups far apart leave a long stretch of bandwidths at which nothing changes.
        bandwidth *= min(ratio, fit.shrinkage / _OVERSMOOTHED)


def fit_at(fitter: Fitter, bandwidth: float) -> Fit:
    """Fit at one bandwidth. Reaching it in steps finds a better optimum than a cold start."""
    *_, fit = walk(fitter, pace=2, finest=bandwidth)
    if fit.bandwidth > 1.01 * bandwidth or fit.n_components > MOST_COMPONENTS:
        raise ValueError(
            f"This bandwidth needs more than the limit of {MOST_COMPONENTS} components. "
            'Use a larger one, or bandwidth="auto".'
        )
    return fit


def least_aicc(fits: Sequence[Fit], slack: float = 0.0) -> int:
    """Return the position of the widest fit within ``slack`` of the paper's choice.

    With so few rows that AICc is infinite throughout, that is the widest of all.
    """
    criteria = np.array([fit.aicc for fit in fits])
    return int(np.argmax(criteria <= criteria.min() + slack))


def past_aicc(fits: Sequence[Fit]) -> bool:
    """Return whether AICc has risen for long enough that it will not fall again."""
    return len(fits) - least_aicc(fits) > 3
