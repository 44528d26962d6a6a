"""The mixture of points that have climbed: enough components to cover them.

Those points are not independent, and AICc would give a component to every lump that the climb
made. So the count is what it takes to place each point as closely as its neighbours do.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jmcm._types import Points
from jmcm.density.candidate import N_REFITS, Candidate
from jmcm.density.local.fit import LocalFitter
from jmcm.progress import Report
from jmcm.summary.seeding import Seeding

_SPREADS = 2.5
_CLOSE_ENOUGH = 0.005  # of the points' variance
_SPARE = 1.25  # the mean distance hardly notices the last few groups
_ASTRAY = 10  # times the wanted squared distance: two points so far out are a group of their own
_FEWEST_ROWS = 2  # for each component


class CoverPath:
    """Offers what ``LocalPath`` does."""

    def __init__(self, fitter: LocalFitter, rng: np.random.Generator) -> None:
        self.fitter, self.rng, self.summary = fitter, rng, fitter.summary
        self.seeding, self.tried = self._new_seeding(), list[Candidate]()
        self.most = max(len(self.summary.points) // _FEWEST_ROWS, 1)
        assert self.summary.spread is not None
        self.wanted = _SPREADS * self.summary.spread + _CLOSE_ENOUGH * self.summary.n_features

    def best(self, report: Report) -> Candidate:
        for count in range(1, self.most + 1):
            self.seeding.first(count)
            if self.seeding.nearest @ self.seeding.weights <= self.wanted:
                break
        self.count = min(math.ceil(_SPARE * count), self.most)
        report(0.5, f"{self.count:,} components")
        self.tried.append(self.fitter.fit(self._seeds(self.seeding)))
        return self.tried[-1]

    def finer(self, _best: Candidate) -> Iterator[Candidate]:
        """Yield ever finer and less blurred mixtures, for a caller who needs more modes."""
        count, summary, fitter = self.count, self.summary, self.fitter
        while count < len(summary.points):
            count = min(2 * count, len(summary.points))
            summary = dataclasses.replace(summary, rounding_variance=summary.rounding_variance / 4)
            fitter = LocalFitter(summary, None, fitter.diagonal, fitter.engine)
            self.tried.append(fitter.fit(summary.points[self.seeding.first(count)]))
            yield self.tried[-1]

    def refits(self, _best: Candidate) -> list[Candidate]:
        return self.fitter.fit_each([self._seeds(self._new_seeding()) for _ in range(N_REFITS)])

    def _new_seeding(self) -> Seeding:
        return Seeding(self.summary.points, self.summary.weights, self.rng)

    def _seeds(self, seeding: Seeding) -> Points:
        seeding.first(self.count)
        return seeding.points[seeding.reaching(_ASTRAY * self.wanted, self.most)]
