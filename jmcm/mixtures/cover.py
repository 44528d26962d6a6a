"""The first mixture of points that have climbed: enough components to cover them.

Those points are not independent, and AICc would give a component to every lump that the climb
made. So the count is what it takes to place each point as closely as its neighbours do.
"""

import dataclasses

import numpy as np

from jmcm.density.candidate import Candidate
from jmcm.mixtures.fitter import Fitter
from jmcm.progress import Report
from jmcm.summary.seeding import seeds_of

_SPREADS = 2.5
_CLOSE_ENOUGH = 0.005  # of the points' variance
_ASTRAY = 10  # times the wanted squared distance: two points so far out are a group of their own
_FEWEST_ROWS = 2  # for each component
_STEPS = 6  # The blur of climbed points decides most of each shape, and leaves little to find.


class Cover:
    """Offers what ``Sizes`` does. Any ``given`` seeds come first."""

    cut_short = False

    def __init__(
        self, fitter: Fitter, rng: np.random.Generator, given: np.ndarray | None = None
    ) -> None:
        self.given = given
        self.fitter = fitter
        self.rng = rng
        self.summary = fitter.summary
        self.tried = list[Candidate]()
        self.most = max(len(self.summary.points) // _FEWEST_ROWS, 1)
        assert self.summary.spread is not None
        self.wanted = _SPREADS * self.summary.spread + _CLOSE_ENOUGH * self.summary.n_features

    def best(self, report: Report) -> Candidate:
        self.tried.append(self._fit())
        report(1, f"{self.tried[0].n_components:,} components")
        return self.tried[0]

    def _fit(self) -> Candidate:
        points, weights, far = self.summary.points, self.summary.weights, _ASTRAY * self.wanted
        seeds = seeds_of(
            points, weights, self.most, self.rng, self.fitter.engine, self.wanted, self.given
        )
        astray = points[np.argsort(-seeds.nearest)[: np.sum(seeds.nearest > far)]]
        centres, unreached = list(seeds.centres), np.ones(len(astray), bool)
        for place, point in enumerate(astray):
            if unreached[place] and len(centres) < self.most:
                reached = unreached & (np.sum((astray - point) ** 2, axis=1) < far)
                if reached.sum() > 1:
                    centres.append(point)
                    unreached &= ~reached
        options = dataclasses.replace(self.fitter.options, fewest_steps=_STEPS)
        return self.fitter.fit_from(np.array(centres), options)
