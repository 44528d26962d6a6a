"""The whole method, from rows to a fitted state."""

import dataclasses
import math

import numpy as np

from jmcm.density.frame import Frame, choose_frame
from jmcm.density.sample import draw_sample
from jmcm.density.summary import Summary, summarise
from jmcm.hierarchy.choice import choose_k, confirm_k
from jmcm.hierarchy.mass import Mass
from jmcm.morse.graph import reorder_modes, warn_if_incomplete
from jmcm.pipeline.bandwidth import Choice, choose_density
from jmcm.pipeline.labelling import MODE_DTYPE, Labeller, basins_by_slab
from jmcm.pipeline.result import Fitted
from jmcm.pipeline.settings import Job
from jmcm.pipeline.survey import (
    Survey,
    empty_mass,
    merge_graph,
    merge_rule,
    mixture_terrain,
    mode_targets,
    survey,
)
from jmcm.source import Source


def summarise_rows(source: Source, job: Job) -> tuple[Frame, float, Summary]:
    """Return the working coordinates, their unit in the user's, and the rows' summary in them."""
    settings = job.settings
    with job.timing("summary"):
        sample = draw_sample(source, job.hosts, int(job.rng.integers(1 << 62)))
        eps = np.finfo(source.rows.dtype if source.rows.dtype.kind == "f" else float).eps
        frame = choose_frame(sample, settings.n_dimensions, settings.unskew, float(eps))
        summary = summarise(source, sample, frame, settings.summary_size, job.engine, job.hosts)
        log_volume = np.average(frame.log_volume(sample.rows.astype(float)), weights=sample.weights)
    return frame, math.exp(-log_volume / summary.n_features), summary


def fit_rows(source: Source, job: Job) -> Fitted:
    """Run every stage on this host's rows, with those of the other hosts if there are any."""
    frame, unit, summary = summarise_rows(source, job)
    frame, summary, choice = choose_density(frame, unit, summary, job)
    found = survey(choice.mixture, summary, job, thorough=True)
    # Hosts do the same sums, but unlike devices may round them differently.
    frame, summary, choice, found = job.hosts.agree((frame, summary, choice, found))
    found, modes = _count_every_row(source, frame, summary, found, job)
    fitted = assemble(frame, unit, summary, choice, found, job)
    return with_rows(fitted, source, np.argsort(found.tree.order).astype(MODE_DTYPE)[modes], job)


def _count_every_row(
    source: Source, frame: Frame, summary: Summary, found: Survey, job: Job
) -> tuple[Survey, np.ndarray]:
    """Label the rows, and merge again with their losses in place of the summary's."""
    terrain = mixture_terrain(found.mixture, job.settings.step_size, job.engine)
    frame, targets = frame.divided_by(found.mixture.scales), mode_targets(found.graph)
    mass, modes = empty_mass(found.graph), np.empty(len(source), MODE_DTYPE)
    with job.timing("labelling"):
        for where, slab_modes, log_density, weights in basins_by_slab(
            source, frame, terrain, targets
        ):
            modes[where], mass = slab_modes, mass.plus(slab_modes, log_density, weights)
    with job.timing("merging"):
        weight, excess = job.hosts.add(mass.weight, mass.excess)
        mass = dataclasses.replace(mass, weight=weight, excess=excess)
        tree = merge_graph(found.graph, mass, merge_rule(job.settings, summary))
    return dataclasses.replace(found, mass=mass, tree=tree), modes


def assemble(
    frame: Frame, unit: float, summary: Summary, choice: Choice, found: Survey, job: Job
) -> Fitted:
    """Settle k, and number the modes so that mode i founds cluster i."""
    warn_if_incomplete(found.graph)
    settings, tree, mass = job.settings, found.tree, found.mass
    voted = int(choice.n_clusters) or choose_k([tree], summary.unit_weight, summary.n_features)[1]
    wanted = settings.n_clusters or confirm_k(tree, voted, summary.n_features)
    return Fitted(
        frame=frame,
        bandwidth_unit=unit,
        summary=summary,
        mixture=found.mixture,
        step_size=settings.step_size,
        graph=reorder_modes(found.graph, tree.order),
        tree=dataclasses.replace(tree, order=np.arange(len(tree.order))),
        component_modes=np.argsort(tree.order)[found.component_modes],
        mass=Mass(mass.levels, mass.weight[tree.order], mass.excess[tree.order]),
        n_clusters=tree.available(wanted),
        path=choice.path,
        weight_at_search=summary.weights.sum(),
        noise_threshold=math.inf if settings.noise_threshold is None else settings.noise_threshold,
        row_modes=np.empty(0, MODE_DTYPE),
    )


def with_rows(fitted: Fitted, source: Source, modes: np.ndarray, job: Job) -> Fitted:
    """Make ``source``, whose rows climb to ``modes``, the training rows."""
    return dataclasses.replace(
        fitted, row_modes=Labeller(fitted, job.engine).without_noise(source, modes)
    )
