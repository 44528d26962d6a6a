"""Fitting an embedding to a sample of the rows, which become its anchors."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy import sparse

from jmcm._types import Weights
from jmcm.coordinates.chance import Chance
from jmcm.coordinates.choice import AUTO_DIMENSIONS, axes_to_keep
from jmcm.coordinates.climb import BLUR, Climbed, fit_climb
from jmcm.coordinates.copies import with_copies_pooled
from jmcm.coordinates.embedding import Embedding, scores_of
from jmcm.coordinates.reduction import Matrix, Reduction, Scores, fit_reduction
from jmcm.coordinates.remoteness import Remoteness
from jmcm.exceptions import ClusteringWarning
from jmcm.pipeline.settings import FitContext
from jmcm.rows.sample import Sample, draw_sample
from jmcm.rows.source import Source
from jmcm.summary.repeats import count_observations
from jmcm.summary.summary import Summary

_FEWEST_ANCHORS, _MOST_ANCHORS = 1 << 13, 1 << 15
_USUAL_WORK, _MOST_WORK = 1 << 30, 1 << 33  # rows times anchors
_MOST_VALUES = 1 << 25
_FEW_PAIRS = 0.01  # of the groups
_REMOTE_ENOUGH = 0.999  # the outlier score of noise among climbed rows, which have no background
_OF_EACH_POINT = "points", "weights", "counts"


@dataclasses.dataclass(frozen=True)
class Embedded:
    """A fitted embedding. If it climbs, its anchors are the summary."""

    embedding: Embedding
    remoteness: Remoteness | None
    summary: Summary | None = None
    anchors_remoteness: np.ndarray | None = None
    lone: np.ndarray | None = None  # marks the anchors that belong to no group

    @property
    def grouped(self) -> Summary:
        """The anchors that the density is fitted on. Each of the others would make a mode."""
        assert self.summary is not None and self.lone is not None
        kept = {name: getattr(self.summary, name)[~self.lone] for name in _OF_EACH_POINT}
        return dataclasses.replace(self.summary, **kept)

    @property
    def noise_threshold(self) -> float:
        """Return the outlier score that about as many anchors pass as belong to no group."""
        if self.remoteness is None or self.lone is None or not self.lone.any():
            return _REMOTE_ENOUGH
        last = np.sort(np.asarray(self.anchors_remoteness))[-1 - self.lone.sum()]
        return float(np.clip(self.remoteness.shares(last), 0.5, _REMOTE_ENOUGH))


@dataclasses.dataclass(frozen=True)
class Reduced:
    """Principal axes, and the scores of a sample of the rows."""

    reduction: Reduction
    sample: Sample
    total_weight: float  # of all the rows

    @property
    def weights(self) -> np.ndarray:
        return self.sample.weights * self.total_weight / self.sample.weights.sum()


def sample_rows(source: Source, context: FitContext, size: int | None = None) -> Sample:
    seed, summary_size = int(context.rng.integers(1 << 32)), context.settings.summary_size
    return draw_sample(source, summary_size, seed, context.engine, context.hosts, size)


def _anchors_for(n_rows: float, context: FitContext) -> int:
    """A group needs a few anchors of its own, so up to 32,768 rows are all kept."""
    affordable = min(2 ** math.floor(math.log2(_USUAL_WORK / n_rows)), _MOST_ANCHORS)
    return max(affordable, _FEWEST_ANCHORS, context.settings.summary_size)


def _sparse_sample(source: Source, context: FitContext) -> tuple[Matrix, np.ndarray]:
    """Return some rows of every host, and their weights."""
    weighty = np.flatnonzero(source.weights_of(slice(None)))
    n_rows, hosts = int(context.hosts.add(np.array(len(weighty)))[0]), context.hosts
    # A generator of its own, because hosts differ in how many numbers they draw.
    rng = np.random.default_rng(context.rng.integers(1 << 32))
    chosen = weighty[rng.uniform(size=len(weighty)) < _MOST_ANCHORS / n_rows]
    rows = source.rows[chosen]
    parts = hosts.gather(rows.data, rows.indices, rows.indptr)
    blocks = [sparse.csr_array(tuple(p), (len(p[2]) - 1, source.n_features)) for p in parts]
    return sparse.vstack(blocks, "csr"), hosts.concatenate(source.weights_of(chosen))[0]


def reduce_rows(
    source: Source,
    sample: Sample | None,
    by_direction: bool,
    context: FitContext,
    columns: Callable[[Matrix], np.ndarray | None],
    earlier: tuple[Reduction, float] | None = None,
) -> Reduced:
    """Fit principal axes to the ``columns`` that are used, given some rows.

    They are pooled with any ``earlier`` axes, which come with the weight of their rows.
    Rows that are too wide to make dense come without a ``sample``.
    """

    def fitted_to(rows: Matrix, weights: np.ndarray) -> Reduction:
        found = fit_reduction(rows, weights, by_direction, context.rng, columns(rows))
        if earlier is not None:
            found = earlier[0].pooled_with(found, total / (total + earlier[1]))
        return hosts.agree(found)

    hosts = context.hosts
    n_rows, total = hosts.add(np.array([len(source), source.total_weight]))[0]
    size = _anchors_for(n_rows, context)
    if sample is None:
        reduction = fitted_to(*_sparse_sample(source, context))
        return Reduced(reduction, sample_rows(scores_of(source, reduction), context, size), total)
    size = min(size, _MOST_VALUES // source.n_features)
    if np.isfinite(sample.cutoff) and size > len(sample.rows):
        sample = sample_rows(source, context, size)
    reduction = fitted_to(sample.rows, sample.weights)
    scores = reduction.on_host(sample.rows)
    return Reduced(reduction, dataclasses.replace(sample, rows=scores), total)


def linear_embedding(reduced: Reduced, context: FitContext) -> Embedded:
    scores, reduction = reduced.sample.rows, reduced.reduction
    count = axes_to_keep(context.settings.n_dimensions, reduction.variances, len(scores))
    left_out = np.linalg.norm(scores[:, count:], axis=1)
    remoteness = Remoteness.of_residuals(left_out, len(scores), count)
    return Embedded(Embedding(reduction.leading(count), None), remoteness)


def climbing_embedding(reduced: Reduced, source: Source, context: FitContext) -> Embedded | None:
    """Return None if the projection would lose nothing, or there are no groups to climb to.

    While the anchors seem to miss small groups, they are doubled, as far as that is affordable.
    """
    asked, reduction = context.settings.n_dimensions, reduced.reduction
    n_axes = AUTO_DIMENSIONS if isinstance(asked, str) else asked
    if n_axes is None or context.settings.papers_mixture or reduction.basis.shape[1] <= n_axes:
        return None
    every_score = functools.cache(lambda: scores_of(source, reduction))
    n_rows = int(context.hosts.add(np.array(len(source)))[0])
    size, most = len(reduced.sample.rows), _MOST_WORK // n_rows
    for _ in range(most.bit_length() + 1):
        # Documents that do not climb lie along rays, by their length, and are cut into pieces.
        sample, chance, _ = _anchors(reduced.sample, context, lenient=source.is_wide_sparse)
        size *= 2
        if not chance.grouped and np.isinf(sample.cutoff):
            return None
        found = context.hosts.agree(fit_climb(sample.rows, chance, n_axes, context.engine))
        if not _misses_groups(found, sample) or min(size, n_rows) > most:
            break
        reduced = dataclasses.replace(reduced, sample=sample_rows(every_score(), context, size))
    _warn_of_missed_groups(found, sample)
    return _embedded(dataclasses.replace(reduced, sample=sample), found) if chance.grouped else None


def _anchors(
    sample: Sample, context: FitContext, lenient: bool
) -> tuple[Sample, Chance, np.ndarray]:
    """Pool near copies, unless they are the only groups that there are. Say where each row went."""
    chance = context.hosts.agree(Chance.of(sample.rows, context.rng, lenient))
    unpooled, found = (
        (sample, chance, np.arange(len(sample.rows))),
        with_copies_pooled(sample, chance),
    )
    if found is None or len(found[0].rows) <= AUTO_DIMENSIONS:
        return unpooled
    without = context.hosts.agree(Chance.of(found[0].rows, context.rng, lenient))
    return (found[0], without, found[1]) if without.grouped else unpooled


def _misses_groups(found: Climbed, sample: Sample) -> bool:
    return bool(found.pairs > _FEW_PAIRS and np.isfinite(sample.cutoff))


def _warn_of_missed_groups(found: Climbed, sample: Sample) -> None:
    if _misses_groups(found, sample):
        warnings.warn(
            f"Among {len(sample.rows):,} sampled rows, about {found.pairs:.0%} of the groups have "
            "only two, so other small groups were probably missed. Raise summary_size, or "
            "cluster fewer rows.",
            ClusteringWarning,
            stacklevel=2,
        )


def _embedded(reduced: Reduced, found: Climbed) -> Embedded:
    sample, n_axes = reduced.sample, found.points.shape[1]
    (counts, row_weight), blur = count_observations(sample), np.full(n_axes, BLUR)
    summary = Summary(found.points, reduced.weights, counts, blur, row_weight, found.spread)
    embedding = Embedding(reduced.reduction, found.climb)
    lone = found.lone & ~found.lone.all()
    remoteness = Remoteness.of(found.remoteness[~lone])
    return Embedded(embedding, remoteness, summary, found.remoteness, lone)


Rescore = Callable[[Reduction], Scores]
"""Returns the scores, on any axes, of some rows that stand for the earlier batches."""


def pooled_scores(
    old: Reduction,
    rescore: Rescore,
    their_weights: Weights,
    row_weight: float,
    source: Source,
    context: FitContext,
) -> tuple[Reduced, np.ndarray]:
    """Return the axes of a batch and of the rows before it.

    The new sample starts with some of those rows, whose former positions come second.
    """
    sample = None if source.is_wide_sparse else sample_rows(source, context)
    earlier = old, their_weights.sum()
    batch = reduce_rows(
        source, sample, bool(old.by_direction), context, lambda _: old.used, earlier
    )
    reduction, total = batch.reduction, batch.total_weight + their_weights.sum()
    scores = np.vstack([rescore(reduction), batch.sample.rows])
    # Priority sampling, so that each anchor stands for about as many rows as any other.
    weights = np.append(their_weights, batch.weights)
    size = max(_anchors_for(total / row_weight, context), len(their_weights))
    priorities = weights / context.rng.uniform(size=len(weights))
    least = np.sort(priorities)[-size - 1] if len(weights) > size else 0
    kept = priorities > least
    pooled = Sample(scores[kept], np.maximum(weights[kept], least), 1 / least if least else np.inf)
    return Reduced(reduction, pooled, total), np.flatnonzero(kept[: len(their_weights)])


def pooled_embedding(
    old: Reduction,
    rescore: Rescore,
    their_weights: Weights,
    summary: Summary,
    source: Source,
    context: FitContext,
) -> tuple[Embedded, np.ndarray, np.ndarray]:
    """Return the climb of a batch and the rows before it.

    Then come the positions of the earlier rows that are now anchors, before and after.
    """
    reduced, before = pooled_scores(
        old, rescore, their_weights, summary.row_weight, source, context
    )
    pooled, chance, places = _anchors(reduced.sample, context, lenient=False)
    climbed = fit_climb(pooled.rows, chance, summary.n_features, context.engine)
    _warn_of_missed_groups(climbed, pooled)
    found = _embedded(dataclasses.replace(reduced, sample=pooled), context.hosts.agree(climbed))
    assert found.summary is not None
    summary = dataclasses.replace(found.summary, row_weight=summary.row_weight)
    return dataclasses.replace(found, summary=summary), before, places[: len(before)]
