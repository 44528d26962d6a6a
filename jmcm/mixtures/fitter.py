"""One summary on the devices, and the core's functions run on it."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Int

from jmcm._types import AnyArray, Points, PyTree
from jmcm.core.criteria import criteria
from jmcm.core.em import Moments, Options, Step, prior_rows, run_em
from jmcm.core.overlap import Overlaps, find_overlaps
from jmcm.core.starts import fit_starts, most_components, planned
from jmcm.core.tiles import FEW_POINTS, Layout, Tiling, WeightedPoints
from jmcm.density import neighbourhoods
from jmcm.density.candidate import Candidate, require_finite
from jmcm.density.centres import Centres
from jmcm.density.local import LocalMixture
from jmcm.device.engine import Engine
from jmcm.device.lanes import map_lanes
from jmcm.device.padding import axis_capacity, capacity, coarse_capacity, pad, widened
from jmcm.device.plan import Plan, effort_for
from jmcm.device.programs import launch
from jmcm.morse.points import take
from jmcm.periodic import wrapped
from jmcm.summary.seeding import Seeds, new_key
from jmcm.summary.summary import Summary

_SIDE_BY_SIDE = 2  # starts
_USUAL_POINTS = 4 * FEW_POINTS


def home_kernel(shared: PyTree, block: PyTree, plan: Plan) -> Int[Array, " n"]:
    points, centres = shared
    return map_lanes(lambda row: centres.nearest(points[row[0]]), block[0], plan)


def grouped(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of each label in turn, and how many each has."""
    # NumPy sorts 16 bits by radix, in linear time.
    return np.argsort(labels.astype(np.uint16), kind="stable"), np.bincount(labels, None, count)


class Fitter:
    """Fits mixtures to one summary. With ``padded_axes``, tables of like width share programs."""

    def __init__(
        self,
        summary: Summary,
        periods: AnyArray | None,
        engine: Engine,
        diagonal: bool = False,
        padded_axes: bool = True,
    ) -> None:
        self.summary, self.periods, self.engine = summary, periods, engine
        self.options, self.exact = Options(off_diagonal=1.0 - diagonal), periods is not None
        (n, d), shares = summary.points.shape, summary.weights / summary.weights.sum()
        self.length = FEW_POINTS if n <= FEW_POINTS else capacity(n, _USUAL_POINTS)
        self.width = axis_capacity(d) if padded_axes else d
        self.on_host = WeightedPoints(
            points=widened(pad(summary.points, self.length), self.width),
            weights=pad(shares, self.length, 0),
            observation_weights=pad(shares / summary.counts, self.length),
            n_counted=np.array(summary.counts.sum(), float),
            axes=widened(np.ones(d), self.width),
            hidden_variance=widened(summary.hidden_variance, self.width),
            periods=None if periods is None else widened(periods, self.width),
        )
        self.points = engine.share(self.on_host)
        self._whole: dict[int, Tiling] = {}  # by its slots, and on the devices

    @property
    def _needs_homes(self) -> bool:
        """Monomials about a near centre blur nothing, and on many points beat differences."""
        return self.exact and self.periods is None and self.length > FEW_POINTS

    def place(self, tiling: Tiling, rivals: int = 1) -> tuple[Layout, WeightedPoints, Tiling]:
        """Return the first three arguments of a sum over tiles."""
        engine = self.engine
        only_seeding = self._needs_homes and len(tiling.members) == 1
        exact = self.exact and tiling.origins is None and not only_seeding
        layout = Layout.of(tiling, self.points, exact, engine.memory, engine.mesh)
        return layout._replace(rivals=rivals), self.points, self._on_devices(tiling)

    def _on_devices(self, tiling: Tiling) -> Tiling:
        if isinstance(tiling.rows, jax.Array):
            return tiling
        dealt = self.engine.deal((tiling.rows, tiling.homes))
        return Tiling(*dealt, *self.engine.share((tiling.members, tiling.origins)))

    def whole(self, slots: int, rows: np.ndarray | None = None) -> Tiling:
        n_points, shape = len(self.summary.points), (self.length, slots, self.engine.n_devices)
        if rows is not None and len(rows) < n_points:
            return Tiling.whole(rows, *shape)
        if slots not in self._whole:
            self._whole[slots] = self._on_devices(Tiling.whole(np.arange(n_points), *shape))
        return self._whole[slots]

    def near(self, mixture: LocalMixture, rows: np.ndarray | None = None) -> Tiling:
        """Let each of ``rows`` meet the neighbourhood of its nearest centre."""
        engine, count, mixture = self.engine, len(mixture.centres), mixture.widened(self.width)
        rows = np.arange(len(self.summary.points)) if rows is None else rows
        slots = coarse_capacity(count)
        members = neighbourhoods.find_members(mixture, engine, slots)
        centres, cost = Centres.of(mixture, slots).for_many_rows(count, engine)
        shared = self.points.points, engine.share(centres)
        order, counts = grouped(
            engine.map_rows(home_kernel, shared, rows[:, None], cost, like=self.length), count
        )
        return Tiling.by_home(
            rows[order], counts, pad(members, slots), engine.n_devices, self.length
        )

    def tiling_for(self, mixture: LocalMixture, rows: np.ndarray | None = None) -> Tiling:
        """Choose the quicker way for ``rows``, or for all, to meet the components.

        On a CPU, neighbourhoods pay on many points, and in growth. An accelerator would wait for
        the host to sort the rows into them.
        """
        count, much = len(mixture.centres), rows is not None or self.length > 4 * _USUAL_POINTS
        on_cpu = self.engine.memory is None
        if count > neighbourhoods.MOST_DENSE or self._needs_homes or (on_cpu and much):
            return self.near(mixture, rows)
        return self.whole(neighbourhoods.slots_on(self.engine, count), rows)

    def run(
        self, function: PyTree, placed: tuple[Layout, WeightedPoints, Tiling], *rest: PyTree
    ) -> PyTree:
        layout, *data = placed
        return launch(function, (layout,), layout.plan.effort, *data, *self.engine.share(rest))

    def starts(
        self,
        counts: Sequence[int],
        keys: np.ndarray,
        given: Points | None = None,
        **changes: object,
    ) -> list[Step]:
        """Fit a mixture of each size from its key, with these ``changes`` of options."""
        options, results = dataclasses.replace(self.options, **changes), []  # type: ignore[arg-type]
        given = np.empty((0, self.width)) if given is None else widened(given, self.width)
        for first in range(0, len(counts), _SIDE_BY_SIDE):
            some = pad(np.array(counts[first : first + _SIDE_BY_SIDE]), _SIDE_BY_SIDE, 0)
            slots = capacity(some.max(), most_components(self.length))
            placed = self.place(self.whole(slots))
            own = pad(keys[first : first + _SIDE_BY_SIDE], _SIDE_BY_SIDE)
            centres = np.tile(pad(given, slots, 0), (_SIDE_BY_SIDE, 1, 1))
            seeds = Seeds(centres, np.full(_SIDE_BY_SIDE, len(given)), None)
            results.append(self.run(fit_starts, placed, options, own, some, seeds))
        fetched = self.engine.fetch(results)
        return [take(fetched[i // _SIDE_BY_SIDE], i % _SIDE_BY_SIDE) for i in range(len(counts))]

    def fit(
        self,
        counts: Sequence[int],
        keys: np.ndarray,
        tied: bool = False,
        given: Points | None = None,
    ) -> list[Candidate]:
        """Fit a mixture of each size, from any ``given`` seeds. ``tied`` shares one covariance."""
        if self._needs_homes:
            seeded = self.starts(counts, keys, given, most_steps=1)
            options = dataclasses.replace(self.options, tied=tied)
            return [
                self.fit_from(self.mixture_of(each).centres, planned(options, count))
                for each, count in zip(seeded, counts, strict=True)
            ]
        ends = self.starts(counts, keys, given, tied=tied)
        if any(map(self.must_start_again, ends)):
            return self.fit(counts, keys, tied, given)
        return [self.assess(last, tied) for last in ends]

    def seeds(self, count: int, rng: np.random.Generator) -> Points:
        """Return those of k-means++, from the program that the starts need anyway."""
        (first,) = self.starts([count], new_key(rng, 1), most_steps=1)
        return np.asarray(self.mixture_of(first).centres)

    def k_means(self, count: int, rng: np.random.Generator) -> Points:
        """Return the centres after the steps that open a start."""
        steps = self.options.hard_steps + 1
        (last,) = self.starts(
            [count], new_key(rng, 1), hard_steps=steps, fewest_steps=steps, most_steps=steps
        )
        return np.asarray(self.mixture_of(last).centres)

    def fit_from(self, centres: AnyArray, options: Options) -> Candidate:
        """Start from k-means at ``centres``."""
        tiling = self.tiling_for(LocalMixture.spheres(centres, self.periods))
        count, slots = len(centres), tiling.slots
        start = Moments.at(widened(pad(centres, slots), self.width), np.arange(slots) < count)
        last = self.engine.fetch(self.run(run_em, self.place(tiling), start, options))
        again = self.must_start_again(last)
        return self.fit_from(centres, options) if again else self.assess(last, options.tied)

    def must_start_again(self, last: Step) -> bool:
        """Return whether monomials spoilt these steps, and if so turn to differences."""
        if not self.exact and not criteria(self.on_host, last, self.options).resolved:
            self.exact = True
            return True
        require_finite(last.capped)
        return False

    def mixture_of(self, last: Step) -> LocalMixture:
        """Return the live components, without any padding."""
        fitted = last.mixture.take(np.isfinite(last.mixture.log_weights))
        d = self.summary.n_features
        centres = wrapped(fitted.centres[:, :d], self.periods)
        return LocalMixture(centres, fitted.log_weights, fitted.whiteners[:, :d, :d], self.periods)

    def assess(self, last: Step, tied: bool = False) -> Candidate:
        found = criteria(self.on_host, last, dataclasses.replace(self.options, tied=tied))
        aicc = -2 * self.summary.n_observations * float(found.penalised)
        figures = float(found.log_likelihood), aicc, float(found.penalty), bool(found.converged)
        return Candidate(self.mixture_of(last), *figures, tied, float(found.merit))

    def overlaps(self, mixture: LocalMixture, tied: bool) -> Overlaps:
        """Start the sums of what components share. A ``tied`` covariance owes one row little."""
        self.exact |= mixture.needs_differences
        layout, points, tiling = self.place(self.tiling_for(mixture))
        density = mixture.widened(self.width).padded(tiling.slots).gaussians()
        prior = float(prior_rows(self.summary.n_features) + tied * self.summary.n_observations)
        effort = effort_for(self.engine.memory, self.length * self.width)  # It takes no steps.
        layout = layout._replace(plan=layout.plan._replace(effort=effort))
        return self.run(find_overlaps, (layout, points, tiling), density, prior)
