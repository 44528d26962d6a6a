"""The host's part of ``fit_model``: from padded searches to a padded model, in NumPy alone."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jmcm._types import AnyArray, record
from jmcm.coordinates.frame import Frame
from jmcm.core.criteria import Criteria
from jmcm.core.landscape import Landscape
from jmcm.core.overlap import Overlaps
from jmcm.density.candidate import Candidate
from jmcm.density.local import LocalMixture
from jmcm.hierarchy.choice import best_k
from jmcm.hierarchy.losses import LossTable, truncation_levels
from jmcm.hierarchy.numbering import heirs, related, shared_weights
from jmcm.labels.basins import basins_of, certainty_for
from jmcm.mixtures.graph import graph_of, shared_rows
from jmcm.model import Model, assemble_model
from jmcm.morse.graph import shortfall
from jmcm.morse.points import take
from jmcm.pipeline.mapping import map_of, tree_of
from jmcm.pipeline.settings import Settings
from jmcm.pipeline.starts import Start
from jmcm.summary.repeats import typical_weight
from jmcm.summary.summary import Summary
from jmcm.traced.summarising import Sampled


class Request(NamedTuple):
    """All that is static in a fit."""

    n_clusters: int | None
    n_columns: int  # of probabilities
    sizes: tuple[int, ...]  # of the starts
    chooses_size: bool
    slots: int
    n_features: int
    memory: int | None


@record
class Mapped:
    """What the device found from one start."""

    mixture: LocalMixture
    criteria: Criteria
    landscape: Landscape
    overlaps: Overlaps
    row_leaders: Int[AnyArray, " m"]
    row_log_density: Float[AnyArray, " m"]
    n_unfinished: Int[AnyArray, "1 1"]


@record
class Earlier:
    """What an earlier model makes of the rows."""

    labels: Int[AnyArray, " m"]
    log_density: Float[AnyArray, " m"]


def _model(
    request: Request,
    mixture: LocalMixture,
    modes: np.ndarray,
    clusters: np.ndarray,
    frame: Frame,
    converged: bool,
) -> Model:
    basins = basins_of(
        mixture, None, modes, 1.0, certainty_for(request.n_features, False), request.slots
    )
    members = np.empty((len(modes), 0), int)
    return assemble_model(
        mixture, members, basins, clusters, frame, None, request.n_columns, converged
    )


def blank_model(request: Request) -> Model:
    """Return the model of a fit that failed outright, which has the shapes of any other."""
    d, one = request.n_features, np.zeros(1, int)
    return _model(
        request, LocalMixture.spheres(np.zeros((1, d))), one, one, Frame.identity(d), False
    )


def _start(mapped: Mapped, present: np.ndarray, summary: Summary) -> Start:
    live, scored = np.flatnonzero(np.isfinite(mapped.mixture.log_weights)), mapped.criteria
    mixture = mapped.mixture.take(live)
    surveyed = graph_of(mapped.landscape, mixture, live)
    sharing, graph = shared_rows(mapped.overlaps, live, summary), surveyed.graph
    found = map_of(
        mixture, np.empty((len(live), 0), int), surveyed, *sharing, np.ones(len(live)), summary
    )
    modes = np.zeros(len(mapped.landscape.leaders), int)
    modes[mapped.landscape.leaders[live]] = surveyed.component_modes
    modes, heights = modes[mapped.row_leaders[present]], np.asarray(mapped.row_log_density[present])
    levels = truncation_levels(len(graph.modes), graph.adjacency, graph.saddle_log_density, False)
    table = LossTable.of_rows(levels, modes, heights, summary.weights)
    tree = tree_of(found, table, summary, Settings(), judged=False)
    ended = scored.converged and scored.resolved and surveyed.confirmed and not mapped.n_unfinished
    figures = float(scored.log_likelihood), np.nan, float(scored.penalty)
    return Start(
        Candidate(mixture, *figures, bool(ended and not shortfall(graph)), False),
        found,
        table,
        tree,
        modes,
    )


def inherited_numbers(
    new: Int[np.ndarray, " n"],
    old: Int[np.ndarray, " n"],
    weights: np.ndarray,
    k: int,
    n_numbers: int,
) -> Int[np.ndarray, " k"]:
    """Number k clusters as an update would. With no record, new ones take the lowest free."""
    shared = shared_weights(new, old, weights, (k, n_numbers))
    numbers = heirs(related(shared, shared.sum(axis=1), shared.sum(axis=0)))
    fresh = numbers < 0
    numbers[fresh] = np.setdiff1d(np.arange(n_numbers), numbers[~fresh])[: fresh.sum()]
    return numbers


def _merged(
    request: Request, sampled: Sampled, every: Mapped, earlier: Earlier | None, sound: bool
) -> Model:
    points, d, present = sampled.points, request.n_features, np.asarray(sampled.points.weights > 0)
    finite = np.flatnonzero(np.isfinite(every.criteria.log_likelihood))
    if not present.any() or 0 not in finite:
        return blank_model(request)
    weights = np.asarray(points.weights[present], float)
    counts, row_weight = np.ones(len(weights)), typical_weight(weights)
    hidden = np.asarray(points.hidden_variance, float)
    summary = Summary(
        np.asarray(points.points[present], float), weights, counts, hidden, row_weight
    )
    starts = [_start(take(every, start), present, summary) for start in finite]
    kept = max(starts, key=lambda start: min(start.tree.n_occupied, request.n_clusters or 1))
    tree = tree_of(kept.found, kept.table, summary, Settings())
    wanted = request.n_clusters or best_k(tree, kept.found.sampling.signal(kept.table))
    k = min(wanted, tree.n_occupied, request.n_columns)
    clusters = tree.cut(k)
    frame = Frame.identity(d).divided_by(np.full(d, float(sampled.scale)))
    frame = dataclasses.replace(frame, warp=dataclasses.replace(frame.warp, origin=sampled.origin))
    if earlier is not None:
        # The old model labels a new group too, but gives its rows little density and so little say.
        heights = (
            every.row_log_density[finite[[s.fit is kept.fit for s in starts].index(True)]]
            + frame.log_jacobian
        )
        known = np.exp(np.clip(np.nan_to_num(earlier.log_density - heights)[present] / d, -600, 0))
        old = np.asarray(earlier.labels[present])
        clusters = inherited_numbers(
            clusters[kept.modes], old, weights * known, k, request.n_columns
        )[clusters]
    converged = sound and kept.fit.converged and k == wanted
    return _model(
        request,
        kept.fit.mixture.scaled().as_local(),
        kept.found.component_modes,
        clusters,
        frame,
        converged,
    )


def merged_model(request: Request, sampled: Sampled, *found: Any) -> Model:
    """Return the model in the precision of the device's arrays."""
    model = _merged(request, sampled, *found)
    return jax.tree.map(lambda leaf: leaf.astype(sampled.scale.dtype), model)
