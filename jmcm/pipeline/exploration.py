"""Trying mixtures of the kind that the settings ask for, from few components to many."""

import dataclasses
import math
import warnings
from collections.abc import Callable

import numpy as np

from jmcm.coordinates.frame import Frame
from jmcm.density.candidate import Candidate
from jmcm.density.local import LocalMixture
from jmcm.density.shared.fit import SharedFitter
from jmcm.density.shared.path import SharedPath
from jmcm.density.shared.tilt import tilt_of_components
from jmcm.exceptions import ClusteringWarning
from jmcm.mixtures.cover import Cover
from jmcm.mixtures.fitter import Fitter
from jmcm.mixtures.sizes import Sizes
from jmcm.pipeline.settings import FitContext
from jmcm.progress import Report, silent
from jmcm.summary.summary import Summary
from jmcm.summary.tilt import tilt, tilt_of_cells


@dataclasses.dataclass(frozen=True)
class Exploration:
    """The mixtures that were tried on a summary, in a frame that the search may have turned."""

    frame: Frame
    summary: Summary
    path: Sizes | Cover | SharedPath | None
    best: Candidate
    cut_short: bool  # whether the summary asked for more components than were tried

    @property
    def tried(self) -> list[Candidate]:
        return [] if self.path is None else self.path.tried


@dataclasses.dataclass(frozen=True)
class Grown:
    """The mixture that all the rows asked for."""

    fit: Candidate
    summary: Summary  # the part of its evidence that the model keeps
    fitter: Fitter | None = None  # with all the evidence; None if it did not have to grow


Grow = Callable[[Exploration, Report], Grown]


def search_mixtures(
    frame: Frame,
    working_length: float,
    summary: Summary,
    context: FitContext,
    report: Report = silent,
    may_turn: bool = True,
    start: LocalMixture | None = None,
) -> Exploration:
    """Fit the kind that the settings ask for. An earlier ``start`` only has to grow."""
    settings, engine, rng = context.settings, context.engine, context.rng
    if summary.climbed:
        fitter = Fitter(summary, None, engine, not settings.decorrelate)
        cover = Cover(fitter, rng, None if start is None else np.asarray(start.centres))
        return Exploration(frame, summary, cover, cover.best(report), False)
    if start is not None:
        unscored = Candidate(start, math.nan, math.inf, math.inf, True, False)
        return Exploration(frame, summary, None, unscored, False)
    may_turn &= settings.decorrelate and frame.periods is None
    if not settings.papers_mixture:
        fitter = Fitter(summary, frame.periods, engine, not settings.decorrelate)
        if (
            may_turn
            and (axes := tilt_of_cells(summary, lambda count: fitter.k_means(count, rng)))
            is not None
        ):
            frame, summary = frame.turned(axes), tilt(summary, axes)
            fitter = Fitter(summary, None, engine)
        local = Sizes(fitter, settings.covariance == "auto", rng)
        return Exploration(frame, summary, local, local.best(report), local.cut_short)

    bandwidth = None if isinstance(settings.bandwidth, str) else settings.bandwidth / working_length
    path = SharedPath(SharedFitter(summary, engine, rng), bandwidth)
    best = path.best(report)
    if may_turn and (axes := tilt_of_components(path.tried, best, summary, engine)) is not None:
        frame, summary = frame.turned(axes), tilt(summary, axes)
        path = SharedPath(SharedFitter(summary, engine, rng), bandwidth)
        best = path.best(report)
    return Exploration(frame, summary, path, best, False)


def warn_unless_converged(fit: Candidate) -> None:
    if not fit.converged:
        warnings.warn(
            "The mixture was still improving at the limit on its steps, or on its components.",
            ClusteringWarning,
            stacklevel=2,
        )
