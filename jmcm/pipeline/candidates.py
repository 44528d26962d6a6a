"""Choosing the density: the least AICc, or a finer mixture if that has too few modes."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable

import numpy as np

from jmcm._types import record
from jmcm.coordinates.frame import Frame
from jmcm.density.candidate import Candidate, Path
from jmcm.density.local.cover import CoverPath
from jmcm.density.local.fit import LocalFitter
from jmcm.density.local.path import MOST_FINER, LocalPath
from jmcm.density.neighbourhoods import MOST_DENSE
from jmcm.density.shared.fit import Fitter
from jmcm.density.shared.path import SharedPath
from jmcm.density.shared.tilt import tilt_of_components
from jmcm.exceptions import ClusteringWarning
from jmcm.hierarchy.choice import has_structure
from jmcm.hierarchy.stability import Refit
from jmcm.hierarchy.tree import MergeTree
from jmcm.pipeline.mapping import MixtureMap, map_mixture, merge_summary
from jmcm.pipeline.settings import FitContext
from jmcm.progress import Report, progress_bar, reporter, silent
from jmcm.summary.dip import dip_z
from jmcm.summary.summary import Summary
from jmcm.summary.tilt import tilt, tilt_of_cells

_AMPLE_MODES = 3  # times k; with that many, a finer mixture would only add small ones


@dataclasses.dataclass(frozen=True)
class Exploration:
    """The mixtures that were tried on a summary, in a frame that the search may have turned."""

    frame: Frame
    summary: Summary
    path: LocalPath | CoverPath | SharedPath
    best: Candidate
    cut_short: bool  # whether the summary asked for more components than were tried


@dataclasses.dataclass(frozen=True)
class Grown:
    """The mixture that all the rows asked for."""

    fit: Candidate
    evidence: Summary  # what it was fitted on
    summary: Summary  # the part of that which the model keeps


Grow = Callable[[Exploration, Report], Grown]


def search_mixtures(
    frame: Frame,
    working_length: float,
    summary: Summary,
    context: FitContext,
    report: Report = silent,
    may_turn: bool = True,
) -> Exploration:
    """Fit the kind that the settings ask for."""
    settings, engine, rng = context.settings, context.engine, context.rng
    if summary.climbed:
        fitter = LocalFitter(summary, None, not settings.decorrelate, engine)
        cover = CoverPath(fitter, rng)
        return Exploration(frame, summary, cover, cover.best(report), False)
    may_turn &= settings.decorrelate and frame.periods is None
    if not settings.papers_mixture:
        if may_turn and (axes := tilt_of_cells(summary, rng)) is not None:
            frame, summary = frame.turned(axes), tilt(summary, axes)
        fitter = LocalFitter(summary, frame.periods, not settings.decorrelate, engine)
        local = LocalPath(fitter, settings.covariance == "auto", rng)
        return Exploration(frame, summary, local, local.best(report), local.cut_short)

    bandwidth = None if isinstance(settings.bandwidth, str) else settings.bandwidth / working_length
    path = SharedPath(Fitter(summary, engine, rng), bandwidth)
    best = path.best(report)
    if may_turn and (axes := tilt_of_components(path.tried, best, summary, engine)) is not None:
        frame, summary = frame.turned(axes), tilt(summary, axes)
        path = SharedPath(Fitter(summary, engine, rng), bandwidth)
        best = path.best(report)
    return Exploration(frame, summary, path, best, False)


def warn_unless_converged(fit: Candidate) -> None:
    if not fit.converged:
        warnings.warn(
            "The mixture was still improving at the limit on its steps, or on its components.",
            ClusteringWarning,
            stacklevel=2,
        )


def _with_enough_modes(
    search: Exploration, grown: Grown, context: FitContext, report: Report
) -> tuple[Candidate, dict[Candidate, MixtureMap]]:
    """Return the coarsest candidate that has k clusters, and the map of each that was tried."""
    settings, k, maps, merits = context.settings, context.settings.n_clusters or 1, {}, {}
    finer = search.path.finer(search.best)
    if grown.fit is not search.best:
        finer = (fit for fit in finer if fit.n_components > grown.fit.n_components)
    for fit in itertools.chain([grown.fit], finer):
        evidence = grown.evidence if fit is grown.fit else search.summary
        maps[fit] = map_mixture(fit.mixture, fit.shared, grown.summary, context, evidence, report)
        if k == 1 or settings.bandwidth != "auto" or len(maps[fit].neighbours) > MOST_FINER:
            return fit, maps
        tree = merge_summary(maps[fit], grown.summary, context)[0]
        merits[fit] = (min(tree.n_occupied, k), min(tree.n_large, k))
        if tree.n_large >= k or tree.n_occupied >= _AMPLE_MODES * k:
            break
    return max(merits, key=merits.__getitem__), maps


@dataclasses.dataclass(frozen=True)
class Checks:
    """What the choice of k knows beside the tree."""

    dip: float
    refits: list[Refit]


def first_dip(tree: MergeTree, modes: np.ndarray, summary: Summary) -> float:
    """Return the depth of the first split's valley among the summary's points, of these modes."""
    return dip_z(summary, tree.cut(2)[modes] > 0) if tree.n_large > 1 else 0.0


def _checks(search: Exploration, found: MixtureMap, context: FitContext, report: Report) -> Checks:
    """Fit again from other starts, to see which cuts hold. One group has no cuts to compare."""
    summary, refits = search.summary, []
    if search.cut_short or len(found.neighbours) > 2 * MOST_DENSE:
        return Checks(0.0, [])  # The summary cannot confirm a mixture that has outgrown it.
    tree, _, located = merge_summary(found, summary, context)
    dip = first_dip(tree, located.modes, summary)
    weights = summary.weights * found.foreground[located.modes] / found.observation_weight
    fits = search.path.refits(search.best) if has_structure(tree, dip) else []
    for done, fit in enumerate(fits):
        report(done / len(fits), "refits")
        other = map_mixture(fit.mixture, fit.shared, summary, context)
        # Separation depends on the count of observations, so both trees must count alike.
        other = dataclasses.replace(other, observation_weight=found.observation_weight)
        other_tree, _, theirs = merge_summary(other, summary, context)
        refits.append(Refit.of(other_tree, located.modes, theirs.modes, weights))
    return Checks(dip, refits)


@record
class Choice:
    """The chosen density, in a frame that the search may have turned."""

    frame: Frame
    summary: Summary
    found: MixtureMap
    path: Path


def choose_density(
    frame: Frame,
    working_length: float,
    summary: Summary,
    context: FitContext,
    grow: Grow,
    may_turn: bool = True,
) -> tuple[Choice, Checks]:
    """Choose a mixture, grow it, and find its modes and saddles. Without k, refit it too."""
    with (
        context.timing("density"),
        progress_bar("compiling and fitting", 100, context.settings.progress) as bar,
    ):
        search = search_mixtures(
            frame, working_length, summary, context, reporter(bar, 0, 0.25), may_turn
        )
        grown = grow(search, reporter(bar, 0.25, 0.65))
        chosen, maps = _with_enough_modes(search, grown, context, reporter(bar, 0.65, 0.85))
        checks = Checks(0.0, [])
        if context.settings.n_clusters is None:
            checks = _checks(search, maps[chosen], context, reporter(bar, 0.85, 1))
    warn_unless_converged(chosen)
    tried = sorted(
        dict.fromkeys([*search.path.tried, grown.fit]), key=lambda fit: -fit.mixture.bandwidth
    )
    n_modes = {fit: len(found.graph.modes) for fit, found in maps.items()}
    path = Path.of(tried, n_modes, chosen, search.summary, working_length)
    # Hosts do the same sums, but unlike devices may round them differently.
    return context.hosts.agree(Choice(search.frame, grown.summary, maps[chosen], path)), checks
