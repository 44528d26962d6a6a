"""From the core's padded lists to a mode graph, and the rows that its modes share. All NumPy."""

import dataclasses

import numpy as np
from jaxtyping import Int
from scipy.sparse import coo_array

from jmcm._types import record
from jmcm.core.landscape import Landscape
from jmcm.core.overlap import Overlaps
from jmcm.density.local import LocalMixture
from jmcm.device.padding import widened
from jmcm.device.precision import working_eps
from jmcm.hierarchy.losses import LOWEST_LEVEL
from jmcm.morse.graph import RESOLVED_NATS, ModeGraph
from jmcm.morse.modes import converged
from jmcm.morse.newton import Outcome
from jmcm.morse.points import first_copies, take
from jmcm.morse.space import Space
from jmcm.spanning import highest_links
from jmcm.summary.summary import Summary

_SLACK = 1e-3  # nats, by which rounding may put a shallow saddle above its mode
_NEGLIGIBLE = 1e-4  # of one row


@record
class Surveyed:
    graph: ModeGraph
    component_modes: Int[np.ndarray, " l"]
    confirmed: bool  # whether Newton's method confirmed every mode that the precision resolves


def graph_of(found: Landscape, mixture: LocalMixture, live: np.ndarray) -> Surveyed:
    """``mixture`` has no padding, and ``live`` says where its components are in the lists."""
    (d, space), slots = (mixture.centres.shape[1], Space.of(mixture.periods)), len(found.leaders)
    every = dataclasses.replace(found.searches, ends=take(found.searches.ends, np.s_[:, slots:]))
    made = take(every, every.ends.outcome != Outcome.RUNNING)
    wide = Space.of(None if space.periods is None else widened(space.periods, made.lows.shape[1]))
    leaders = np.unique(found.leaders[live])
    tops = take(found.searches.ends, (0, leaders))
    # Ascents along a flat ridge may stop apart, and only Newton's method shows that they meet.
    firsts, numbers = np.unique(first_copies(tops, 0, wide), return_inverse=True)
    tops, of_leaders = take(tops, firsts), np.zeros(slots, int)
    of_leaders[leaders] = numbers
    modes, peaks = of_leaders[found.leaders], np.asarray(tops.log_density, float)

    saddles, sides = made.ends, np.sort(of_leaders[made.sides], axis=1)
    below = saddles.log_density <= peaks[sides].min(axis=1) + _SLACK
    joining = np.flatnonzero((sides[:, 0] != sides[:, 1]) & below)
    joining = joining[np.unique(first_copies(take(saddles, joining), 0, wide))]
    heights = np.minimum(saddles.log_density[joining], peaks[sides[joining]].min(axis=1))

    # Where no saddle joins two parts of the graph, the highest start between them stands in.
    pairs = np.sort(modes[made.pairs], axis=1)
    lows = np.nan_to_num(made.low_log_density, nan=LOWEST_LEVEL, neginf=LOWEST_LEVEL)
    lows = np.minimum(lows, peaks[pairs].min(axis=1))
    ranks = np.append(np.full(len(joining), np.inf), lows)
    links = np.array(highest_links(len(peaks), np.vstack([sides[joining], pairs]), ranks), int)
    bridges = links[links >= len(joining)] - len(joining)
    points = np.vstack([saddles.point[joining], made.lows[bridges]])
    heights = np.append(heights, lows[bridges]).astype(float)
    order = np.argsort(-heights, kind="stable")
    graph = ModeGraph(
        modes=space.canonical(tops.point[:, :d]),
        mode_log_density=peaks,
        saddles=space.canonical(points[order, :d]),
        saddle_log_density=heights[order],
        adjacency=np.vstack([sides[joining], pairs[bridges]])[order],
        bridged=order >= len(joining),
        complete=np.bool_(not len(bridges)),
        mode_kinks=np.zeros(len(peaks), bool),
        saddle_kinks=np.zeros(len(order), bool),
    )
    return Surveyed(
        graph, modes[live], bool(np.all(converged(tops) | (peaks * working_eps() < -RESOLVED_NATS)))
    )


def shared_rows(
    found: Overlaps, live: np.ndarray, summary: Summary
) -> tuple[coo_array, np.ndarray]:
    """Return the components' overlaps, and the weight of one observation in each."""
    total, slots = summary.weights.sum(), len(found.observation_weights)
    home, first, second = np.nonzero(found.shared > _NEGLIGIBLE * summary.row_weight / total)
    places = found.members[home, first], found.members[home, second]
    overlap = coo_array(
        (total * found.shared[home, first, second].astype(float), places), (slots, slots)
    )
    return overlap.tocsr()[live][:, live].tocoo(), total * found.observation_weights[live].astype(
        float
    )
