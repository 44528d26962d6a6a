"""The maximum-likelihood mixture at one bandwidth (paper, section 5.1)."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from jmcm._types import PyTree
from jmcm.density.candidate import Candidate, require_finite
from jmcm.density.shared.cnm import CnmRows, Proposal, improve_kernel, propose_kernel
from jmcm.density.shared.mixture import Mixture
from jmcm.density.shared.weights import newton_weights
from jmcm.device.engine import Engine
from jmcm.device.padding import capacity, pad, row_capacity
from jmcm.device.programs import Effort, launch
from jmcm.summary.summary import Summary

MOST_COMPONENTS = 1400
_MOST_SLOTS = 1536
MOST_ROUNDS = 60
_FUSE_DISTANCE = 0.6  # in bandwidths; near-duplicates would inflate the count of parameters
_WIDE = 150  # in bandwidths


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Candidate):
    """A candidate of the paper's kind."""

    mixture: Mixture
    shrinkage: float = 1.0  # the spread of the rows about their components, over the bandwidth


def aicc(log_likelihood: float, n_components: int, n_features: int, n_observations: float) -> float:
    """Return the corrected Akaike criterion, with the paper's count of parameters."""
    p = n_components * (n_features + 1) + n_features - 1
    room = n_observations - p - 1
    return -2 * log_likelihood + 2 * p + 2 * p * (p + 1) / room if room > 0 else math.inf


def _tidy(mixture: Mixture, lightest: float) -> Mixture:
    """Drop the components that weigh nothing, and fuse those that nearly coincide."""
    live = mixture.log_weights > min(math.log(lightest), mixture.log_weights.max() - 1)
    centres = mixture.centres[live].astype(float)
    weights = np.exp(mixture.log_weights[live].astype(float))
    scales = mixture.scales.astype(float)
    pairs = KDTree(centres / scales).query_pairs(_FUSE_DISTANCE, output_type="ndarray")
    distances = np.linalg.norm((centres[pairs[:, 0]] - centres[pairs[:, 1]]) / scales, axis=1)
    for first, second in pairs[np.argsort(distances, kind="stable")]:
        gap = centres[second] - centres[first]
        if weights[first] and weights[second] and np.linalg.norm(gap / scales) < _FUSE_DISTANCE:
            weights[first] += weights[second]
            centres[first] += gap * weights[second] / weights[first]
            weights[second] = 0
    kept = weights > 0
    return Mixture(centres[kept], np.log(weights[kept] / weights.sum()), scales)


class SharedFitter:
    """Fits mixtures to one summary, which it moves to the devices once."""

    def __init__(self, summary: Summary, engine: Engine, rng: np.random.Generator) -> None:
        self.summary, self.engine, self.rng = summary, engine, rng
        shares = summary.weights / summary.weights.sum()
        length = row_capacity(len(shares), engine.n_devices)
        points, weights = engine.split((pad(summary.points, length), pad(shares, length, 0)))
        self.rows = CnmRows(points, weights, engine.share(summary.hidden_variance))
        self.extent = np.abs(summary.points).max(axis=0)
        self.lightest = 0.05 * max(shares.min(), 1 / summary.n_observations)

    def single_component(self) -> Mixture:
        """Return the best single Gaussian."""
        points, weights = self.summary.points, self.summary.weights
        mean = np.average(points, axis=0, weights=weights)
        variance = np.average((points - mean) ** 2, axis=0, weights=weights)
        return Mixture(mean[None], np.zeros(1), np.sqrt(variance + self.summary.hidden_variance))

    def fit(self, start: Mixture, bandwidth: float, tolerance: float) -> Fit:
        """Fit at ``bandwidth``, until a round gains under ``tolerance`` nats per row."""
        scales = start.scales * bandwidth / start.bandwidth
        mixture, shrinkage = dataclasses.replace(start, scales=scales), 1.0
        best = None
        for _ in range(MOST_ROUNDS):
            padded = self._padded(mixture)
            proposal = self._propose(padded)
            fit = self.assess(mixture, float(proposal.mean_log_kernel), shrinkage)
            if best is not None:
                gain = fit.log_likelihood - best.log_likelihood
                if gain < tolerance:
                    return dataclasses.replace(fit if gain > 0 else best, converged=True)
            best = fit
            if fit.n_components > MOST_COMPONENTS:
                break
            mixture, shrinkage = self._improve(padded, proposal)
        return fit

    def assess(self, mixture: Mixture, mean_log_kernel: float, shrinkage: float) -> Fit:
        """Score a mixture, given the mean log of its sum of kernels over the summary."""
        n_components, n_features = mixture.centres.shape
        per_row = (
            mean_log_kernel
            - 0.5 * np.sum(self.summary.hidden_variance / mixture.scales**2)
            - np.log(math.sqrt(2 * math.pi) * mixture.scales).sum()
        )
        require_finite(per_row)
        n = self.summary.n_observations
        criterion = aicc(n * per_row, n_components, n_features, n)
        penalty = per_row + criterion / (2 * n)
        return Fit(mixture, per_row, criterion, penalty, False, True, shrinkage=shrinkage)

    def _padded(self, mixture: Mixture) -> Mixture:
        count = len(mixture.log_weights)
        return mixture.padded(min(capacity(count + count // 8 + 8), _MOST_SLOTS))

    def _run(self, kernel: Callable, static: tuple, *rest: PyTree) -> PyTree:
        engine = self.engine
        return engine.fetch(launch(kernel, static, Effort.LOOPS, self.rows, *engine.share(rest)))

    def _propose(self, padded: Mixture) -> Proposal:
        n_starts = len(padded.log_weights) // 2
        draws = (np.arange(n_starts) + self.rng.uniform(0.01, 0.99, n_starts)) / n_starts
        return self._run(propose_kernel, (), padded, draws)

    def _improve(self, padded: Mixture, proposal: Proposal) -> tuple[Mixture, float]:
        target = newton_weights(proposal, padded.log_weights)
        widened = dataclasses.replace(padded, centres=proposal.centres)
        wide = bool(np.max(self.extent / padded.scales) > _WIDE)
        mixture, shrinkage = self._run(improve_kernel, (wide,), widened, target)
        require_finite(mixture.scales)
        return _tidy(mixture, self.lightest), float(shrinkage)
