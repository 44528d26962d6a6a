"""From one fitted mixture to its modes, saddles and merge tree."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Int
from scipy.sparse import coo_array, csr_array, triu

from jmcm._types import PyTree, record
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.projection import Projector
from jmcm.core.landscape import find_landscape, plan_landscape
from jmcm.density.background import find_background
from jmcm.density.local import LocalMixture
from jmcm.density.neighbourhoods import Members
from jmcm.density.placed import AnyMixture, PlacedMixture
from jmcm.density.shared.ties import tie_points
from jmcm.device.precision import working_eps
from jmcm.device.programs import launch, rehearse
from jmcm.exceptions import ClusteringWarning
from jmcm.hierarchy.forest import Sampling
from jmcm.hierarchy.judge import Shapes
from jmcm.hierarchy.losses import LossTable, join_cells, truncation_levels
from jmcm.hierarchy.merge import merge_modes, minimum_size
from jmcm.hierarchy.tree import MergeTree
from jmcm.labels.basins import MOST_MIXTURE_MODES, basins_of, certainty_for
from jmcm.labels.locating import Located, locate_rows, mixture_objective
from jmcm.mixtures.fitter import Fitter
from jmcm.mixtures.graph import Surveyed, graph_of, shared_rows
from jmcm.morse.graph import RESOLVED_NATS, GraphSearch, ModeGraph
from jmcm.morse.modes import ModeSet, converged
from jmcm.morse.newton import SHORT_WALK, Search
from jmcm.morse.objective import modal_em_limits
from jmcm.pipeline.settings import FitContext, Settings
from jmcm.progress import Report, silent
from jmcm.rows.source import Source
from jmcm.summary.summary import Summary

_CLIMBING_TOGETHER = 10  # rows, so that a few on a border say little about it
_BACKGROUND_WORTH = 0.01  # not zero, so that a tree of the background is still there to cut


@record
class MixtureMap:
    """The modes and saddles of a mixture, in the summary's coordinates over its ``scales``."""

    mixture: AnyMixture
    neighbours: Members
    graph: ModeGraph
    component_modes: Int[np.ndarray, " l"]  # the mode that each centre climbs to
    sampling: Sampling
    climbed: bool
    kept: Int[np.ndarray, "cuts m"] | None = None  # nested partitions, for the top of the tree

    @property
    def shapes(self) -> Shapes:
        return Shapes.of(self.mixture, self.component_modes, self.climbed)


def _warn_of_unconfirmed_modes() -> None:
    warnings.warn(
        "Newton's method could not confirm some modes at this precision, so the highest "
        "points that it reached stand in for them. Enabling jax_enable_x64 may help.",
        ClusteringWarning,
        stacklevel=2,
    )


def _accept_tops(_starts: np.ndarray, ends: Search) -> tuple[Search, np.ndarray, np.ndarray]:
    """A mixture is smooth and bounded, so only rounding can stop a walk short of its mode."""
    # Far from all rows, rounding can hold an ascent on the saddle that it started from.
    genuine = converged(ends) | (ends.log_density * working_eps() > -RESOLVED_NATS)
    if (genuine & ~converged(ends)).any():
        _warn_of_unconfirmed_modes()
    return ends, genuine, np.zeros(len(ends.point), bool)


def _as_the_paper_does(placed: PlacedMixture, summary: Summary, context: FitContext) -> Surveyed:
    """Climb from every row, and search from random starts until the paper's rule says to stop."""
    objective = mixture_objective(placed, context.settings.step_size)
    centres = np.asarray(placed.local.centres)
    modes = ModeSet(objective, summary.n_features, _accept_tops, MOST_MIXTURE_MODES)
    with context.timing("modes"):
        component_modes = modes.assign(centres)
        modes.assign(summary.points / placed.mixture.scales)
        modes.refuse_if_full()
    search = GraphSearch(modes, centres)
    search.walk_from(tie_points(placed), SHORT_WALK)
    search.walk_across_gaps()
    graph = search.graph(search.search_at_random(context.rng))
    # A centre that reached no mode joins the last.
    return Surveyed(graph, component_modes % len(graph.modes), True)


def _landscape(placed: PlacedMixture, context: FitContext) -> PyTree:
    wide, limits = placed.widened, modal_em_limits(context.settings.step_size)
    plan = plan_landscape(placed.engine.memory, wide.slots, wide.width, wide.index is not None)
    given = placed.engine.share((wide.local.padded(wide.slots), wide.index, limits, placed.width))
    return launch(find_landscape, (plan,), plan.effort, *given)


def rehearse_landscape(frame: Frame, context: FitContext) -> None:
    """Begin on the longest compilation, for a mixture of the fewest slots."""
    stand_in = LocalMixture.spheres(np.zeros((1, frame.forward.shape[1])), frame.periods)
    placed = PlacedMixture.of(stand_in, context.engine)
    rehearse(find_landscape, placed.shapes, lambda: _landscape(placed, context))


def _surveyed(placed: PlacedMixture, context: FitContext) -> Surveyed:
    with context.timing("modes"):
        found = context.engine.fetch(_landscape(placed, context))
    return graph_of(found, placed.local, np.arange(len(placed.members)))


def map_mixture(
    mixture: AnyMixture,
    shared: bool,
    summary: Summary,
    context: FitContext,
    fitter: Fitter | None = None,
    report: Report = silent,
    found: Surveyed | None = None,
) -> MixtureMap:
    """Find the modes from the centres, and the saddles from pairs of neighbouring components.

    A grown mixture comes with the ``fitter`` that holds its evidence. If its graph was ``found``
    earlier, only the rows that its modes share are sought.
    """
    papers, engine = context.settings.papers_mixture, context.engine
    evidence = summary if fitter is None else fitter.summary
    placed, count = PlacedMixture.of(mixture, engine, indexing=not papers), len(mixture.centres)
    report(0, f"the modes and saddles of {count:,} components")
    with context.timing("saddles"):
        if fitter is None:
            scaled = dataclasses.replace(summary, points=summary.points / mixture.scales)
            fitter = Fitter(scaled, placed.local.periods, engine)
        overlaps = fitter.overlaps(placed.local, shared)
        found = found or (
            _as_the_paper_does(placed, summary, context) if papers else _surveyed(placed, context)
        )
        sharing = shared_rows(engine.fetch(overlaps), np.arange(count), evidence)
    if not found.confirmed:
        _warn_of_unconfirmed_modes()
    background = find_background(placed, summary, thorough=False)
    worth = np.where(background.foreground_weights > 0, 1, _BACKGROUND_WORTH)
    return map_of(mixture, placed.members, found, *sharing, worth, evidence)


def map_of(
    mixture: AnyMixture,
    members: Members,
    found: Surveyed,
    overlap: coo_array,
    each: np.ndarray,
    worth: np.ndarray,
    evidence: Summary,
) -> MixtureMap:
    """Add up by mode the components' overlaps, weights of one observation, and worth."""
    weights = np.exp(mixture.log_weights)
    owners = found.component_modes
    count = len(found.graph.modes)

    def by_mode(values: np.ndarray, if_empty: float) -> np.ndarray:
        sums, mass = (np.bincount(owners, w, count) for w in (weights * values, weights))
        return (sums + 1e-30 * if_empty) / (mass + 1e-30)

    membership = csr_array((np.sqrt(worth), (np.arange(len(owners)), owners)), (len(owners), count))
    between = triu((membership.T @ overlap @ membership).tocoo(), 1, "coo")
    sampling = Sampling(
        pairs=np.stack(between.coords),
        overlap=between.data / (_CLIMBING_TOGETHER if evidence.climbed else 1),
        observation_weights=by_mode(
            np.minimum(each, evidence.heaviest_observation), evidence.observation_weight
        ),
        observation_weight=evidence.observation_weight,
        foreground=by_mode(worth, 1),
        shows_voids=not evidence.climbed,
    )
    return MixtureMap(mixture, members, found.graph, owners, sampling, evidence.climbed)


def tally_rows(
    found: MixtureMap, projector: Projector, summary: Summary, context: FitContext
) -> tuple[LossTable, Located]:
    """Label the rows of every host, and pool their heights by mode."""
    settings, graph, count = context.settings, found.graph, len(found.graph.modes)
    by_loss_alone = settings.merge_order == "loss"
    links = (graph.adjacency, graph.saddle_log_density)
    with context.timing("labelling"):
        placed = PlacedMixture(found.mixture, found.neighbours, context.engine)
        certainty = certainty_for(summary.n_features, settings.papers_mixture)
        rule = graph, found.component_modes, settings.step_size, certainty
        levels = truncation_levels(count, *links, by_loss_alone)
        scaled = projector.in_frame(projector.frame.divided_by(np.asarray(found.mixture.scales)))
        located = locate_rows(scaled, placed, basins_of(placed.local, *rule, placed.slots), levels)
    assert located.cells is not None
    return LossTable.of_cells(levels, join_cells(context.hosts.gather(*located.cells))), located


def tally_summary(
    found: MixtureMap, summary: Summary, context: FitContext
) -> tuple[LossTable, Located]:
    """The same for a summary, which every host has whole."""
    alone = dataclasses.replace(context, hosts=dataclasses.replace(context.hosts, joint=False))
    source = Source(summary.points, summary.weights)
    projector = Projector(source, Frame.identity(summary.n_features), context.engine)
    return tally_rows(found, projector, summary, alone)


def least_weight(sizes: np.ndarray, summary: Summary, settings: Settings) -> float:
    """Return the weight under which a cluster merges first, given the modes' ``sizes``."""
    kind = summary.climbed, settings.papers_mixture
    return minimum_size(settings.min_cluster_size, sizes, summary.row_weight, *kind)


def tree_of(
    found: MixtureMap, table: LossTable, summary: Summary, settings: Settings, judged: bool = True
) -> MergeTree:
    """Merge the modes; by separation alone, which is quicker, unless ``judged``."""
    graph = found.graph
    min_size = least_weight(table.sizes(len(graph.modes)), summary, settings)
    by_loss = settings.merge_order == "loss"
    shapes = found.shapes if judged and not (by_loss and settings.n_clusters) else None
    heights = graph.mode_log_density, graph.adjacency, graph.saddle_log_density
    return merge_modes(*heights, table, found.sampling, min_size, by_loss, shapes, found.kept)
