"""Deciding whether rows are compared by direction."""

import numpy as np
from scipy.stats import rankdata

from jmcm.coordinates.chance import columns_depend
from jmcm.coordinates.choice import AUTO_DIMENSIONS
from jmcm.coordinates.metadata import columns_of_vectors
from jmcm.coordinates.reduction import Scores, directions, only, unit_length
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
_UNEVEN, _ON_A_SPHERE = 0.25, 0.1
_SHARED = 0.25  # of the later axes' variance
_TELLING_LENGTHS = 0.3  # a correlation; those of cells, pixels and tables are 0.65 or more
_PROBES = 256
_MOSTLY = 0.75
_JUDGED_ROWS = 1024


def _judged(sample: Sample) -> np.ndarray:
    return sample.rows[:: -(-len(sample.rows) // _JUDGED_ROWS)]


def _unevenness(rows: np.ndarray) -> float:
    """Return the deviation of the rows' distances from their mean, over its mean."""
    gaps = rows - rows.mean(axis=0)
    distances = np.linalg.norm(gaps / (np.abs(gaps).max() + 1e-300), axis=1)
    return float(distances.std() / distances.mean()) if distances.any() else np.inf


def _nearest_in_direction(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of some rows, and of the other row that points most nearly their way."""
    units, probes = unit_length(rows), np.arange(0, len(rows), -(-len(rows) // _PROBES))
    cosines = units[probes] @ units.T
    cosines[np.arange(len(probes)), probes] = -1
    return probes, cosines.argmax(axis=1)


def _are_stretched(rows: np.ndarray) -> bool:
    """Return whether rows would lie on a sphere, but for lengths that have no tie to direction."""
    units, lengths = directions(rows)
    if _unevenness(units) >= _ON_A_SPHERE:
        return False
    ranks = rankdata(lengths) - (len(rows) + 1) / 2
    probes, nearest = _nearest_in_direction(units)
    return bool(np.mean(ranks[probes] * ranks[nearest]) < _TELLING_LENGTHS * ranks.var())


def _needs_many_axes(scores: Scores) -> bool:
    squares = np.mean(scores**2, axis=0)
    return bool(squares[AUTO_DIMENSIONS:].sum() > _MISSED * squares.sum())


def _later_axes_tell(scores: Scores) -> bool:
    """Return whether neighbours on every other axis are alike on the later ones in between.

    The later principal components of cells are noise, and those of embeddings are not.
    """
    keys, shared = unit_length(scores[:, :-1]), 0
    later = keys[:, AUTO_DIMENSIONS:]
    for half in (0, 1):
        probes, nearest = _nearest_in_direction(keys[:, half::2])
        shared += np.sum((later[probes] * later[nearest])[:, 1 - half :: 2])
    return bool(shared > _SHARED * np.sum(later[probes] ** 2))


def _columns_depend(reduced: Reduced, sample: Sample, context: FitContext) -> bool:
    """A few rows show it at less cost, unless the groups are tiny."""
    used = reduced.reduction.used
    depend = any(columns_depend(only(used, rows)) for rows in (_judged(sample), sample.rows))
    return context.hosts.agree(depend)


def _climbing(
    reduced: Reduced, source: Source, sample: Sample | None, context: FitContext
) -> Embedded | None:
    found = climbing_embedding(reduced, source, context)
    if found is None or sample is None:
        return found
    return found if _columns_depend(reduced, sample, context) else None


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
    columns = columns_of_vectors if by_direction else lambda _: None
    reduced = reduce_rows(source, sample, by_direction, context, columns)
    climbing = _climbing(reduced, source, sample, context) if by_direction else None
    return climbing or linear_embedding(reduced, context)


def _if_embeddings(source: Source, sample: Sample, context: FitContext) -> Embedded | None:
    """The rule of ``metric="auto"``, with its cheap parts first.

    Rows are compared by direction if 16 axes would miss a fifth of their variance, and they are
    either mostly zeros, or evenly far from their mean with neighbours nearer than chance. Unless
    they all but lie on a sphere, what those axes miss must be more than noise. Rows that only
    their lengths keep off a sphere count as on it.
    """
    used = columns_of_vectors(_judged(sample))
    some = only(used, _judged(sample))
    mostly_zeros, unevenness = np.mean(some == 0) > _MOSTLY, _unevenness(some)
    stretched = unevenness >= _UNEVEN and context.hosts.agree(_are_stretched(some))
    plain = mostly_zeros or stretched or unevenness < _ON_A_SPHERE
    if not (plain or unevenness < _UNEVEN):
        return None
    reduced = reduce_rows(source, sample, True, context, lambda _: used)
    scores = reduced.sample.rows
    if not context.hosts.agree(_needs_many_axes(scores) and (plain or _later_axes_tell(scores))):
        return None
    if climbing := _climbing(reduced, source, sample, context):
        return climbing
    lengths_mislead = mostly_zeros or (stretched and _columns_depend(reduced, sample, context))
    return linear_embedding(reduced, context) if lengths_mislead else None
