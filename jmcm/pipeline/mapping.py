"""From one fitted mixture to its modes, saddles and merge tree."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array, csr_array

from jmcm._types import record
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.projection import Projector
from jmcm.density.background import find_background
from jmcm.density.local.ridgeline import ridgeline_lows
from jmcm.density.neighbourhoods import Members
from jmcm.density.overlap import component_overlap
from jmcm.density.placed import AnyMixture, PlacedMixture
from jmcm.density.shared.ties import tie_points
from jmcm.device.precision import working_eps
from jmcm.exceptions import ClusteringWarning
from jmcm.hierarchy.forest import Sampling
from jmcm.hierarchy.losses import LossTable, join_cells, truncation_levels
from jmcm.hierarchy.merge import merge_modes, minimum_size
from jmcm.hierarchy.order import Kept
from jmcm.hierarchy.tree import MergeTree
from jmcm.labels.basins import MOST_MIXTURE_MODES, basins_of, certainty_for
from jmcm.labels.locating import Located, locate_rows, mixture_objective
from jmcm.morse.graph import RESOLVED_NATS, GraphSearch, ModeGraph
from jmcm.morse.modes import ModeSet, converged
from jmcm.morse.newton import SHORT_WALK, Search
from jmcm.pipeline.settings import FitContext
from jmcm.progress import Report, silent
from jmcm.rows.source import Source
from jmcm.summary.summary import Summary

_CLIMBING_TOGETHER = 10  # rows, so that a few on a border say little about it
_TOUCHING = 0.02  # of the lighter component's rows
_BACKGROUND_WORTH = 0.01  # not zero, so that a tree of the background is still there to cut


@record
class MixtureMap:
    """The modes and saddles of a mixture, in the summary's coordinates over its ``scales``."""

    mixture: AnyMixture
    neighbours: Members
    graph: ModeGraph
    component_modes: Int[np.ndarray, " l"]  # the mode that each centre climbs to
    sharing: Int[np.ndarray, "2 pairs"]  # the modes that share rows
    overlap: Float[np.ndarray, " pairs"]
    observation_weights: Float[np.ndarray, " m"]
    observation_weight: float
    foreground: Float[np.ndarray, " m"]
    shows_voids: bool
    kept: Kept | None = None

    @property
    def sampling(self) -> Sampling:
        overlap = coo_array((self.overlap, tuple(self.sharing)), (len(self.foreground),) * 2)
        weights = self.observation_weights, self.observation_weight
        return Sampling(overlap, *weights, self.foreground, self.shows_voids)


def _accept_tops(_starts: np.ndarray, ends: Search) -> tuple[Search, np.ndarray, np.ndarray]:
    """A mixture is smooth and bounded, so only rounding can stop a walk short of its mode."""
    # Far from all rows, rounding can hold an ascent on the saddle that it started from.
    genuine = converged(ends) | (ends.log_density * working_eps() > -RESOLVED_NATS)
    if (genuine & ~converged(ends)).any():
        warnings.warn(
            "Newton's method could not confirm some modes at this precision, so the highest "
            "points that it reached stand in for them. Enabling jax_enable_x64 may help.",
            ClusteringWarning,
            stacklevel=2,
        )
    return ends, genuine, np.zeros(len(ends.point), bool)


def _graph_as_the_paper_does(
    placed: PlacedMixture, search: GraphSearch, rng: np.random.Generator
) -> ModeGraph:
    search.walk_from(tie_points(placed), SHORT_WALK)
    search.walk_across_gaps()
    return search.graph(search.search_at_random(rng))


def _graph_from_ridgelines(
    placed: PlacedMixture, search: GraphSearch, modes: np.ndarray, overlap: coo_array
) -> ModeGraph:
    """``overlap`` is in shares of the whole weight."""
    search.walk_from(ridgeline_lows(placed.local, placed.members, modes, overlap), SHORT_WALK)
    pairs, weights = np.column_stack(overlap.coords), np.exp(placed.local.log_weights)
    touching = modes[pairs[overlap.data > _TOUCHING * weights[pairs].min(axis=1)]]
    search.walk_across_gaps(np.unique(touching[touching[:, 0] < touching[:, 1]], axis=0))
    return search.graph(search.connected())


def map_mixture(
    mixture: AnyMixture,
    shared: bool,
    summary: Summary,
    context: FitContext,
    evidence: Summary | None = None,
    report: Report = silent,
) -> MixtureMap:
    """Find the modes from the centres, and the saddles from pairs of neighbouring components.

    A grown mixture comes with the ``evidence`` that it was fitted on.
    """
    settings, evidence = context.settings, evidence or summary
    placed = PlacedMixture.of(mixture, context.engine, indexing=not settings.papers_mixture)
    objective, centres = (
        mixture_objective(placed, settings.step_size),
        np.asarray(placed.local.centres),
    )
    modes = ModeSet(objective, summary.n_features, _accept_tops, MOST_MIXTURE_MODES)
    with context.timing("modes"):
        report(0, f"the modes of {len(centres):,} components")
        component_modes = modes.assign(centres)
        if settings.papers_mixture:
            modes.assign(summary.points / mixture.scales)
        modes.refuse_if_full()
    with context.timing("saddles"):
        report(0.3, f"the saddles between {len(modes):,} modes")
        scaled = dataclasses.replace(evidence, points=evidence.points / mixture.scales)
        overlap, each = component_overlap(placed, scaled, shared)
        search = GraphSearch(modes, centres)
        if settings.papers_mixture:
            graph = _graph_as_the_paper_does(placed, search, context.rng)
        else:
            shares = overlap / evidence.weights.sum()
            graph = _graph_from_ridgelines(placed, search, component_modes, shares)
    background = find_background(placed, summary, thorough=False)
    worth = np.where(background.foreground_weights > 0, 1, _BACKGROUND_WORTH)
    weights, count = np.exp(mixture.log_weights), len(graph.modes)
    owners = component_modes % count  # a centre that reached no mode joins the last

    def by_mode(values: np.ndarray, if_empty: float) -> np.ndarray:
        sums, mass = (np.bincount(owners, w, count) for w in (weights * values, weights))
        return (sums + 1e-30 * if_empty) / (mass + 1e-30)

    membership = csr_array((np.sqrt(worth), (np.arange(len(owners)), owners)), (len(owners), count))
    between = (membership.T @ overlap @ membership).tocoo()
    return MixtureMap(
        mixture=mixture,
        neighbours=placed.members,
        graph=graph,
        component_modes=owners,
        sharing=np.stack(between.coords),
        overlap=between.data / (_CLIMBING_TOGETHER if summary.climbed else 1),
        observation_weights=by_mode(
            np.minimum(each, evidence.heaviest_observation), evidence.observation_weight
        ),
        observation_weight=evidence.observation_weight,
        foreground=by_mode(worth, 1),
        shows_voids=not summary.climbed,  # The climb digs its own.
    )


def merge_rows(
    found: MixtureMap, projector: Projector, summary: Summary, context: FitContext
) -> tuple[MergeTree, LossTable, Located]:
    """Label the rows of every host, and merge the modes by their losses."""
    settings, graph, count = context.settings, found.graph, len(found.graph.modes)
    by_loss_alone, links = (
        settings.merge_order == "loss",
        (graph.adjacency, graph.saddle_log_density),
    )
    with context.timing("labelling"):
        placed = PlacedMixture(found.mixture, found.neighbours, context.engine)
        certainty = certainty_for(summary.n_features, settings.papers_mixture)
        rule = graph, found.component_modes, settings.step_size, certainty
        levels = truncation_levels(count, *links, by_loss_alone)
        scaled = projector.in_frame(projector.frame.divided_by(np.asarray(found.mixture.scales)))
        located = locate_rows(scaled, placed, basins_of(placed.local, *rule, placed.slots), levels)
    with context.timing("merging"):
        assert located.cells is not None
        table = LossTable.of_cells(levels, join_cells(context.hosts.gather(*located.cells)))
    return tree_of(found, table, summary, context), table, located


def tree_of(
    found: MixtureMap, table: LossTable, summary: Summary, context: FitContext
) -> MergeTree:
    settings, graph = context.settings, found.graph
    with context.timing("merging"):
        sizes = table.sizes(len(graph.modes))
        min_size = minimum_size(
            settings.min_cluster_size,
            sizes,
            summary.row_weight,
            summary.climbed,
            settings.papers_mixture,
        )
        return merge_modes(
            graph.mode_log_density,
            graph.adjacency,
            graph.saddle_log_density,
            table,
            found.sampling,
            min_size,
            settings.merge_order == "loss",
            found.kept,
        )


def merge_summary(
    found: MixtureMap, summary: Summary, context: FitContext
) -> tuple[MergeTree, LossTable, Located]:
    """Merge the modes by the summary's losses, which every host has whole."""
    alone = dataclasses.replace(context, hosts=dataclasses.replace(context.hosts, joint=False))
    source = Source(summary.points, summary.weights)
    projector = Projector(source, Frame.identity(summary.n_features), context.engine)
    return merge_rows(found, projector, summary, alone)
