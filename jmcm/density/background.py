"""A diffuse background: components that one flat density over the data's box could replace."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array
from scipy.special import logsumexp

from jmcm._types import Points, record
from jmcm.density.local import LocalMixture
from jmcm.density.placed import PlacedMixture
from jmcm.summary.summary import Summary

_OUTSIDE = 1e-3  # the share of rows beyond each face of the box
_CONTRAST = 6  # a background's components are under that many times its density, and groups over
_LIGHT_START = 0.1
_ROUNDS = 4
_EM_STEPS = 8
_FEWEST_ROWS = 10
_FEW_COMPONENTS = 8  # about what a fit spends on one Gaussian
_OVERHANG = 0.03  # the share of a group's rows that Gaussian tails put beyond its edge
_CLEARLY = 8  # nats
_UNEVEN = 0.01  # nats a row that a real background, not quite flat, may cost


@record
class Background:
    """A row is noise where the other components' log-density is below ``log_density``."""

    log_density: float  # minus infinity if there is no background
    foreground_weights: Float[np.ndarray, " l"]  # zero for the components that it replaces

    @classmethod
    def none(cls, mixture: LocalMixture) -> "Background":
        return cls(-np.inf, np.exp(mixture.log_weights))


def _log_box_volume(points: Points, periods: np.ndarray | None) -> float:
    low, high = np.quantile(points, [_OUTSIDE, 1 - _OUTSIDE], axis=0)
    sides = high - low if periods is None else np.where(periods > 0, periods, high - low)
    return float(np.log(sides + 1e-300).sum())


def _low(heights: np.ndarray, weights: np.ndarray, log_volume: float) -> Bool[np.ndarray, " l"]:
    order = np.argsort(heights)
    flat = heights[order] < np.log(_CONTRAST * np.cumsum(weights[order])) - log_volume
    return heights <= heights[order][flat].max(initial=-np.inf)


def _low_components(placed: PlacedMixture, log_volume: float) -> Bool[np.ndarray, " l"]:
    """Return the most components that stand little above their own weight, spread over the box."""
    mixture, weights = placed.local, np.exp(placed.local.log_weights)
    # The others only add to a component's own peak, which may spare an accelerator a program.
    low = _low(np.asarray(mixture.gaussians().log_peaks), weights, log_volume)
    if placed.engine.memory is not None and not low.any():
        return low
    heights = logsumexp(placed.log_joints(np.asarray(mixture.centres))[1], axis=1)
    return _low(heights, weights, log_volume)


@dataclasses.dataclass(frozen=True)
class _Trial:
    """Refits a mixture's weights with a flat density added as its last component."""

    ratios: np.ndarray | csr_array  # n × l: of each component's density to the fitted mixture's
    flat: Float[np.ndarray, " n"]  # the same, for the flat density
    gaussian: Float[np.ndarray, " n"]  # and for one Gaussian over all the rows
    shares: Float[np.ndarray, " n"]
    fitted: Float[np.ndarray, " l"]  # the mixture's own weights
    prices: Float[np.ndarray, " l"]  # of each component, in nats a row

    def _density(self, weights: np.ndarray, last: np.ndarray) -> Float[np.ndarray, " n"]:
        return self.ratios @ weights[:-1] + weights[-1] * last + 1e-300

    def pruned(self, weights: np.ndarray) -> np.ndarray:
        """Drop the components that gain under three times their price over the background."""
        for _ in range(_ROUNDS):
            density = self._density(weights, self.flat)
            surplus = np.log(density / (weights[-1] * self.flat + 1e-300)) - 1
            gains = weights[:-1] * (self.shares * surplus / density @ self.ratios)
            weights = np.where(np.append(gains < 3 * self.prices, False), 0, weights)
            weights[-1] += 1 - weights.sum()
            weights = self._refitted(weights, self.flat)[0]
        return weights

    def _refitted(self, weights: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, float]:
        """Return better weights by EM, and their log-likelihood over the fitted mixture's."""
        for _ in range(_EM_STEPS):
            pulls = self.shares / self._density(weights, last)
            weights = weights * np.append(pulls @ self.ratios, pulls @ last)
        return weights, float(self.shares @ np.log(self._density(weights, last)))

    def odds(self, weights: np.ndarray, share: float) -> float:
        """Return the odds against the background that this share of the groups' rows is under."""
        odds = self.ratios @ weights[:-1] / (weights[-1] * self.flat + 1e-300)
        inside = self.shares * odds / (1 + odds) + 1e-300
        return float(np.quantile(odds, share, weights=inside, method="inverted_cdf"))

    def gain(self, weights: np.ndarray, n: float) -> float:
        """Return what a background gains, in nats; zero if this is none.

        It must be flat rather than peaked, and either explain rows that the components could not,
        or explain as well those that they were spent on.
        """
        if weights[-1] * n < _FEWEST_ROWS or self.odds(weights, 0.5) < _CONTRAST:
            return 0.0
        added = n * self._refitted(np.append(self.fitted, weights[-1]), self.flat)[1]
        flat = self._refitted(weights, self.flat)[1]
        peaked = self._refitted(weights, self.gaussian)[1]
        replaced = n * (flat + _UNEVEN + self.prices @ (weights[:-1] == 0))
        return max(
            added - _CLEARLY,
            replaced if n * (flat - peaked) > _CLEARLY else 0,
            0,
        )


def _log_gaussian(points: Points, shares: np.ndarray) -> Float[np.ndarray, " n"]:
    gaps = points - shares @ points
    variances = shares @ gaps**2 + 1e-300
    return -0.5 * np.sum(gaps**2 / variances + np.log(2 * np.pi * variances), axis=1)


def find_background(placed: PlacedMixture, summary: Summary, thorough: bool) -> Background:
    """Return the background, if there is one.

    A heavy one has components of its own, which a quick test finds. A light one hides in the
    tails of the groups', and is looked for only if ``thorough``.
    """
    mixture, points = placed.local, summary.points / placed.mixture.scales
    periods = None if mixture.periods is None else np.asarray(mixture.periods)
    log_volume, weights = _log_box_volume(points, periods), np.exp(mixture.log_weights)
    low = _low_components(placed, log_volume)
    starts = [np.append(weights * ~low, weights @ low)] if low.any() and not low.all() else []
    if thorough:
        starts.append(np.append(weights * (1 - _LIGHT_START), _LIGHT_START))
    if not starts:
        return Background.none(mixture)

    shares, n, d = summary.weights / summary.weights.sum(), summary.n_observations, len(points.T)
    met, joint = placed.log_joints(points)
    heights = logsumexp(joint, axis=1)
    flat, gaussian, ratios = (
        np.exp(np.clip(logs - heights, -100, 100)).T
        for logs in (
            -log_volume,
            _log_gaussian(points, shares),
            (joint - mixture.log_weights[met]).T,
        )
    )
    parameters = (d + 1) * (d + 2) / 2
    if shares @ np.log(gaussian) > -parameters / n * _FEW_COMPONENTS:  # one Gaussian does as well
        return Background.none(mixture)
    if placed.members.size:
        rows = np.arange(len(met)).repeat(met.shape[1])
        ratios = csr_array((ratios.ravel(), (rows, met.ravel())), (len(met), len(weights)))
    # The summary holds more of a rare component's rows, so their evidence is finer.
    each = (shares**2 / summary.counts) @ ratios / (shares @ ratios + 1e-300)
    trial = _Trial(ratios, flat, gaussian, shares, weights, parameters * np.minimum(each, 1 / n))
    best = max(map(trial.pruned, starts), key=lambda weights: trial.gain(weights, n))
    if trial.gain(best, n) <= 0:
        return Background.none(mixture)
    odds = max(trial.odds(best, min(_OVERHANG, best[-1])), 1)
    return Background(float(np.log(odds * best[-1]) - log_volume), best[:-1])
