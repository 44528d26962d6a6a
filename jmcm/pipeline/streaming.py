"""Adding a batch of rows to a fitted state."""

import dataclasses
import warnings
from typing import TypeVar

import jax
import numpy as np
import optax

from jmcm._types import Weights
from jmcm.coordinates.projection import Projector
from jmcm.density.local import LocalMixture
from jmcm.density.placed import AnyMixture, PlacedMixture
from jmcm.density.refine import refine_mixture
from jmcm.device.padding import capacity, pad, row_capacity
from jmcm.exceptions import ClusteringWarning
from jmcm.fitted import Fitted
from jmcm.labels.labeller import Labeller
from jmcm.mixtures.growth.evidence import Evidence
from jmcm.pipeline.anchors import Rescore, pooled_embedding, sample_rows
from jmcm.pipeline.candidates import Choice, choose_density
from jmcm.pipeline.carrying import carried, with_earlier_rows
from jmcm.pipeline.exploration import Exploration, Grown
from jmcm.pipeline.fitting import (
    assemble,
    assemble_on,
    behind,
    density_of_anchors,
    merged_and_cut,
    summarise_in,
    with_noise_estimated,
    with_rows,
)
from jmcm.pipeline.growing import examiner, grow_mixture, without_rows
from jmcm.pipeline.mapping import map_mixture, tally_summary
from jmcm.pipeline.settings import FitContext
from jmcm.pipeline.unseen import RARE, beyond_chance, in_new_coordinates
from jmcm.progress import Report
from jmcm.rows.hashing import distinct_keys, hash_rows
from jmcm.rows.sample import Sample
from jmcm.rows.source import Source
from jmcm.summary.importance import compress, pool
from jmcm.summary.parts import Parts
from jmcm.summary.summary import Summary

_Mixture = TypeVar("_Mixture", bound=AnyMixture)

_GROWTH = 1.5  # of the weight seen, after which the mixture is chosen again
_SURPRISE = 2.0  # nats below the rarest rows so far


def add_rows(
    fitted: Fitted,
    earlier: Parts,
    source: Source,
    context: FitContext,
    optimizer: optax.GradientTransformation | None,
) -> tuple[Fitted, Parts]:
    """Pool the batch with the earlier rows, and bring the density up to date.

    The ``earlier`` points stand for those, with their modes. They come back in the new coordinates.
    """
    if fitted.summary.climbed:
        updated, earlier = _with_new_anchors(fitted, earlier, source, context)
    else:
        found = in_new_coordinates(fitted, source, context)
        updated = found or _with_pooled_summary(fitted, source, context, optimizer)
        summary, labeller = updated.summary, Labeller(updated, context.engine)
        every = Source(updated.frame.to_user(summary.points), summary.weights)
        updated = _with_batch(updated, labeller.embedded(source), every, context)
        points = carried(fitted, updated, earlier.points, context.engine)[1]
        earlier = dataclasses.replace(earlier, points=points)
    with context.timing("keeping"):
        return with_earlier_rows(fitted, updated, source, context), earlier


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
        projector = Projector(source, fitted.frame, context.engine, keeping=True)
        batch = summarise_in(projector, sample, context)
        pooled = pool(fitted.summary, batch)
        summary = compress(pooled, settings.summary_size, context.rng, context.engine)
    # Gradient steps move components but add none, so a new group needs a new search.
    due = summary.weights.sum() >= _GROWTH * fitted.weight_at_search
    outgrown = len(summary.points) < len(pooled.points)
    # A finer split leaves local components in a model that asks for the paper's.
    as_asked = isinstance(fitted.mixture, LocalMixture) != settings.papers_mixture
    if outgrown and isinstance(fitted.mixture, LocalMixture) and not settings.papers_mixture:
        start = fitted.mixture
        if optimizer is not None:
            start = _refined(start, summary, context, optimizer)
        updated = _after_growing(fitted, start, projector, sample, summary, pooled, context)
    elif as_asked and not (due or _surprises(fitted, batch, context)):
        updated = _after_refining(fitted, summary, context, optimizer)
    if updated is None:
        choice = choose_density(
            fitted.frame, fitted.working_length, summary, context, without_rows(context)
        )
        updated = assemble_on(choice.summary, choice, fitted.working_length, context)
    return dataclasses.replace(updated, embedding=fitted.embedding, remoteness=fitted.remoteness)


def _earlier_anchors(fitted: Fitted, earlier: Parts) -> tuple[Rescore, Weights, np.ndarray]:
    """Return their scores, weights and modes; from the rows if the model still has them all.

    Old scores lack what new axes show.
    """
    kept, old = fitted.originals, fitted.embedding
    assert old is not None and old.climb is not None
    if (
        kept is None
        or not np.isclose(kept.weights.sum(), earlier.weights.sum())
        or len(kept.rows) < len(earlier.weights)
    ):
        waiting = [] if fitted.waiting is None else [fitted.waiting.scores]
        scores = np.vstack([old.climb.scores(len(fitted.summary.points)), *waiting])
        return lambda axes: axes.rescored(scores, old.reduction), earlier.weights, earlier.labels
    weighty = np.flatnonzero(kept.weights)
    first, codes = distinct_keys(hash_rows(kept.rows[weighty]))
    rows, weights = kept.rows[weighty[first]], np.bincount(codes, kept.weights[weighty])
    return lambda axes: axes.on_host(rows), weights, kept.modes[weighty[first]]


def _with_new_anchors(
    fitted: Fitted, earlier: Parts, source: Source, context: FitContext
) -> tuple[Fitted, Parts]:
    """Fit the climb again, to the batch and the earlier anchors, so that a new group gets some."""
    assert fitted.embedding is not None
    old, length = fitted.embedding.reduction, fitted.working_length
    with context.timing("summary"):
        rescore, weights, modes = _earlier_anchors(fitted, earlier)
        embedded, before, after = pooled_embedding(
            old, rescore, weights, fitted.summary, source, context
        )
    with context.timing("embedding"):
        points = embedded.embedding.apply(source, context.engine)
    summary = embedded.summary
    assert summary is not None
    earlier = Parts(
        summary.points[after],
        weights[before] * weights.sum() / weights[before].sum(),
        modes[before],
    )
    earlier = earlier.take(earlier.labels >= 0)
    # With a seed in each old mode, the new borders lie nearer to the old ones.
    seeds = LocalMixture.spheres(earlier.middles()) if len(earlier.labels) else None
    choice = density_of_anchors(embedded, length, context, seeds)
    updated = assemble_on(choice.summary, choice, length, context)
    anchors = Source(summary.points, summary.weights, remoteness=embedded.anchors_remoteness)
    return _with_batch(behind(embedded, updated, context), points, anchors, context), earlier


def _with_batch(updated: Fitted, source: Source, every: Source, context: FitContext) -> Fitted:
    """Label the batch. ``every`` stands for all the rows so far."""
    with context.timing("labelling"):
        updated = with_noise_estimated(updated, every, context)
        located = Labeller(updated, context.engine).locate(source)
        return with_rows(updated, source, located.modes, located.log_density, context)


def _after_growing(
    fitted: Fitted,
    start: LocalMixture,
    projector: Projector,
    sample: Sample,
    summary: Summary,
    pooled: Summary,
    context: FitContext,
) -> Fitted:
    """Grow the mixture on the batch's rows, with the model's summary for the earlier ones.

    That summary keeps the rows that were not explained, so a rare group can add up over batches.
    """
    examine_batch = examiner(projector, sample, pooled, context)

    def examine(mixture: LocalMixture, size: int) -> Evidence:
        if np.isinf(sample.cutoff) and len(sample.rows) <= context.settings.summary_size:
            return Evidence(pooled, complete=True)
        found = examine_batch(mixture, size)
        return Evidence(pool(fitted.summary, found.summary), found.complete)

    # A few early rows may have given a poor start, which the summary can now better.
    early = fitted.weight_at_search < context.settings.summary_size * fitted.summary.row_weight

    def grow(search: Exploration, report: Report) -> Grown:
        return grow_mixture(
            search.best.mixture.scaled().as_local(), examine, search.summary, context, report
        )

    length, given = fitted.working_length, None if early else start
    choice = choose_density(fitted.frame, length, summary, context, grow, False, given)
    return assemble_on(choice.summary, choice, length, context)


def _after_refining(
    fitted: Fitted,
    summary: Summary,
    context: FitContext,
    optimizer: optax.GradientTransformation | None,
) -> Fitted | None:
    """Move the components, or return None if they then have too few modes."""
    with context.timing("density"):
        mixture = _refined(fitted.mixture, summary, context, optimizer)
    found = map_mixture(mixture, fitted.shares_covariance, summary, context)
    choice = Choice(fitted.frame, summary, found, fitted.path)
    choice, table = context.hosts.agree((choice, tally_summary(found, summary, context)[0]))
    tree, support = merged_and_cut(choice, table, context)
    if tree.n_occupied < (context.settings.n_clusters or fitted.n_clusters):
        return None
    updated = assemble(choice, fitted.working_length, tree, table, support, context)
    return dataclasses.replace(updated, weight_at_search=fitted.weight_at_search)


def _log_density(mixture: AnyMixture, summary: Summary, context: FitContext) -> np.ndarray:
    placed = PlacedMixture.of(mixture, context.engine, indexing=False)
    return placed.log_densities(summary.points / mixture.scales)


def _surprises(fitted: Fitted, batch: Summary, context: FitContext) -> bool:
    """Return whether the batch has more rows than chance where the density is almost nothing."""
    old, new = (_log_density(fitted.mixture, part, context) for part in (fitted.summary, batch))
    floor = np.quantile(old, RARE, weights=fitted.summary.weights, method="inverted_cdf")
    return beyond_chance(new < floor - _SURPRISE, batch.weights, fitted)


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
