"""Fitting one mixture with local covariances, and scoring it."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree

from jmcm._types import AnyArray, Points
from jmcm.density.candidate import Candidate, require_finite
from jmcm.density.local.em import Layout, Moments, Options, em_kernel, prior_rows, values_per_point
from jmcm.density.local.mixture import CANCELLATION, LocalMixture
from jmcm.density.neighbourhoods import MOST_DENSE, find_members
from jmcm.density.placed import PlacedMixture
from jmcm.density.tiles import Tiling, WeightedPoints
from jmcm.device.engine import Engine
from jmcm.device.padding import capacity, coarse_capacity, pad
from jmcm.device.precision import working_eps
from jmcm.periodic import wrapped
from jmcm.summary.seeding import K_MEANS_STEPS
from jmcm.summary.summary import Summary

_STEPS_PER_CALL = 6
_FEWEST_CALLS, _MOST_CALLS = 2, 10
_COMPONENT_CALLS = 96  # a few components need many steps to find their shapes; many need few
MOST_EXTRA_CALLS = 20
_SETTLED = 0.004  # nats for each row and axis, in one step
_MANY_ROWS = 2048
_FEW_SLOTS = 16
_WIDTHS_APART = 4


class LocalFitter:
    """Fits mixtures to one summary, which it moves to the devices once."""

    def __init__(
        self, summary: Summary, periods: AnyArray | None, diagonal: bool, engine: Engine
    ) -> None:
        self.summary, self.periods, self.diagonal, self.engine = summary, periods, diagonal, engine
        self.points = WeightedPoints.place(summary, periods, engine)
        self.exact = periods is not None
        opening = np.arange(_STEPS_PER_CALL) < K_MEANS_STEPS
        self.opening, self.soft = engine.share((opening, np.zeros_like(opening)))

    def fit(self, seeds: Points, tied: bool = False) -> Candidate:
        """Start from k-means at ``seeds``. If ``tied``, all components share one covariance."""
        return self._launch(seeds, tied)()

    def fit_each(self, starts: Sequence[Points], tied: bool = False) -> list[Candidate]:
        """Queue the steps of every start on the devices, and only then wait for the first."""
        return [finish() for finish in [self._launch(seeds, tied) for seeds in starts]]

    def _launch(self, seeds: Points, tied: bool) -> Callable[[], Candidate]:
        """Queue the planned steps, and return a function that waits for them and goes on."""
        (count, d), engine = seeds.shape, self.engine
        slots, tiling = self._tiled(seeds)
        ones, spheres = np.ones(slots), np.broadcast_to(np.eye(d), (slots, d, d))
        start = Moments(pad(ones[:count], slots, 0), ones, pad(seeds, slots), spheres)
        moments, options = engine.share((start, Options(1.0 - self.diagonal, tied)))
        layout = Layout.of(tiling, self.points, self.exact, engine)
        call = functools.partial(em_kernel, layout, self.points, tiling)
        planned = call(moments, self.opening, options)
        # The blur of climbed points decides most of each shape, and leaves little to find.
        calls = min(max(_COMPONENT_CALLS // count, _FEWEST_CALLS), _MOST_CALLS)
        for _ in range(0 if self.summary.climbed else calls - 1):
            planned = call(planned[0].moments, self.soft, options)

        def finish() -> Candidate:
            results = planned
            for extra in range(MOST_EXTRA_CALLS + 1):
                results = call(results[0].moments, self.soft, options) if extra else results
                last, history = engine.fetch(results)
                if converged := self.settled(history):
                    break
            if layout.exact != self.exact or self.must_start_again(last.moments, history):
                return self.fit(seeds, tied)
            live = np.isfinite(last.mixture.log_weights)
            each = last.moments.observation_weights[live]
            return self.assess(last.mixture.take(live), each, float(history[-1]), converged, tied)

        return finish

    def _tiled(self, seeds: Points) -> tuple[int, Tiling]:
        """Return a padded number of components, and which of them each point meets."""
        (count, d), n_rows = seeds.shape, len(self.summary.points)
        if count > MOST_DENSE or (self.exact and self.periods is None):
            spheres = np.tile(np.eye(d), (count, 1, 1))
            start = LocalMixture(seeds, np.zeros(count), spheres, self.periods)
            slots, rows = coarse_capacity(count), np.arange(n_rows)
            members = find_members(start, self.engine, slots)
            return slots, Tiling.near(self.points, rows, start, members, slots, self.engine)
        # Few rows are not worth compiling a smaller shape for.
        slots = _FEW_SLOTS if count <= _FEW_SLOTS and n_rows > _MANY_ROWS else capacity(count)
        return slots, Tiling.whole(n_rows, slots, values_per_point(slots, self.points), self.engine)

    def settled(self, history: np.ndarray) -> bool:
        return bool(history[-1] - history[-2] < _SETTLED * self.summary.n_features)

    def must_start_again(self, moments: Moments, history: np.ndarray) -> bool:
        """Return whether monomials spoilt these steps, and if so turn to differences."""
        if not self.exact and not (np.isfinite(history[-1]) and self._resolved(moments)):
            self.exact = True
            return True
        require_finite(history[-1])
        return False

    def assess(
        self,
        mixture: LocalMixture,
        observation_weights: AnyArray,
        log_likelihood: float,
        converged: bool,
        tied: bool,
    ) -> Candidate:
        """Score a mixture, given the mean log-density of the summary."""
        centres = wrapped(mixture.centres, self.periods)
        mixture = LocalMixture(centres, mixture.log_weights, mixture.whiteners, self.periods)
        shares, each = np.exp(mixture.log_weights), np.minimum(observation_weights, 1, dtype=float)
        n, room = self.summary.counts.sum(), self.summary.counts.sum() - len(shares) - 1
        prices = self.prices(shares, each, len(shares) if tied else 0)
        penalty = float(prices.sum() * n / room) if room > 0 else math.inf
        cost = float(shares @ self.hidden_costs(mixture.whiteners))
        merit = self._capped(mixture, log_likelihood) - cost - penalty
        aicc = -2 * self.summary.n_observations * merit
        return Candidate(mixture, log_likelihood - cost, aicc, penalty, converged, tied)

    def on_every_point(self) -> Candidate:
        """Return the finest mixture. A single row has no width, so its neighbours give it one."""
        points, shares = self.summary.points, self.summary.weights / self.summary.weights.sum()
        width = np.median(KDTree(points).query(points, k=2)[0][:, 1]) / _WIDTHS_APART
        whiteners = np.tile(np.eye(points.shape[1]) / width, (len(points), 1, 1))
        mixture = LocalMixture(points, np.log(shares), whiteners, self.periods)
        per_row = float(shares @ PlacedMixture.of(mixture, self.engine).log_densities(points))
        return Candidate(mixture, per_row, math.inf, math.inf, True, True)

    def _capped(self, mixture: LocalMixture, log_likelihood: float) -> float:
        """Cap the heaviest rows, or a spike on one value would pay for any number of components."""
        summary = self.summary
        excess = (
            summary.weights - summary.counts * summary.heaviest_observation
        ) / summary.weights.sum()
        heavy = excess > 0
        if not heavy.any():
            return log_likelihood
        heights = PlacedMixture.of(mixture, self.engine).log_densities(summary.points[heavy])
        return float((log_likelihood - excess[heavy] @ heights) / (1 - excess[heavy].sum()))

    def _resolved(self, moments: Moments) -> bool:
        """Return whether every group of rows is much wider than the blur of monomials."""
        blur = CANCELLATION * working_eps() * np.sum(np.square(moments.means), axis=1)
        variances = (
            np.trace(moments.covariances, axis1=1, axis2=2) + self.summary.hidden_variance.sum()
        )
        blurred = (moments.mass > 3 * moments.observation_weights) & (
            variances < 10 * self.summary.n_features * blur
        )
        return not blurred.any()

    def hidden_costs(self, whiteners: AnyArray) -> np.ndarray:
        """Return what a row of each component would lose if it were spread over its rounding."""
        return 0.5 * np.sum(np.square(whiteners), axis=-2) @ self.summary.hidden_variance

    def prices(self, shares: np.ndarray, each: np.ndarray, n_tied: int = 0) -> np.ndarray:
        """Return Akaike's estimate of how far each component flatters the mean log-likelihood.

        A parameter costs the weight of one observation of its component, which is in ``each``. A
        shrunk shape counts as the share of it that the component's own rows decide.
        """
        summary, d = self.summary, self.summary.n_features
        of_shape = (d if self.diagonal else d * (d + 1) / 2) - 1
        own = shares / np.maximum(shares + prior_rows(d) * each, 1e-300)
        parameters = d + 1 + (1 + of_shape) / n_tied if n_tied else d + 2 + of_shape * own
        return parameters * np.minimum(each, summary.heaviest_observation / summary.weights.sum())
