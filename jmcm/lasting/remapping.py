"""A model that has a map keeps it through an update or an edit."""

import dataclasses

from jmcm._types import Points
from jmcm.atlas.learning import learn_charts
from jmcm.atlas.placing import places_of_points
from jmcm.fitted import Fitted
from jmcm.labels.labeller import Labeller
from jmcm.pipeline.carrying import carried
from jmcm.pipeline.settings import FitContext


def _summary_in_both(old: Fitted, new: Fitted, context: FitContext) -> tuple[Points, Points]:
    points = kept = old.summary.points
    if old.embedding is not None and old.embedding.climb is not None:
        kept = old.embedding.climb.scores(len(points))
    return points, carried(old, new, kept, context.engine)[1]


def remapped(
    old: Fitted, new: Fitted, context: FitContext, known: tuple[Points, Points] | None = None
) -> Fitted:
    """Give a new density charts under which some ``known`` rows stay about where they were.

    They come in the old coordinates and in the new. By default they are the old summary's.
    """
    if old.charts is None or new.mixture is old.mixture:
        return dataclasses.replace(new, charts=old.charts)
    with context.timing("map"):
        before, after = known or _summary_in_both(old, new, context)
        were = places_of_points(Labeller(old, context.engine), before)
        landmarks = (after, were) if len(were) else None
        charts = learn_charts(Labeller(new, context.engine), context.rng, landmarks)
    return dataclasses.replace(new, charts=charts)
