"""A small batch of embeddings on known topics, which is counted now and made anchors later.

To fit the climb again costs as much as a first fit, and moves some rows for no gain.
"""

import dataclasses

import numpy as np

from jmcm.coordinates.embedding import scores_of
from jmcm.coordinates.reduction import Scores, unit_length
from jmcm.fitted import Fitted, Waiting
from jmcm.hierarchy.losses import LossTable
from jmcm.hierarchy.merge import FEWEST_CLIMBED
from jmcm.labels.labeller import Labeller
from jmcm.lasting.regrouping import merged_along
from jmcm.lasting.succession import NOTABLY_MORE
from jmcm.pipeline.anchors import sample_rows
from jmcm.pipeline.carrying import with_earlier_rows
from jmcm.pipeline.fitting import with_noise_counted, with_rows
from jmcm.pipeline.settings import FitContext
from jmcm.rows.source import Source


def _hold_a_new_group(fitted: Fitted, scores: Scores, context: FitContext) -> bool:
    """Return whether some rows are clearly nearer to two of the others than to the anchors."""
    assert fitted.embedding is not None and fitted.remoteness is not None
    if len(scores) < FEWEST_CLIMBED:
        return False
    keys = unit_length(scores[:, :-1]).astype(np.float32)
    cosines = keys @ keys.T
    cosines.partition(-FEWEST_CLIMBED, axis=1)  # A row is its own nearest.
    shown = np.linalg.norm(unit_length(scores)[:, :-1], axis=1)
    from_anchors = fitted.embedding.of_scores(Source(scores), context.engine).remoteness
    nearer = from_anchors - (1 - cosines[:, -FEWEST_CLIMBED] * shown)
    return bool(np.sum(nearer > fitted.remoteness.deviation) >= FEWEST_CLIMBED)


def _waiting(fitted: Fitted, source: Source, context: FitContext) -> Waiting | None:
    """Return all the rows that would wait, or None if they may not."""
    assert fitted.embedding is not None
    earlier = [] if fitted.waiting is None else [(fitted.waiting.scores, fitted.waiting.weights)]
    count = context.hosts.add(np.array(len(source)))[0] + sum(len(w) for _, w in earlier)
    if count > NOTABLY_MORE * len(fitted.summary.points):
        return None
    sample = sample_rows(scores_of(source, fitted.embedding.reduction), context, int(count))
    scores, weights = map(np.concatenate, zip(*earlier, (sample.rows, sample.weights), strict=True))
    heavy = weights.sum() > NOTABLY_MORE * fitted.summary.weights.sum()
    if heavy or context.hosts.agree(_hold_a_new_group(fitted, scores, context)):
        return None
    return Waiting(scores.astype(np.float32), weights)


def _counted(fitted: Fitted, points: Source, context: FitContext) -> Fitted:
    """Label a batch, and add it to the sizes and losses."""
    located, old, hosts = (
        Labeller(fitted, context.engine).locate(points),
        fitted.losses,
        context.hosts,
    )
    weights = points.weights_of(slice(None))
    pools = hosts.concatenate(located.modes, located.log_density, weights)
    before = old.modes, old.heights, old.weights
    losses = LossTable.of_rows(old.levels, *map(np.append, before, pools))
    new = with_rows(fitted, points, located.modes, located.log_density, context)
    noise = with_noise_counted(new, points, located.modes, new.row_modes, hosts).noise_weights
    assert fitted.sampling is not None
    overlap = fitted.sampling.overlap * losses.weights.sum() / old.weights.sum()
    return dataclasses.replace(
        new,
        losses=losses,
        noise_weights=fitted.noise_weights + noise,
        sampling=dataclasses.replace(fitted.sampling, overlap=overlap),
    )


def with_waiting_rows(old: Fitted, source: Source, context: FitContext) -> Fitted | None:
    """Return the same density with the batch counted, or None if the batch needs a new one."""
    too_coarse = old.tree.n_occupied < (context.settings.n_clusters or 1)
    if not old.summary.climbed or old.sampling is None or old.remoteness is None or too_coarse:
        return None
    with context.timing("summary"):
        if (waiting := _waiting(old, source, context)) is None:
            return None
    with context.timing("labelling"):
        new = _counted(old, Labeller(old, context.engine).embedded(source), context)
    with context.timing("keeping"):
        new = with_earlier_rows(old, dataclasses.replace(new, waiting=waiting), source, context)
    with context.timing("merging"):
        return merged_along(new, new.tree.saddle[::-1], context)[0]
