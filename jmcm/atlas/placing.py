"""Putting any number of rows on a map that has been learnt."""

import functools

import numpy as np
from jaxtyping import Array, Float

from jmcm._types import Points, PyTree
from jmcm.atlas.charts import Atlas
from jmcm.coordinates.projection import Projector
from jmcm.device.lanes import map_lanes
from jmcm.device.plan import Plan
from jmcm.fitted import Fitted
from jmcm.labels.gaps import Completed
from jmcm.labels.labeller import Labeller
from jmcm.rows.blocks import fetch_rows
from jmcm.rows.source import Source

Places = Float[np.ndarray, "n two"]


def is_flat(fitted: Fitted) -> bool:
    """Return whether the data is its own map."""
    return fitted.n_features <= 2


def place_kernel(shared: PyTree, points: Array, plan: Plan) -> tuple[Array, Array]:
    atlas, density = shared
    places = map_lanes(functools.partial(atlas, density), points, plan)
    return places[:, 0], places[:, 1]


def _streamed(labeller: Labeller, projector: Projector) -> Places:
    engine, placed = labeller.engine, labeller.placed
    density, cost = placed.for_many_rows
    shared = engine.share(Atlas.of(placed.local, labeller.fitted.charts, placed.slots)), density
    places, plan = np.empty((len(projector.source), 2)), projector.plan(cost)
    for where, axes in projector.stream(
        "placing", lambda slab: engine.run(place_kernel, shared, slab.values, plan)
    ):
        places[where, 0], places[where, 1] = fetch_rows(engine, where, axes)
    return places


def _as_they_are(source: Source) -> Places:
    places = np.zeros((len(source), 2))
    for where, rows, _ in source.slabs("placing"):
        places[where, : source.n_features] = rows
    return places


def places_of_points(labeller: Labeller, points: Points) -> Places:
    """Place points in working coordinates."""
    fitted = labeller.fitted
    if is_flat(fitted):
        return _as_they_are(Source(fitted.user_rows(fitted.frame.to_user(points.astype(float)))))
    return _streamed(labeller, labeller.projector_of(points))


def places_of_rows(rows: Completed) -> Places:
    """Place the user's rows. One with too little left gets NaN."""
    labeller = rows.labeller
    if is_flat(labeller.fitted):
        places = _as_they_are(rows.in_users_columns)
    else:
        places = _streamed(labeller, Projector(rows.source, labeller.frame, labeller.engine))
    places[rows.left_out("place", "NaN")] = np.nan
    return places


def training_points(fitted: Fitted) -> Points | None:
    """Return the points of the training rows, if the model holds enough of them to place them."""
    shows_all = fitted.embedding is None and fitted.remoteness is None
    return fitted.row_points if shows_all or not is_flat(fitted) else None
