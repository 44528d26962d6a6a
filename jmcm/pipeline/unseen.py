"""A batch that differs where the coordinates do not look, and so needs new ones."""

import dataclasses
import warnings

import numpy as np

from jmcm._types import Weights
from jmcm.coordinates.varying import varying_columns
from jmcm.device.hosts import Hosts
from jmcm.exceptions import ClusteringWarning
from jmcm.fitted import Fitted
from jmcm.pipeline.anchors import linear_embedding, pooled_scores, sample_rows
from jmcm.pipeline.carrying import scores_at
from jmcm.pipeline.fitting import fit_in_coordinates, fit_on_axes
from jmcm.pipeline.settings import FitContext
from jmcm.rows.source import Source

RARE = 0.01
_MOST_VALUES = 1 << 19


def beyond_chance(odd: np.ndarray, weights: Weights, fitted: Fitted) -> bool:
    """Return whether a batch has too many rows that are well past the ``RARE`` ones so far."""
    return bool(weights[odd].sum() > 3 * fitted.summary.row_weight + RARE * weights.sum())


def _earlier_rows(fitted: Fitted) -> tuple[np.ndarray, Weights]:
    if fitted.originals is not None:
        return fitted.originals.rows, fitted.originals.weights
    frame = fitted.frame
    # A constant's origin is a value that it had. The way back from a point adds a rounding error.
    rows = np.where(
        frame.backward.any(axis=0), frame.to_user(fitted.summary.points), frame.warp.origin
    )
    return fitted.user_rows(rows), fitted.summary.weights


def _start_to_vary(fitted: Fitted, rows: np.ndarray, input_eps: float) -> bool:
    ignored = ~fitted.frame.backward.any(axis=0)
    if fitted.embedding is not None or not ignored.any():
        return False
    ignored &= varying_columns(np.vstack([_earlier_rows(fitted)[0], rows]), input_eps)
    if ignored.any():
        warnings.warn(
            f"Columns {np.flatnonzero(ignored).tolist()} were constant in the first batch, and now "
            "vary. The model was fitted again with them, on a sample of the rows.",
            ClusteringWarning,
            stacklevel=2,
        )
    return bool(ignored.any())


def _lie_off_the_axes(fitted: Fitted, rows: np.ndarray, weights: Weights) -> bool:
    if fitted.originals is None:
        return False
    some = slice(None, None, 1 + fitted.originals.rows.size // _MOST_VALUES)
    earlier, frame = fitted.originals.rows[some].astype(float), fitted.frame
    if fitted.embedding is None:
        spreads = frame.warp.apply_on_host(earlier).std(axis=0)
        units = np.where(frame.backward.any(axis=0) & (spreads > 0), spreads, np.inf)
        with np.errstate(over="ignore"):
            old, new = (np.linalg.norm(frame.residuals(r) / units, axis=1) for r in (earlier, rows))
    else:
        old, new = (fitted.embedding.reduction.on_host(r)[:, -1] for r in (earlier, rows))
    shares = {"weights": fitted.originals.weights[some], "method": "inverted_cdf"}
    usual, high = np.quantile(old, [0.5, 1 - RARE], **shares)  # type: ignore[call-overload]
    return beyond_chance(new > high + (high - usual) / 2 + RARE, weights, fitted)


def _with_new_axes(fitted: Fitted, source: Source, context: FitContext) -> Fitted | None:
    """Of wide sparse rows the model has only the scores, so the batch's axes join the old ones.

    That is worth a new fit if one of them holds twice the variance of the last old one.
    """
    assert fitted.embedding is not None
    old, summary = fitted.embedding.reduction, fitted.summary
    scores = scores_at(fitted, summary.points)
    earlier = old, lambda axes: axes.rescored(scores, old), summary.weights, summary.row_weight
    reduced = pooled_scores(*earlier, source, context)[0]
    unseen = 1 - np.sum((old.basis.T @ reduced.reduction.basis) ** 2, axis=0)
    if not context.hosts.agree(
        np.max(unseen * reduced.reduction.variances) > 2 * old.variances[-1]
    ):
        return None
    embedded = linear_embedding(reduced, context)
    points = reduced.sample.rows[:, : embedded.embedding.reduction.basis.shape[1]]
    alone = dataclasses.replace(context, hosts=Hosts())
    return fit_on_axes(Source(points, reduced.weights), embedded, alone)


def _with_new_frame(fitted: Fitted, source: Source, context: FitContext) -> Fitted | None:
    if fitted.originals is None and fitted.frame.backward.any(axis=0).all():
        return None
    sample = sample_rows(source, context)
    total = context.hosts.add(np.array(source.total_weight))[0]
    weights = sample.weights * total / sample.weights.sum()
    missed = _start_to_vary(fitted, sample.rows, source.eps)
    if not context.hosts.agree(missed or _lie_off_the_axes(fitted, sample.rows, weights)):
        return None
    earlier, their_weights = _earlier_rows(fitted)
    both = Source(
        np.vstack([earlier, sample.rows]), np.append(their_weights, weights), names=source.names
    )
    return fit_in_coordinates(both, dataclasses.replace(context, hosts=Hosts()))


def in_new_coordinates(fitted: Fitted, source: Source, context: FitContext) -> Fitted | None:
    """Fit samples of the earlier rows and of the batch, or return None if there is no need."""
    only_scores = fitted.embedding is not None and (
        fitted.originals is None or source.is_wide_sparse
    )
    found = (_with_new_axes if only_scores else _with_new_frame)(fitted, source, context)
    if found is None:
        return None
    summary = dataclasses.replace(found.summary, row_weight=fitted.summary.row_weight)
    return context.hosts.agree(dataclasses.replace(found, summary=summary))
