"""Bringing what a model kept of its earlier rows into the coordinates of its update."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jmcm._types import Points, Weights
from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.fitted import Densest, Fitted
from jmcm.labels.labeller import Labeller
from jmcm.pipeline.keeping import best_of_each_mode, densest_of, originals_of
from jmcm.pipeline.settings import FitContext
from jmcm.rows.source import Source
from jmcm.summary.originals import Originals


def scores_at(fitted: Fitted, places: np.ndarray) -> Float[np.ndarray, "n p+1"]:
    """Return the scores of some of ``Densest.places``, under a model that has an embedding."""
    return (
        places if fitted.summary.climbed else np.pad(fitted.frame.to_user(places), [(0, 0), (0, 1)])
    )


def stand_ins(fitted: Fitted, engine: Engine) -> tuple[Points, Weights]:
    """Return weighted points for all the rows seen: the summary's, and then any that wait."""
    summary, waiting = fitted.summary, fitted.waiting
    if waiting is None or fitted.embedding is None:
        return summary.points, summary.weights
    points = fitted.embedding.of_scores(Source(waiting.scores), engine).rows
    return np.vstack([summary.points, points]), np.append(summary.weights, waiting.weights)


def carried(
    old: Fitted, new: Fitted, places: np.ndarray, engine: Engine
) -> tuple[np.ndarray, Points]:
    """Return the places and the points, in the ``new`` model, of some places in the ``old``."""
    if new.embedding is None or (new.embedding is old.embedding and not new.summary.climbed):
        rows = old.frame.to_user(places)
        points = new.frame.to_working(rows if new.embedding else old.user_rows(rows))
        return points, points
    if old.embedding is None:
        scores = new.embedding.reduction.on_host(old.frame.to_user(places))
    else:
        scores = new.embedding.reduction.rescored(scores_at(old, places), old.embedding.reduction)
    points = new.frame.to_working(new.embedding.of_scores(Source(scores), engine).rows)
    return scores if new.summary.climbed else points, points


def carried_densest(old: Fitted, new: Fitted, engine: Engine) -> Densest | None:
    if old.densest is None or new.graph is old.graph:
        return old.densest
    places, points = carried(old, new, old.densest.places, engine)
    located = Labeller(new, engine).locate_points(points)
    return Densest(
        old.densest.positions, places.astype(np.float32), located.modes, located.log_density
    )


def _densest(old: Fitted, new: Fitted, batch: Source, engine: Engine) -> Densest | None:
    parts = carried_densest(old, new, engine), densest_of(new, batch, engine)
    if not (fields := [dataclasses.astuple(part) for part in parts if part is not None]):
        return None
    positions, places, modes, heights = map(np.concatenate, zip(*fields, strict=True))
    best = best_of_each_mode(new, modes, heights)
    return Densest(positions[best], places[best], modes[best], heights[best])


def _originals(old: Fitted, new: Fitted, batch: Source, context: FitContext) -> Originals | None:
    earlier, latest = old.originals, originals_of(new, batch, context)
    if earlier is None or latest is None:
        return None
    both = Source(
        np.vstack([earlier.rows, latest.rows]), np.append(earlier.weights, latest.weights)
    )
    modes = earlier.modes
    if new.graph is not old.graph:
        labeller = Labeller(new, context.engine)
        points = labeller.embedded(Source(earlier.rows))
        modes = labeller.without_noise(points, labeller.basins(points))
    modes = np.append(modes, latest.modes)
    alone = dataclasses.replace(context, hosts=Hosts())  # Each host has all of these rows.
    return originals_of(dataclasses.replace(new, row_modes=modes), both, alone)


def with_earlier_rows(old: Fitted, new: Fitted, batch: Source, context: FitContext) -> Fitted:
    """Make what ``new`` keeps of its rows stand for those of ``old`` too."""
    new = dataclasses.replace(new, n_earlier_rows=old.n_earlier_rows + len(old.row_modes))
    return dataclasses.replace(
        new,
        densest=_densest(old, new, batch, context.engine),
        originals=_originals(old, new, batch, context),
    )
