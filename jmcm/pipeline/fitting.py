"""The whole method, from rows to a fitted state."""

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from jmcm.coordinates.choice import choose_frame
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.projection import Projector
from jmcm.coordinates.remoteness import Remoteness
from jmcm.density.background import Background, find_background
from jmcm.density.local import LocalMixture
from jmcm.density.placed import PlacedMixture
from jmcm.device.hosts import Hosts
from jmcm.exceptions import ClusteringWarning
from jmcm.fitted import Fitted
from jmcm.hierarchy.choice import Support, choose_k
from jmcm.hierarchy.losses import LossTable
from jmcm.hierarchy.order import Kept
from jmcm.hierarchy.rare import rare_splits, wanted_cuts, with_rare_groups
from jmcm.hierarchy.resolution import at_resolution
from jmcm.hierarchy.structure import has_structure
from jmcm.hierarchy.tree import MergeTree
from jmcm.labels.basins import MODE_DTYPE, certainty_for
from jmcm.labels.codes import code_like_columns, columns_behind_splits
from jmcm.labels.labeller import Labeller
from jmcm.labels.locating import Located, prepare_labels
from jmcm.morse.graph import reorder_modes, warn_if_incomplete
from jmcm.pipeline.anchors import Embedded, sample_rows
from jmcm.pipeline.candidates import Checks, Choice, choose_density
from jmcm.pipeline.exploration import Exploration, Grown
from jmcm.pipeline.growing import examiner, grown_if_needed, without_rows
from jmcm.pipeline.mapping import merge_rows, tree_of
from jmcm.pipeline.metric import choose_embedding, on_sphere
from jmcm.pipeline.settings import FitContext
from jmcm.progress import Report
from jmcm.rows.lookup import looked_up
from jmcm.rows.sample import Sample
from jmcm.rows.source import Source
from jmcm.rows.validation import check_periods
from jmcm.summary.dip import can_show_a_dip
from jmcm.summary.importance import summarise
from jmcm.summary.summary import Summary

_REMOTE_ENOUGH = 0.999  # the outlier score of noise among climbed rows, which have no background


def summarise_in(frame: Frame, source: Source, sample: Sample, context: FitContext) -> Summary:
    size = context.settings.summary_size
    return summarise(source, sample, frame, size, context.rng, context.engine, context.hosts)


def choose_coordinates(source: Source, sample: Sample, context: FitContext) -> tuple[Frame, float]:
    """Return the working coordinates, and the length of 1 there in the user's units."""
    settings, dtype = context.settings, source.rows.dtype
    eps = jnp.finfo(dtype).eps if jnp.issubdtype(dtype, jnp.floating) else np.finfo(float).eps
    periods = check_periods(settings.period, source.n_features)
    frame = context.hosts.agree(
        choose_frame(
            sample,
            periods,
            settings.standardize,
            settings.n_dimensions,
            settings.unskew,
            float(eps),
        )
    )
    log_volume = frame.log_jacobian
    if (frame.warp.bent * frame.measured).any():
        log_volume = np.average(frame.log_volume(sample.rows), weights=sample.weights)
    return frame, math.exp(-log_volume / frame.forward.shape[1])


def fit_rows(source: Source, context: FitContext) -> Fitted:
    """Run every stage on this host's rows, with those of the other hosts if there are any."""
    with context.timing("summary"):
        sample = None if source.is_wide_sparse else sample_rows(source, context)
        source = dataclasses.replace(source, checked=True)
        embedded = choose_embedding(source, sample, context)
    if embedded is None:
        assert sample is not None
        return _fit_framed(source, sample, None, context)
    with context.timing("embedding"):
        points = embedded.embedding.apply(source, context.engine)
    if embedded.summary is not None:
        return _fit_climbed(points, embedded, context)
    # The axes are chosen, and share a unit.
    settings = dataclasses.replace(context.settings, standardize=False, n_dimensions=None)
    context = dataclasses.replace(context, settings=settings)
    with context.timing("summary"):
        sample = sample_rows(points, context)
    return _fit_framed(points, sample, embedded, context)


def _fit_climbed(points: Source, embedded: Embedded, context: FitContext) -> Fitted:
    """Fit the density to the anchors. It does not grow, as other rows only follow them."""
    assert embedded.summary is not None
    frame, grow = Frame.identity(points.n_features), without_rows(context)
    length = float(embedded.embedding.reduction.length) / math.sqrt(points.n_features)
    choice, checks = choose_density(frame, length, embedded.summary, context, grow)
    projector = Projector(points, frame, context.engine)
    fitted, located = _merged(choice, checks, length, projector, context)
    return _labelled(behind(embedded, fitted), points, located, context)


def behind(embedded: Embedded, fitted: Fitted) -> Fitted:
    """Put an embedding in front of a fit of its points."""
    return dataclasses.replace(fitted, embedding=embedded.embedding, remoteness=embedded.remoteness)


def _fit_framed(
    source: Source, sample: Sample, embedded: Embedded | None, context: FitContext
) -> Fitted:
    spherical = on_sphere(sample, None if embedded is None else embedded.embedding)
    context = dataclasses.replace(context, on_sphere=spherical)
    with context.timing("summary"):
        frame, working_length = choose_coordinates(source, sample, context)
        summary = summarise_in(frame, source, sample, context)
    if embedded is not None:
        working_length *= float(embedded.embedding.reduction.length)
    projector = Projector(source, frame, context.engine, keeping=True)

    def grow(search: Exploration, report: Report) -> Grown:
        nonlocal projector
        projector = projector.in_frame(context.hosts.agree(search.frame))
        whole = np.isinf(sample.cutoff) and len(summary.points) == len(sample.rows)
        examine = None if whole else examiner(projector, sample, search.summary, context)
        grown = grown_if_needed(search, examine, context, report)
        if isinstance(grown.fit.mixture, LocalMixture):
            prepare_labels(projector, grown.fit.mixture)
        return grown

    choice, checks = choose_density(frame, working_length, summary, context, grow)
    fitted, located = _merged(choice, checks, working_length, projector, context)
    if embedded is None:
        remoteness = Remoteness.of_frame(frame, sample.rows)
        fitted = dataclasses.replace(fitted, remoteness=remoteness)
        _warn_of_codes(fitted, sample, source, context)
    else:
        fitted = behind(embedded, fitted)
    return _labelled(fitted, source, located, context)


def _merged(
    choice: Choice, checks: Checks, working_length: float, projector: Projector, context: FitContext
) -> tuple[Fitted, Located]:
    """Label the rows, merge the modes and choose k. The rows' modes get their final numbers."""
    tree, table, located = merge_rows(choice.found, projector, choice.summary, context)
    tree, support = settle_k(choice, tree, table, checks, context)
    looked_up(np.argsort(tree.order).astype(MODE_DTYPE), located.modes, located.modes)
    return assemble(choice, working_length, tree, table, support, context), located


def _labelled(fitted: Fitted, source: Source, located: Located, context: FitContext) -> Fitted:
    fitted = with_rows(fitted, source, located.modes, located.log_density, context)
    return with_noise_counted(fitted, source, located.modes, fitted.row_modes, context.hosts)


def structure_in(tree: MergeTree, dip: float, summary: Summary, context: FitContext) -> bool:
    return has_structure(tree, dip, context.on_sphere and can_show_a_dip(summary))


def settle_k(
    choice: Choice, tree: MergeTree, table: LossTable, checks: Checks, context: FitContext
) -> tuple[MergeTree, Support]:
    """Choose k. Unless it is given, rare groups then move up the tree to join that cut."""
    settings, summary, total = context.settings, choice.summary, table.weights.sum()
    support = Support.one_cluster()
    if structure_in(tree, checks.dip, summary, context):
        # The refits are the first host's, and fit its modes alone.
        refits = checks.refits if context.hosts.alone or jax.process_index() == 0 else ()
        support = choose_k(tree, refits, summary, choice.found.observation_weight)
    support = context.hosts.agree(support)
    k, rare = int(support.n_clusters[0]), rare_splits(tree, total, summary.observation_weight)
    if settings.n_clusters or settings.merge_order == "loss" or not rare[k - 1 :].any():
        return tree, support
    cuts = wanted_cuts(tree, k, rare)
    tree = tree_of(dataclasses.replace(choice.found, kept=Kept(cuts)), table, summary, settings)
    return tree, with_rare_groups(support, rare, tree, cuts)


def _warn_of_codes(fitted: Fitted, sample: Sample, source: Source, context: FitContext) -> None:
    if fitted.n_clusters == 1 or not len(codes := code_like_columns(sample.rows)):
        return
    modes = Labeller(fitted, context.engine).basins(Source(sample.rows))
    if blamed := columns_behind_splits(sample.rows, modes, codes, fitted.tree, fitted.n_clusters):
        names = ", ".join(repr(source.names[c]) if source.names else str(c) for c in blamed)
        warnings.warn(
            f"Some clusters differ only in the flags or codes of column{'s' * (len(blamed) > 1)} "
            f"{names}, each value of which makes a mode. Leave them out, unless you want that.",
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
    if threshold == "auto" and summary.climbed:
        threshold = _REMOTE_ENOUGH
    elif threshold == "auto":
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
    )


def with_rows(
    fitted: Fitted, source: Source, modes: np.ndarray, log_density: np.ndarray, context: FitContext
) -> Fitted:
    """Make ``source``, whose rows climb to ``modes``, the training rows."""
    kept = (
        Labeller(fitted, context.engine).without_noise(source, modes)
        if fitted.marks_noise
        else modes
    )
    return dataclasses.replace(fitted, row_modes=kept, row_log_density=log_density)


def with_noise_counted(
    fitted: Fitted, source: Source, modes: np.ndarray, kept: np.ndarray, hosts: Hosts
) -> Fitted:
    """Add up the noise in each mode, among the rows that its size was counted on."""
    if not fitted.marks_noise:
        return fitted
    noise = np.flatnonzero(kept < 0)
    weights = np.bincount(modes[noise], source.weights_of(noise), len(fitted.noise_weights))
    return dataclasses.replace(fitted, noise_weights=hosts.add(weights.astype(float))[0])
