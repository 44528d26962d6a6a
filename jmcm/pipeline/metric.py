"""Deciding whether rows are compared by direction."""

import numpy as np

from jmcm.coordinates.chance import columns_depend
from jmcm.coordinates.choice import AUTO_DIMENSIONS
from jmcm.coordinates.reduction import Scores
from jmcm.pipeline.anchors import (
    Embedded,
    Reduced,
    climbing_embedding,
    linear_embedding,
    reduce_rows,
)
from jmcm.pipeline.settings import FitContext
from jmcm.rows.sample import Sample
from jmcm.rows.source import Source
from jmcm.rows.validation import MOST_DIMENSIONS, check_dimensions

_MISSED = 0.2  # of the variance
_UNEVEN = 0.25  # the deviation of the rows' distances from their mean, over its mean
_MOSTLY = 0.75
_JUDGED_ROWS = 1024


def _judged(sample: Sample) -> np.ndarray:
    return sample.rows[:: -(-len(sample.rows) // _JUDGED_ROWS)]


def _evenly_far(rows: np.ndarray) -> bool:
    """Return whether rows lie at much the same distance from their mean."""
    gaps = rows - rows.mean(axis=0)
    distances = np.linalg.norm(gaps / (np.abs(gaps).max() + 1e-300), axis=1)
    return bool(distances.std() < _UNEVEN * distances.mean())


def _needs_many_axes(scores: Scores) -> bool:
    squares = np.mean(scores**2, axis=0)
    return bool(squares[AUTO_DIMENSIONS:].sum() > _MISSED * squares.sum())


def _climbing(
    reduced: Reduced, source: Source, sample: Sample | None, context: FitContext
) -> Embedded | None:
    found = climbing_embedding(reduced, source, context)
    if found is None or sample is None:
        return found
    # A few rows show it at less cost, unless the groups are tiny.
    depend = columns_depend(_judged(sample)) or columns_depend(sample.rows)
    return found if context.hosts.agree(depend) else None


def choose_embedding(source: Source, sample: Sample | None, context: FitContext) -> Embedded | None:
    """Return None for rows that a frame can take as they are. Wide sparse ones have no sample."""
    settings = context.settings
    if sample is not None and settings.metric != "cosine":
        wide = settings.may_embed and source.n_features > MOST_DIMENSIONS
        return _if_embeddings(source, sample, context) if wide else None
    if not settings.keeps_units:
        raise ValueError(
            f"The {source.n_features:,} columns of a sparse X are used as they are, so period and "
            "standardize=True cannot apply. Scale the columns first, as TF-IDF does."
        )
    if settings.n_dimensions is None:
        check_dimensions(source.n_features)
    by_direction = settings.metric != "euclidean"
    reduced = reduce_rows(source, sample, by_direction, context)
    climbing = _climbing(reduced, source, sample, context) if by_direction else None
    return climbing or linear_embedding(reduced, context)


def _if_embeddings(source: Source, sample: Sample, context: FitContext) -> Embedded | None:
    """The rule of ``metric="auto"``, with its cheap parts first.

    Rows are compared by direction if 16 axes would miss a fifth of their variance, and they are
    either mostly zeros, or evenly far from their mean with neighbours nearer than chance.
    """
    some = _judged(sample)
    mostly_zeros = np.mean(some == 0) > _MOSTLY
    if not (mostly_zeros or _evenly_far(some)):
        return None
    reduced = reduce_rows(source, sample, True, context)
    if not context.hosts.agree(_needs_many_axes(reduced.sample.rows)):
        return None
    climbing = _climbing(reduced, source, sample, context)
    return climbing or (linear_embedding(reduced, context) if mostly_zeros else None)
