"""The whole method, from rows to a fitted state."""

import dataclasses
import math
import warnings

import numpy as np

from jmcm._types import Points
from jmcm.coordinates.choice import choose_frame
from jmcm.coordinates.discrete import are_categories
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.oddities import named, warn_of_metadata, warn_of_oddities
from jmcm.coordinates.projection import Projector
from jmcm.coordinates.remoteness import Remoteness
from jmcm.density.background import Background, find_background
from jmcm.density.local import LocalMixture
from jmcm.density.placed import PlacedMixture
from jmcm.device.hosts import Hosts
from jmcm.exceptions import ClusteringWarning
from jmcm.fitted import Fitted
from jmcm.hierarchy.choice import Support, at_resolution, choose_k
from jmcm.hierarchy.losses import LossTable
from jmcm.hierarchy.tree import MergeTree
from jmcm.labels.basins import MODE_DTYPE, certainty_for
from jmcm.labels.codes import code_like_columns, columns_behind_splits
from jmcm.labels.labeller import Labeller
from jmcm.labels.locating import Located, rehearse_labels
from jmcm.mixtures.fitter import Fitter
from jmcm.morse.graph import reorder_modes, warn_if_incomplete
from jmcm.pipeline.anchors import Embedded, sample_rows
from jmcm.pipeline.candidates import Choice, choose_density
from jmcm.pipeline.exploration import Exploration, Grown
from jmcm.pipeline.growing import examiner, grown_if_needed, without_rows
from jmcm.pipeline.keeping import densest_of, originals_of, with_points
from jmcm.pipeline.mapping import tally_rows, tally_summary, tree_of
from jmcm.pipeline.metric import choose_embedding
from jmcm.pipeline.rehearsal import rehearse_large_fit
from jmcm.pipeline.settings import FitContext
from jmcm.progress import Report
from jmcm.rows.lookup import looked_up
from jmcm.rows.sample import Sample
from jmcm.rows.source import Source
from jmcm.rows.validation import check_periods
from jmcm.summary.importance import Seeding, summarise
from jmcm.summary.repeats import as_categories
from jmcm.summary.summary import Summary


def summarise_in(
    projector: Projector, sample: Sample, context: FitContext, seeding: Seeding | None = None
) -> Summary:
    size = context.settings.summary_size
    return summarise(projector, sample, size, context.rng, context.hosts, seeding)


def choose_coordinates(source: Source, sample: Sample, context: FitContext) -> tuple[Frame, float]:
    """Return the working coordinates, and the length of 1 there in the user's units."""
    settings = context.settings
    periods = check_periods(settings.period, source.n_features)
    frame = context.hosts.agree(
        choose_frame(
            sample,
            periods,
            settings.standardize,
            settings.n_dimensions,
            settings.unskew,
            source.eps,
        )
    )
    if source.remoteness is None:  # These are the user's columns.
        warn_of_oddities(sample, frame, source.names)
    log_volume = frame.log_jacobian
    if (frame.warp.bent * frame.measured).any():
        log_volume = np.average(frame.log_volume(sample.rows), weights=sample.weights)
    return frame, math.exp(-log_volume / frame.forward.shape[1])


def fit_rows(source: Source, context: FitContext) -> Fitted:
    """Run every stage on this host's rows, with those of the other hosts if there are any."""
    fitted = fit_in_coordinates(source, context)
    with context.timing("keeping"):
        originals, densest = (
            originals_of(fitted, source, context),
            densest_of(fitted, source, context.engine),
        )
    return dataclasses.replace(fitted, originals=originals, densest=densest)


def fit_in_coordinates(source: Source, context: FitContext) -> Fitted:
    with context.timing("summary"):
        sample = None if source.is_wide_sparse else sample_rows(source, context)
        embedded = choose_embedding(source, sample, context)
    if embedded is None:
        assert sample is not None
        return _fit_framed(source, sample, None, context)
    warn_of_metadata(embedded.embedding.reduction, source.names)
    if sample is not None and embedded.embedding.reduction.used is None:
        warn_of_oddities(sample, None, source.names)
    with context.timing("embedding"):
        points = embedded.embedding.apply(source, context.engine)
    if embedded.summary is not None:
        return _fit_climbed(points, embedded, context)
    return fit_on_axes(points, embedded, context)


def fit_on_axes(points: Source, embedded: Embedded, context: FitContext) -> Fitted:
    """Fit the points of a linear embedding, whose axes are chosen and share a unit."""
    settings = dataclasses.replace(context.settings, standardize=False, n_dimensions=None)
    context = dataclasses.replace(context, settings=settings)
    with context.timing("summary"):
        sample = sample_rows(points, context)
    return _fit_framed(points, sample, embedded, context)


def _fit_climbed(points: Source, embedded: Embedded, context: FitContext) -> Fitted:
    """Fit the density to the anchors. It does not grow, as other rows only follow them."""
    length = float(embedded.embedding.reduction.length) / math.sqrt(points.n_features)
    choice = density_of_anchors(embedded, length, context)
    projector = Projector(points, choice.frame, context.engine)
    fitted, located = _merged(choice, length, projector, context)
    return _labelled(behind(embedded, fitted, context), points, located, context)


def density_of_anchors(
    embedded: Embedded, length: float, context: FitContext, start: LocalMixture | None = None
) -> Choice:
    """The lone anchors stay in the summary, since a later batch may bring their groups."""
    grouped = embedded.grouped
    frame = Frame.identity(grouped.n_features)
    choice = choose_density(frame, length, grouped, context, without_rows(context), start=start)
    return dataclasses.replace(choice, summary=embedded.summary)  # type: ignore[arg-type]


def behind(embedded: Embedded, fitted: Fitted, context: FitContext) -> Fitted:
    """Put an embedding in front of a fit of its points."""
    if context.settings.noise_threshold == "auto" and fitted.summary.climbed:
        fitted = dataclasses.replace(fitted, noise_threshold=embedded.noise_threshold)
    return dataclasses.replace(fitted, embedding=embedded.embedding, remoteness=embedded.remoteness)


def _fit_framed(
    source: Source, sample: Sample, embedded: Embedded | None, context: FitContext
) -> Fitted:
    def by_the_fitter(points: Summary, count: int) -> Points:
        return Fitter(points, frame.periods, context.engine).seeds(count, context.rng)

    with context.timing("summary"):
        frame, working_length = choose_coordinates(source, sample, context)
        projector = Projector(source, frame, context.engine, keeping=True)
        rehearse_large_fit(projector, sample, context)
        seeding = None if context.settings.papers_mixture else by_the_fitter
        summary = summarise_in(projector, sample, context, seeding)
        if are_categories(sample):
            summary = as_categories(summary)
    if embedded is not None:
        working_length *= float(embedded.embedding.reduction.length)

    def grow(search: Exploration, report: Report) -> Grown:
        nonlocal projector
        projector = projector.in_frame(context.hosts.agree(search.frame))
        whole = np.isinf(sample.cutoff) and len(summary.points) == len(sample.rows)
        examine = None if whole else examiner(projector, sample, search.summary, context)
        grown = grown_if_needed(search, examine, context, report)
        if isinstance(grown.fit.mixture, LocalMixture):
            rehearse_labels(projector, grown.fit.mixture)
        return grown

    choice = choose_density(frame, working_length, summary, context, grow)
    fitted, located = _merged(choice, working_length, projector, context)
    if embedded is None:
        remoteness = Remoteness.of_frame(frame, sample.rows)
        fitted = dataclasses.replace(fitted, remoteness=remoteness)
        _warn_of_codes(fitted, sample, source, context)
    else:
        fitted = behind(embedded, fitted, context)
    return _labelled(fitted, source, located, context)


def _merged(
    choice: Choice, working_length: float, projector: Projector, context: FitContext
) -> tuple[Fitted, Located]:
    """Label the rows, merge the modes and choose k. The rows' modes get their final numbers."""
    table, located = tally_rows(choice.found, projector, choice.summary, context)
    tree, support = merged_and_cut(choice, table, context)
    looked_up(np.argsort(tree.order).astype(MODE_DTYPE), located.modes, located.modes)
    return assemble(choice, working_length, tree, table, support, context), located


def _labelled(fitted: Fitted, source: Source, located: Located, context: FitContext) -> Fitted:
    fitted = with_rows(fitted, source, located.modes, located.log_density, context)
    return with_noise_counted(fitted, source, located.modes, fitted.row_modes, context.hosts)


def merged_and_cut(
    choice: Choice, table: LossTable, context: FitContext
) -> tuple[MergeTree, Support]:
    with context.timing("merging"):
        tree = tree_of(choice.found, table, choice.summary, context.settings)
        if np.isnan(tree.probability).any():  # the paper's order, with k given
            support = Support.only(min(context.settings.n_clusters or 1, tree.n_occupied))
        else:
            support = choose_k(tree, choice.found.sampling.signal(table))
        return context.hosts.agree((tree, support))  # Unlike hosts may round differently.


def _warn_of_codes(fitted: Fitted, sample: Sample, source: Source, context: FitContext) -> None:
    if fitted.n_clusters == 1 or not len(codes := code_like_columns(sample.rows)):
        return
    modes = Labeller(fitted, context.engine).basins(Source(sample.rows))
    if blamed := columns_behind_splits(sample.rows, modes, codes, fitted.tree, fitted.n_clusters):
        warnings.warn(
            f"Some clusters differ only in the flags or codes of {named(blamed, source.names)}, "
            "each value of which makes a mode. Leave them out, unless you want that.",
            ClusteringWarning,
            stacklevel=2,
        )


def assemble(
    choice: Choice,
    working_length: float,
    tree: MergeTree,
    table: LossTable,
    support: Support,
    context: FitContext,
) -> Fitted:
    """Settle k, and number the modes so that mode i founds cluster i."""
    found, summary = choice.found, choice.summary
    warn_if_incomplete(found.graph)
    settings, threshold = context.settings, context.settings.noise_threshold
    placed = PlacedMixture(found.mixture, found.neighbours, context.engine)
    numbers = np.argsort(tree.order)
    chosen = at_resolution(tree, int(support.n_clusters[0]), settings.resolution)
    background = Background.none(placed.local)
    if threshold == "auto" and not summary.climbed:
        background = find_background(placed, summary, thorough=True)
    return Fitted(
        embedding=None,
        frame=choice.frame,
        remoteness=None,
        working_length=working_length,
        summary=summary,
        mixture=found.mixture,
        neighbours=found.neighbours,
        step_size=float(settings.step_size),
        certainty=certainty_for(summary.n_features, settings.papers_mixture),
        graph=reorder_modes(found.graph, tree.order),
        tree=dataclasses.replace(tree, order=np.arange(len(tree.order))),
        component_modes=numbers[found.component_modes],
        losses=dataclasses.replace(table, modes=numbers[table.modes]),
        n_clusters=tree.available(settings.n_clusters or chosen),
        support=support,
        path=choice.path,
        weight_at_search=summary.weights.sum(),
        noise_threshold=math.inf if threshold is None or isinstance(threshold, str) else threshold,
        background=background,
        noise_weights=np.zeros(len(numbers)),
        row_modes=np.empty(0, MODE_DTYPE),
        row_log_density=np.empty(0, np.float32),
        sampling=found.sampling.reordered(tree.order),
    )


def assemble_on(counted: Summary, choice: Choice, length: float, context: FitContext) -> Fitted:
    """Merge and assemble with no rows at hand, by the sizes among points that every host has."""
    table = context.hosts.agree(tally_summary(choice.found, counted, context)[0])
    tree, support = merged_and_cut(choice, table, context)
    return assemble(choice, length, tree, table, support, context)


def with_rows(
    fitted: Fitted, source: Source, modes: np.ndarray, log_density: np.ndarray, context: FitContext
) -> Fitted:
    """Make ``source``, whose rows climb to ``modes``, the training rows."""
    kept = (
        Labeller(fitted, context.engine).without_noise(source, modes)
        if fitted.marks_noise
        else modes
    )
    fitted = dataclasses.replace(fitted, row_modes=kept, row_log_density=log_density)
    return with_points(fitted, source)


def with_noise_counted(
    fitted: Fitted, source: Source, modes: np.ndarray, kept: np.ndarray, hosts: Hosts
) -> Fitted:
    """Add up the noise in each mode, among the rows that its size was counted on."""
    if not fitted.marks_noise:
        return fitted
    noise = np.flatnonzero(kept < 0)
    weights = np.bincount(modes[noise], source.weights_of(noise), len(fitted.noise_weights))
    return dataclasses.replace(fitted, noise_weights=hosts.add(weights.astype(float))[0])


def with_noise_estimated(fitted: Fitted, every: Source, context: FitContext) -> Fitted:
    """Count the noise among points that stand for all the rows, and that every host has."""
    if not fitted.marks_noise:
        return fitted
    labeller = Labeller(fitted, context.engine)
    modes = labeller.basins(every)
    return with_noise_counted(fitted, every, modes, labeller.without_noise(every, modes), Hosts())
