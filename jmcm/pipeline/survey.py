"""From one fitted mixture to its modes, saddles and merge tree, on the summary of the rows."""

import math

from jmcm._types import Leaf, record
from jmcm.density.mixture import Mixture, UnitMixture
from jmcm.density.summary import Summary
from jmcm.device.engine import Engine
from jmcm.device.padding import capacity
from jmcm.hierarchy.mass import Mass
from jmcm.hierarchy.merge import MergeRule, merge_modes
from jmcm.hierarchy.tree import MergeTree
from jmcm.morse.ascent import Targets
from jmcm.morse.basins import find_basins
from jmcm.morse.graph import ModeGraph, connect_modes
from jmcm.morse.modes import ModeAtlas, capture_radii
from jmcm.morse.starts import tie_points
from jmcm.morse.terrain import Terrain, modal_em_stride
from jmcm.pipeline.settings import Job, Settings

_FEWEST_OBSERVATIONS = 10


@record
class Survey:
    """The landscape of a mixture, in the coordinates in which its components are unit ones."""

    mixture: Mixture  # in the summary's coordinates
    graph: ModeGraph
    component_modes: Leaf  # (l,) the mode that each centre climbs to
    mass: Mass
    tree: MergeTree


def mixture_terrain(mixture: UnitMixture, step_size: float, engine: Engine) -> Terrain:
    """Put a mixture on the devices, for Modal EM."""
    slots = capacity(len(mixture.log_weights))
    return Terrain(
        engine, engine.share(mixture.padded(slots)), modal_em_stride(step_size), 1.0, slots
    )


def mode_targets(graph: ModeGraph) -> Targets:
    """Return the modes of a unit mixture, with the balls in which an ascent may stop."""
    return Targets(graph.modes, capture_radii(graph.modes, graph.saddles, 1.0))


def empty_mass(graph: ModeGraph) -> Mass:
    return Mass.empty(len(graph.modes), graph.adjacency, graph.saddle_log_density)


def merge_graph(graph: ModeGraph, mass: Mass, rule: MergeRule) -> MergeTree:
    return merge_modes(
        graph.mode_log_density, graph.adjacency, graph.saddle_log_density, mass, rule
    )


def merge_rule(settings: Settings, summary: Summary) -> MergeRule:
    """Turn the user's settings into a rule for this many rows."""
    n, unit_weight = summary.n_observations, float(summary.unit_weight)
    if isinstance(settings.min_cluster_size, str):
        # On tiny data, leave room for the clusters that were asked for.
        room = n / (4 * (settings.n_clusters or 2.5))
        min_size = min(_FEWEST_OBSERVATIONS, room) * unit_weight
    else:
        min_size = settings.min_cluster_size if settings.min_cluster_size > 1 else 0
    return MergeRule(
        min_size=min_size * (1 - 1e-9),  # sums of weights round
        by_loss_alone=settings.merge_order == "loss",
        unit_weight=unit_weight,
        log_window=math.log(n) + 0.5 * summary.points.shape[1] * math.log(4 * math.pi),
    )


def survey(mixture: Mixture, summary: Summary, job: Job, thorough: bool) -> Survey:
    """Map a mixture. Unless ``thorough``, only its centres and their pairs start searches."""
    unit, points = mixture.unit(), summary.points / mixture.scales
    terrain = mixture_terrain(unit, job.settings.step_size, job.engine)
    atlas = ModeAtlas(terrain, points.shape[1])
    with job.timing("modes"):
        component_modes = atlas.assign(unit.centres)
        if thorough:
            atlas.assign(points)
    with job.timing("saddles"):
        seeds = tie_points(unit.centres, unit.log_weights)
        graph = connect_modes(atlas, seeds, unit.centres, job.rng if thorough else None)
    with job.timing("modes"):
        modes, log_density, _ = find_basins(terrain, mode_targets(graph), points)
    with job.timing("merging"):
        mass = empty_mass(graph).plus(modes, log_density, summary.weights)
        tree = merge_graph(graph, mass, merge_rule(job.settings, summary))
    return Survey(mixture, graph, component_modes, mass, tree)
