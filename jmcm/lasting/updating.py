"""The two updates: more rows for a model, and other rows in place of its own."""

import dataclasses
from typing import Any

import numpy as np

from jmcm._types import Points
from jmcm.fitted import Fitted
from jmcm.labels.labeller import Labeller
from jmcm.lasting.remapping import remapped
from jmcm.lasting.succession import succeeding
from jmcm.lasting.waiting import with_waiting_rows
from jmcm.pipeline.carrying import stand_ins
from jmcm.pipeline.fitting import fit_rows
from jmcm.pipeline.settings import FitContext
from jmcm.pipeline.unseen import RARE
from jmcm.rows.source import Source
from jmcm.summary.originals import sample_of_each_mode
from jmcm.summary.parts import Parts

_EACH_MODE = 16  # rows
_MOST_VALUES = 1 << 25


def with_batch(old: Fitted, source: Source, context: FitContext, optimizer: Any) -> Fitted:
    import optax  # slow to import

    from jmcm.pipeline.streaming import add_rows

    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}."
        )
    points, weights = stand_ins(old, context.engine)
    earlier = Parts(points, weights, Labeller(old, context.engine).locate_points(points).modes)
    if (new := with_waiting_rows(old, source, context)) is None:
        new, earlier = add_rows(old, context.hosts.agree(earlier), source, context, optimizer)
    earlier = dataclasses.replace(earlier, labels=old.labels(earlier.labels, None))
    return remapped(old, succeeding(old, new, context.hosts.agree(earlier), context), context)


def _sample(source: Source, new: Fitted, context: FitContext) -> Source:
    n_modes = len(new.graph.modes)
    room = max(context.settings.summary_size, _EACH_MODE * n_modes)
    room = room if source.is_wide_sparse else min(room, _MOST_VALUES // source.n_features)
    index, chances = sample_of_each_mode(new.row_modes, n_modes, room, context.hosts)
    if not len(index):  # This host still takes its part.
        index, chances = np.zeros(1, int), np.full(1, np.inf)
    rows = source.rows[index] if source.is_wide_sparse else source.take(index, context.engine)
    return Source(rows, source.weights_of(index) / chances)


def _points(fitted: Fitted, framed: Source) -> Points:
    return np.vstack([fitted.frame.to_working(slab) for _, slab, _ in framed.slabs("matching")])


def in_place_of(old: Fitted, source: Source, context: FitContext) -> Fitted:
    """Fit the rows afresh, and follow what the ``old`` model makes of them."""
    new = fit_rows(source, context)
    sample, labeller = _sample(source, new, context), Labeller(old, context.engine)
    rows = Source(sample.rows)
    modes = labeller.basins(seen := labeller.embedded(rows))
    # The old model labels a new group too, so a row that it finds rare has less say.
    known = np.minimum((1 - labeller.outlier_scores(seen, modes)) / RARE, 1)
    weights = sample.weights_of(slice(None)) * known * old.mode_sizes.sum() / new.mode_sizes.sum()
    points = _points(new, Labeller(new, context.engine).embedded(rows))
    earlier = Parts(*context.hosts.concatenate(points, weights, old.labels(modes, None)))
    new = succeeding(old, new, earlier.take(earlier.weights > 0), context)
    return remapped(old, new, context, (_points(old, seen)[known == 1], points[known == 1]))
