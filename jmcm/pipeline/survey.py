"""From one fitted mixture to its modes, saddles and merge tree, on the summary of the rows."""

import dataclasses
import math

from jmcm._types import Leaf, record
from jmcm.density.mixture import Mixture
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

# In nats. Cells leave ripples in the density that the count of rows would make significant.
_RIPPLE = 0.05


@record
class Survey:
    """The landscape of a mixture, in the coordinates in which its components are unit ones."""

    mixture: Mixture  # in the summary's coordinates
    graph: ModeGraph
    component_modes: Leaf  # (l,) the mode that each centre climbs to
    mass: Mass
    tree: MergeTree


def mixture_terrain(mixture: Mixture, step_size: float, engine: Engine) -> Terrain:
    """Put the density of ``x / mixture.scales`` on the devices, for Modal EM."""
    slots = capacity(len(mixture.log_weights))
    return Terrain(
        engine, engine.share(mixture.padded(slots).unit()), modal_em_stride(step_size), 1.0, slots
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
    total, unit = summary.weights.sum(), float(summary.unit_weight)
    rule = MergeRule.of(
        settings.min_cluster_size, settings.merge_order, settings.n_clusters, total, unit
    )
    log_kernel_volume = 0.5 * summary.n_features * math.log(4 * math.pi)
    return dataclasses.replace(
        rule,
        log_window=math.log(summary.n_observations) + log_kernel_volume,
        least_error=_RIPPLE * summary.coarseness,
    )


def survey(mixture: Mixture, summary: Summary, job: Job, thorough: bool) -> Survey:
    """Map a mixture. Unless ``thorough``, only its centres and their pairs start searches."""
    unit, points = mixture.unit(), summary.points / mixture.scales
    terrain = mixture_terrain(mixture, job.settings.step_size, job.engine)
    atlas = ModeAtlas(terrain, points.shape[1])
    with job.timing("modes"):
        component_modes = atlas.assign(unit.centres)
        if thorough:
            atlas.assign(points)
    with job.timing("saddles"):
        seeds = tie_points(unit.centres, unit.log_weights, None if thorough else component_modes)
        graph = connect_modes(atlas, seeds, unit.centres, job.rng if thorough else None)
    with job.timing("modes"):
        modes, log_density, _ = find_basins(terrain, mode_targets(graph), points)
    with job.timing("merging"):
        mass = empty_mass(graph).plus(modes, log_density, summary.weights)
        tree = merge_graph(graph, mass, merge_rule(job.settings, summary))
    return Survey(mixture, graph, component_modes, mass, tree)
