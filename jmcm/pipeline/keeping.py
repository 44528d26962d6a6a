"""What a model keeps of its training rows, to describe its clusters and to edit them."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.fitted import Densest, Fitted
from jmcm.labels.exemplars import densest_first, ranks_in
from jmcm.pipeline.settings import FitContext
from jmcm.rows.source import Source
from jmcm.summary.originals import Originals, sample_of_each_mode

_MOST_VALUES = 1 << 22
_MOST_RANKED = 1 << 15
_EACH_MODE, _ROOM = 10, 2048  # rows


def with_points(fitted: Fitted, source: Source) -> Fitted:
    """Keep the training rows' points, if they are few enough, since a finer fit must label them."""
    if len(source) * source.n_features > _MOST_VALUES:
        return dataclasses.replace(fitted, row_points=None, row_weights=None)
    slabs = dataclasses.replace(source, progress=False, checked=True).slabs("keeping")
    points = np.vstack([fitted.frame.to_working(rows) for _, rows, _ in slabs], dtype=np.float32)
    weights = None if source.weights is None else source.weights.copy()
    return dataclasses.replace(fitted, row_points=points, row_weights=weights)


def originals_of(fitted: Fitted, source: Source, context: FitContext) -> Originals | None:
    """Return some of the training rows, if the summary cannot stand for them."""
    if source.is_wide_sparse or not fitted.is_reduced:
        return None
    counts = len(fitted.graph.modes), context.settings.summary_size
    return Originals.of(source, fitted.row_modes, *counts, context.engine, context.hosts)


def best_of_each_mode(
    fitted: Fitted, modes: np.ndarray, log_density: np.ndarray
) -> Int[np.ndarray, " e"]:
    """Keep more than the peaks, for modes that split later, unless each row would have to climb."""
    room = 0 if fitted.summary.climbed else _ROOM // len(fitted.graph.modes)
    rows = densest_first(modes, log_density)
    return rows[ranks_in(modes[rows]) < max(_EACH_MODE, room)]


def _places(
    fitted: Fitted, source: Source, index: np.ndarray, engine: Engine
) -> Float[np.ndarray, "e w"]:
    if fitted.embedding is None:
        return fitted.frame.to_working(source.take(index, engine))
    rows = source.rows[index] if sparse.issparse(source.rows) else source.take(index, engine)
    scores = fitted.embedding.reduction.on_host(rows)
    return scores if fitted.summary.climbed else fitted.frame.to_working(scores[:, :-1])


def densest_of(fitted: Fitted, source: Source, engine: Engine) -> Densest | None:
    """Return the best of this host's training rows; of very many, the best of a sample."""
    modes, heights = fitted.row_modes, fitted.row_log_density
    index = sample_of_each_mode(modes, len(fitted.graph.modes), _MOST_RANKED, Hosts())[0]
    index = index[best_of_each_mode(fitted, modes[index], heights[index])]
    if not len(index):
        return None
    if fitted.row_points is not None and not fitted.summary.climbed:
        places = fitted.row_points[index]
    else:
        n_pieces = (
            1 if source.is_wide_sparse else -(-len(index) * source.n_features // _MOST_VALUES)
        )
        pieces = [_places(fitted, source, p, engine) for p in np.array_split(index, n_pieces)]
        places = np.vstack(pieces, dtype=np.float32)
    return Densest(index + fitted.n_earlier_rows, places, modes[index], heights[index])
