"""Which splits are worth keeping.

A split must gain twice Akaike's price. On a large real sample nearly every split would, for ever,
and with no use to clustering. So it must also do one of three things: make a new peak, refine a
component that was too light for the summary to judge, or gain much for each row.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from jmcm.core.em import RIDGE
from jmcm.density.local import LocalMixture
from jmcm.summary.summary import FINEST_SHARE

FEWEST_ROWS = 4
_MARKUP = 2
_NEW_PEAK = 3  # nats
_MUCH = 0.002  # nats a row, times d³: in many dimensions, components are dear and seldom needed
# Shares of the price and of that gain: curves need finer tiling than a good estimate does.
_IN_THE_PLANE = 0.5, 0.25
_PEEL = 1 / 8  # of its parent
_PATH = np.linspace(0, 1, 33)[:, None, None]


@dataclasses.dataclass(frozen=True)
class Trials:
    """Pairs that might replace some components. Gains and prices are in mean log-likelihood."""

    parents: LocalMixture
    pairs: LocalMixture  # its leaves run over parents, their rival pairs, and the two halves
    masses: Float[np.ndarray, "s r 2"]
    counts: Float[np.ndarray, "s r 2"]
    gains: Float[np.ndarray, "s r"]
    prices: Float[np.ndarray, "s r"]

    @functools.cached_property
    def prominences(self) -> Float[np.ndarray, "s r"]:
        """How far the lighter half's peak is above the lowest point on the way across."""
        pairs, lighter = self.pairs, self.masses.argmin(axis=2)[..., None]
        gaps = np.diff(pairs.centres, axis=2)[..., None]
        falls = 0.5 * np.sum((pairs.whiteners @ gaps) ** 2, axis=(3, 4))
        peaks = pairs.log_weights + np.log(np.diagonal(pairs.whiteners, 0, 3, 4)).sum(axis=3)
        (own, fall), (other, others_fall) = (
            [np.take_along_axis(values, half, 2)[..., 0] for values in (peaks, falls)]
            for half in (lighter, 1 - lighter)
        )
        heights = np.maximum(own - fall * _PATH**2, other - others_fall * (1 - _PATH) ** 2)
        return own - heights.min(axis=0)

    @functools.cached_property
    def ridge_gains(self) -> Float[np.ndarray, "s r 2"]:
        """What each half would lose for each row, if rows were blurred by their parent's ridge.

        Halving a thin curve halves its ridge, which gains log 2 on every axis, without end.
        """
        before = np.sum(self.parents.whiteners**2, axis=(1, 2))[:, None, None]
        ridges = RIDGE * np.mean(self.parents.widths**2, axis=1)[:, None, None]
        return 0.5 * ridges * np.maximum(np.sum(self.pairs.whiteners**2, axis=(3, 4)) - before, 0)

    def peaked(self, bar: float) -> Bool[np.ndarray, "s r"]:
        """Return the pairs that make a new peak, and gain more than halving a curve would."""
        of_a_curve = np.minimum(self.ridge_gains, self.pairs.centres.shape[-1] * np.log(2))
        gains = self.gains - np.sum(self.masses * of_a_curve, axis=2)
        return (gains > bar * _MARKUP * self.prices) & (self.prominences > bar * _NEW_PEAK)

    def worthwhile(self, crowded: bool, bar: float = 1) -> Bool[np.ndarray, "s r"]:
        """Return the pairs that pay, however few rows they rest on, if every ``bar`` is so high.

        A ``crowded`` mixture has more components than a summary could judge.
        """
        d, mass = self.pairs.centres.shape[-1], self.masses.sum(axis=2)
        coarse = self.gains - np.sum(self.masses * self.ridge_gains, axis=2)
        cheaper, less = _IN_THE_PLANE if d == 2 and not crowded else (1, 1)
        wanted = (mass < FINEST_SHARE) | (coarse > bar * less * _MUCH * d**3 * mass)
        return self.peaked(bar) | (wanted & (coarse > bar * cheaper * _MARKUP * self.prices))

    def best(self, crowded: bool) -> tuple[Int[np.ndarray, " s"], Float[np.ndarray, " s"]]:
        """Return the pair to keep for each parent, and its profit; zero if none is worth it."""
        ample = self.counts.min(axis=2) >= FEWEST_ROWS - 0.5
        profits = np.where(self.worthwhile(crowded) & ample, self.gains - self.prices, 0)
        # A new peak goes first, or halving its parent might cut through it.
        peaked = (profits > 0) & (self.prominences > _NEW_PEAK)
        profits = np.where(peaked | ~peaked.any(axis=1, keepdims=True), profits, 0)
        if crowded:
            # Among thousands of groups, peeling one off in each round would take too many rounds.
            shares = self.masses.min(axis=2) / (self.masses.sum(axis=2) + 1e-300)
            halve = peaked.any(axis=1) & ~(peaked & (shares > _PEEL)).any(axis=1) & ample[:, 0]
            halve &= self.gains[:, 0] > self.prices[:, 0]
            profits[halve] = 0
            profits[halve, 0] = (self.gains - self.prices)[halve, 0]
        return profits.argmax(axis=1), profits.max(axis=1)
