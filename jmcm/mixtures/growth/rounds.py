"""Growing a mixture in rounds: a few steps of EM, and then a split of each component that pays.

A component whose trial fails is settled, and it and its rows sit out the later rounds. So a round
costs what is still in doubt. At the end, EM moves all the components together.
"""

import dataclasses
import enum
import math
from collections.abc import Callable

import numpy as np

from jmcm.density.candidate import Candidate
from jmcm.density.local import LocalMixture, joined
from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.mixtures.fitter import Fitter
from jmcm.mixtures.growth.evidence import Evidence, Owners
from jmcm.mixtures.growth.improving import STEPS, improve
from jmcm.mixtures.growth.trials import try_splits
from jmcm.progress import Report
from jmcm.summary.summary import FINEST_SHARE

MOST_COMPONENTS = 32_000
MOST_ROUNDS = 48
_FEWEST_EXAMINED = 1 << 16
_FEWEST_VALUES, _MOST_VALUES = 1 << 18, 1 << 25
_ROWS_EACH = 64  # in new evidence; it is drawn again at a quarter of that, or at half in the end
_NOTABLY_MORE = 1.03  # times the components that the evidence was drawn for
_CHANCES = 2  # for a component whose trial nearly paid
# Long EM smooths the ripples in large groups, so the last gets as many calls as this work buys.
_LAST_MONOMIALS, _MOST_LAST_CALLS = 1 << 23, 8

Examine = Callable[[LocalMixture, int], Evidence]
"""Scores all the rows under a mixture, and returns up to that many."""


def evidence_size(n_components: int, n_features: int) -> int:
    size = max(_FEWEST_EXAMINED, _FEWEST_VALUES // n_features, _ROWS_EACH * n_components)
    return min(size, _MOST_VALUES // n_features)


class _Step(enum.IntEnum):
    DONE = 0
    ROUND = 1
    REVIEW = 2  # give every component a fresh trial
    LOOK = 3  # and examine all the rows first


@dataclasses.dataclass(frozen=True)
class Growth:
    fit: Candidate
    fitter: Fitter  # which holds the evidence
    owners: Owners
    limit: str | None  # what ended the search, unless the data did


@dataclasses.dataclass
class Grower:
    """Every host grows the same mixture, and the first one's decisions hold."""

    examine: Examine
    diagonal: bool
    engine: Engine
    hosts: Hosts
    rng: np.random.Generator
    limit: str | None = None  # what has cut the search short
    n_examined: int = 0  # the components that the evidence was drawn for
    n_rows: int = 0
    starved: bool = False  # whether a clear peak was seen, on too few rows to keep
    rows: np.ndarray = dataclasses.field(init=False)  # those of the active components
    fitter: Fitter = dataclasses.field(init=False)

    def grow(self, start: LocalMixture, report: Report) -> Growth:
        self._look(start)
        for _ in range(MOST_ROUNDS):
            report(1 - len(self.rows) / self.n_rows, f"growing: {self.count:,} components")
            step = self.hosts.agree(self._next_step())
            if step == _Step.DONE:
                break
            if step == _Step.LOOK:
                self._look(self._whole(), self.fitter.exact)
            elif step == _Step.REVIEW:
                self._unsettle(self._whole())
                self.reviewed, self.starved = True, False
            if len(self.rows):
                self._round()
        else:
            self.limit = f"{MOST_ROUNDS} rounds"
        return self._finish()

    def _finish(self) -> Growth:
        fitter, mixture, rows = self.fitter, self._whole(), np.arange(self.n_rows)
        monomials = self.n_rows * math.comb(fitter.summary.n_features + 2, 2)
        n_calls = min(max(_LAST_MONOMIALS // monomials, 1), _MOST_LAST_CALLS)
        final = improve(fitter, mixture, rows, self.rng, ample_steps=STEPS * n_calls)
        return Growth(fitter.assess(final.last), fitter, final.owners, self.limit)

    @property
    def count(self) -> int:
        return sum(len(part.centres) for part in (self.active, *self.settled))

    def _look(self, mixture: LocalMixture, exact: bool = False) -> None:
        """Examine all the rows, and give every component a fresh trial on what that finds."""
        mixture = self.hosts.agree(mixture)
        self.n_examined, d = mixture.centres.shape
        evidence = self.examine(mixture, evidence_size(self.n_examined, d))
        self.fitter = Fitter(
            evidence.summary, mixture.periods, self.engine, self.diagonal, padded_axes=False
        )
        self.fitter.exact |= exact
        self.complete, self.starved, self.reviewed = evidence.complete, False, False
        self.n_rows = len(evidence.summary.points)
        self._unsettle(mixture)

    def _unsettle(self, mixture: LocalMixture) -> None:
        self.active, self.settled = mixture, list[LocalMixture]()
        self.rows, self.chances = np.arange(self.n_rows), np.full(self.count, _CHANCES)

    def _next_step(self) -> _Step:
        """Evidence that was drawn for a far coarser mixture may be too thin for this one."""
        outgrown = not self.complete and self.count > 2 * max(self.n_examined, 1 / FINEST_SHARE)
        shortage = self.count * _ROWS_EACH / self.n_rows if outgrown else 0
        if len(self.rows):
            return _Step.LOOK if shortage > 4 else _Step.ROUND
        if shortage > 2 or (outgrown and self.reviewed and self.starved):
            return _Step.LOOK
        # Rows may have strayed, and one trial passes over a faint group about one time in eight.
        changed = not self.complete and self.count > _NOTABLY_MORE * self.n_examined
        return _Step.REVIEW if changed and not self.reviewed else _Step.DONE

    def _whole(self) -> LocalMixture:
        return joined([*self.settled, self.active])

    def _round(self) -> None:
        now = improve(self.fitter, self.active, self.rows, self.rng, most_steps=0)
        trials = try_splits(self.fitter, now.mixture, now.last.prior, now.owners, self.rng)
        crowded = self.count * FINEST_SHARE >= 1
        best, profits = trials.best(crowded)
        split, room = profits > 0, max(MOST_COMPONENTS - self.count, 0)
        self.starved |= bool(np.any(trials.peaked(2).any(axis=1) & ~split))
        if split.sum() > room:
            self.limit = f"{MOST_COMPONENTS:,} components"
            split[np.argsort(-profits)[room:]] = False
        chances = (self.chances[now.live] - 1) * (
            trials.worthwhile(crowded, 0.5).any(axis=1) & ~split
        )
        halves = trials.pairs.take((np.flatnonzero(split), best[split]))
        halves = dataclasses.replace(halves, periods=now.mixture.periods)
        self.settled.append(now.mixture.take(~split & (chances == 0)))
        self.active = joined(
            [now.mixture.take(chances > 0), *(halves.take((slice(None), h)) for h in (0, 1))]
        )
        self.chances = np.append(chances[chances > 0], np.full(2 * split.sum(), _CHANCES))
        self.rows = self.rows[(split | (chances > 0))[now.owners.components]]
