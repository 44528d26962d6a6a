"""Adding a batch of rows to a fitted state."""

import dataclasses
import warnings
from typing import TypeVar

import jax
import numpy as np
import optax

from jmcm.coordinates.constants import residues
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.projection import Projector
from jmcm.density.local import LocalMixture
from jmcm.density.placed import AnyMixture, PlacedMixture
from jmcm.density.refine import refine_mixture
from jmcm.device.hosts import Hosts
from jmcm.device.padding import capacity, pad, row_capacity
from jmcm.exceptions import ClusteringWarning
from jmcm.fitted import Fitted
from jmcm.labels.labeller import Labeller
from jmcm.mixtures.growth.evidence import Evidence
from jmcm.pipeline.anchors import pooled_embedding, sample_rows
from jmcm.pipeline.candidates import Choice, choose_density
from jmcm.pipeline.exploration import Exploration, Grow, Grown
from jmcm.pipeline.fitting import (
    assemble,
    behind,
    density_of_anchors,
    merged_and_cut,
    originals_of,
    summarise_in,
    with_noise_counted,
    with_rows,
)
from jmcm.pipeline.growing import examiner, grow_mixture, without_rows
from jmcm.pipeline.mapping import map_mixture, tally_summary
from jmcm.pipeline.settings import FitContext
from jmcm.progress import Report
from jmcm.rows.sample import Sample
from jmcm.rows.source import Source
from jmcm.summary.importance import compress, pool
from jmcm.summary.originals import Originals
from jmcm.summary.summary import Summary

_Mixture = TypeVar("_Mixture", bound=AnyMixture)

_GROWTH = 1.5  # of the weight seen, after which the mixture is chosen again
_RARE = 0.01
_SURPRISE = 2.0  # nats below the rarest rows so far


def add_rows(
    fitted: Fitted,
    source: Source,
    context: FitContext,
    optimizer: optax.GradientTransformation | None,
) -> Fitted:
    """Pool the batch with the summary of the earlier rows, and bring the model up to date."""
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}."
        )
    if fitted.summary.climbed:
        updated = _with_new_anchors(fitted, source, context)
    else:
        updated = _with_pooled_summary(fitted, source, context, optimizer)
    return dataclasses.replace(updated, originals=_originals(fitted, updated, source, context))


def _originals(
    fitted: Fitted, updated: Fitted, source: Source, context: FitContext
) -> Originals | None:
    old, new = fitted.originals, originals_of(updated, source, context)
    if old is None or new is None:
        return None
    both = Source(np.vstack([old.rows, new.rows]), np.append(old.weights, new.weights))
    labeller = Labeller(updated, context.engine)
    points = labeller.embedded(both)
    modes = labeller.without_noise(points, labeller.basins(points))
    alone = dataclasses.replace(context, hosts=Hosts())  # Each host has all of these rows.
    return originals_of(dataclasses.replace(updated, row_modes=modes), both, alone)


def _with_pooled_summary(
    fitted: Fitted,
    source: Source,
    context: FitContext,
    optimizer: optax.GradientTransformation | None,
) -> Fitted:
    settings, updated = context.settings, None
    with context.timing("summary"):
        source = Labeller(fitted, context.engine).embedded(source)
        sample = sample_rows(source, context)
        _warn_if_unseen(fitted.frame, sample, source.eps)
        batch = summarise_in(fitted.frame, source, sample, context)
        pooled = pool(fitted.summary, batch)
        summary = compress(pooled, settings.summary_size, context.rng, context.engine)
    # Gradient steps move components but add none, so a new group needs a new search.
    due = summary.weights.sum() >= _GROWTH * fitted.weight_at_search
    outgrown = len(summary.points) < len(pooled.points)
    if outgrown and isinstance(fitted.mixture, LocalMixture) and not settings.papers_mixture:
        start = fitted.mixture
        if optimizer is not None:
            start = _refined(start, summary, context, optimizer)
        updated = _after_growing(fitted, start, source, sample, summary, pooled, context)
    elif not (due or _surprises(fitted, batch, context)):
        updated = _after_refining(fitted, summary, context, optimizer)
    if updated is None:
        updated = _chosen_again(fitted, summary, without_rows(context), context, may_turn=True)
    updated = dataclasses.replace(updated, embedding=fitted.embedding, remoteness=fitted.remoteness)
    every = Source(updated.frame.to_user(updated.summary.points), updated.summary.weights)
    return _with_batch(updated, source, every, context)


def _with_new_anchors(fitted: Fitted, source: Source, context: FitContext) -> Fitted:
    """Fit the climb again, to the batch and the earlier anchors, so that a new group gets some."""
    assert fitted.embedding is not None
    with context.timing("summary"):
        embedded = pooled_embedding(fitted.embedding, fitted.summary, source, context)
    with context.timing("embedding"):
        points = embedded.embedding.apply(source, context.engine)
    summary = embedded.summary
    assert summary is not None
    length = fitted.working_length
    updated = _assembled(density_of_anchors(embedded, length, context), length, context)
    anchors = Source(summary.points, summary.weights, remoteness=embedded.anchors_remoteness)
    return _with_batch(behind(embedded, updated, context), points, anchors, context)


def _with_batch(updated: Fitted, source: Source, every: Source, context: FitContext) -> Fitted:
    """Label the batch. ``every`` stands for all the rows so far."""
    with context.timing("labelling"):
        labeller = Labeller(updated, context.engine)
        if updated.marks_noise:
            modes = labeller.basins(every)
            kept = labeller.without_noise(every, modes)
            updated = with_noise_counted(updated, every, modes, kept, Hosts())
        located = labeller.locate(source)
        return with_rows(updated, source, located.modes, located.log_density, context)


def _chosen_again(
    fitted: Fitted, summary: Summary, grow: Grow, context: FitContext, may_turn: bool
) -> Fitted:
    length = fitted.working_length
    choice = choose_density(fitted.frame, length, summary, context, grow, may_turn)
    return _assembled(choice, length, context)


def _assembled(choice: Choice, length: float, context: FitContext) -> Fitted:
    table = context.hosts.agree(tally_summary(choice.found, choice.summary, context)[0])
    tree, support = merged_and_cut(choice, table, context)
    return assemble(choice, length, tree, table, support, context)


def _after_growing(
    fitted: Fitted,
    start: LocalMixture,
    source: Source,
    sample: Sample,
    summary: Summary,
    pooled: Summary,
    context: FitContext,
) -> Fitted:
    """Grow the mixture on the batch's rows, with the model's summary for the earlier ones.

    That summary keeps the rows that were not explained, so a rare group can add up over batches.
    """
    projector = Projector(source, fitted.frame, context.engine, keeping=True)
    examine_batch = examiner(projector, sample, pooled, context)

    def examine(mixture: LocalMixture, size: int) -> Evidence:
        if np.isinf(sample.cutoff) and len(sample.rows) <= context.settings.summary_size:
            return Evidence(pooled, complete=True)
        found = examine_batch(mixture, size)
        return Evidence(pool(fitted.summary, found.summary), found.complete)

    def grow(search: Exploration, report: Report) -> Grown:
        # A few early rows may have given a poor start, which the summary can now better.
        early = fitted.weight_at_search < context.settings.summary_size * fitted.summary.row_weight
        best = search.best.mixture.scaled().as_local()
        return grow_mixture(best if early else start, examine, search.summary, context, report)

    return _chosen_again(fitted, summary, grow, context, may_turn=False)


def _after_refining(
    fitted: Fitted,
    summary: Summary,
    context: FitContext,
    optimizer: optax.GradientTransformation | None,
) -> Fitted | None:
    """Move the components and keep k, or return None if that no longer gives the same verdict."""
    with context.timing("density"):
        mixture = _refined(fitted.mixture, summary, context, optimizer)
    found = map_mixture(mixture, bool(fitted.path.shared[fitted.path.chosen][0]), summary, context)
    choice = Choice(fitted.frame, summary, found, fitted.path)
    choice, table = context.hosts.agree((choice, tally_summary(found, summary, context)[0]))
    tree, support = merged_and_cut(choice, table, context)
    structured = support.n_clusters[0] > 1
    wanted = context.settings.n_clusters or fitted.support.n_clusters[0]
    if tree.n_occupied < wanted or (not context.settings.n_clusters and structured != (wanted > 1)):
        return None
    updated = assemble(choice, fitted.working_length, tree, table, fitted.support, context)
    return dataclasses.replace(updated, weight_at_search=fitted.weight_at_search)


def _log_density(mixture: AnyMixture, summary: Summary, context: FitContext) -> np.ndarray:
    placed = PlacedMixture.of(mixture, context.engine, indexing=False)
    return placed.log_densities(summary.points / mixture.scales)


def _surprises(fitted: Fitted, batch: Summary, context: FitContext) -> bool:
    """Return whether the batch has more rows than chance where the density is almost nothing."""
    old, new = (_log_density(fitted.mixture, part, context) for part in (fitted.summary, batch))
    floor = np.quantile(old, _RARE, weights=fitted.summary.weights, method="inverted_cdf")
    unexplained = batch.weights[new < floor - _SURPRISE].sum()
    return bool(unexplained > 3 * fitted.summary.row_weight + _RARE * batch.weights.sum())


def _refined(
    mixture: _Mixture,
    summary: Summary,
    context: FitContext,
    optimizer: optax.GradientTransformation | None,
) -> _Mixture:
    count, length = len(mixture.log_weights), row_capacity(len(summary.points))
    shares = summary.weights / summary.weights.sum()
    start, points, weights, seed = context.engine.share(
        (
            mixture.padded(capacity(count)),
            pad(summary.points, length),
            pad(shares, length, 0),
            context.rng.integers(1 << 31),
        )
    )
    end = context.engine.fetch(
        refine_mixture(start, points, optimizer, sample_weight=weights, key=jax.random.key(seed))
    )
    refined = dataclasses.replace(
        mixture,
        centres=end.centres[:count].astype(float),
        log_weights=end.log_weights[:count].astype(float),
    )
    gain = shares @ (
        _log_density(refined, summary, context) - _log_density(mixture, summary, context)
    )
    if not gain > -0.1:
        warnings.warn(
            "The optimizer made the mixture worse, so its steps were dropped. "
            "Lower its learning rate.",
            ClusteringWarning,
            stacklevel=2,
        )
    return refined if gain > 0 else mixture


def _warn_if_unseen(frame: Frame, sample: Sample, input_eps: float) -> None:
    """Warn of columns that the first batch showed as constant, and that now vary."""
    moved = np.abs(frame.warp.apply_on_host(sample.rows) - frame.offset).max(axis=0)
    ignored = ~frame.backward.any(axis=0) & (moved > 1e-5 * np.abs(frame.warp.origin))
    ignored &= ~residues(sample.rows, input_eps)
    if ignored.any():
        warnings.warn(
            f"Columns {np.flatnonzero(ignored).tolist()} were constant in the first batch, so the "
            "model ignores them. Start again with a first batch in which they vary.",
            ClusteringWarning,
            stacklevel=2,
        )
