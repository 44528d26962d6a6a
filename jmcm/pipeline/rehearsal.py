"""Compiling the programs of a large fit side by side, before their arguments are known.

On an accelerator, their shapes follow from the frame alone, unless the mixture grows past
``MOST_DENSE`` or needs differences. So each stage is rehearsed on stand-ins.
"""

import functools
from collections.abc import Callable

import numpy as np

from jmcm.coordinates.projection import Projector
from jmcm.core.em import Prior, run_em
from jmcm.core.overlap import find_overlaps
from jmcm.core.starts import fit_starts
from jmcm.density.local import LocalMixture
from jmcm.density.placed import PlacedMixture
from jmcm.device.hosts import Hosts
from jmcm.device.programs import rehearse
from jmcm.labels.locating import rehearse_labels
from jmcm.mixtures.fitter import Fitter
from jmcm.mixtures.growth.evidence import Owners, examine_rows
from jmcm.mixtures.growth.improving import improve, run_em_and_draw
from jmcm.mixtures.growth.rounds import evidence_size
from jmcm.mixtures.growth.trials import try_splits
from jmcm.pipeline.mapping import rehearse_landscape
from jmcm.pipeline.settings import FitContext
from jmcm.rows.sample import Sample
from jmcm.summary.importance import summarise
from jmcm.summary.lottery import ticket_kernel
from jmcm.summary.summary import Summary


def _stand_in(n_points: int, d: int) -> Summary:
    ones = np.ones(n_points)
    return Summary(np.zeros((n_points, d)), ones, ones, np.ones(d), 1.0)


def rehearse_large_fit(projector: Projector, sample: Sample, context: FitContext) -> None:
    """The longest compilations begin first. A CPU has too few cores to spare, and other shapes."""
    engine, frame, settings = projector.engine, projector.frame, context.settings
    if engine.memory is None or np.isinf(sample.cutoff) or settings.papers_mixture:
        return
    d, rng, alone = frame.forward.shape[1], np.random.default_rng(0), Hosts()
    mixture = LocalMixture.spheres(np.zeros((1, d)), frame.periods)
    placed, size = PlacedMixture.of(mixture, engine), evidence_size(1, d)
    n_examined = min(size, len(projector.source))
    rows = np.arange(n_examined)

    @functools.cache
    def on_evidence() -> Fitter:
        return Fitter(_stand_in(n_examined, d), frame.periods, engine, padded_axes=False)

    def start() -> None:
        Fitter(_stand_in(len(sample.rows), d), frame.periods, engine).seeds(1, rng)

    def draw_summary() -> None:
        summarise(projector, sample, settings.summary_size, rng, alone, lambda s, _: s.points[:1])

    def examine() -> None:
        examine_rows(projector, placed, size, _stand_in(1, d), sample.heavy, rng, alone)

    def split() -> None:
        owners = Owners(rows, np.zeros_like(rows), np.ones(n_examined))
        try_splits(on_evidence(), mixture, Prior(np.eye(d), np.zeros(())), owners, rng)

    rehearse_landscape(frame, context)
    rehearse_labels(projector, mixture)
    shapes = placed.shapes, projector.plan(1), settings.summary_size, sample.heavy is None
    stages: tuple[tuple[Callable, Callable], ...] = (
        (fit_starts, start),
        (ticket_kernel, draw_summary),
        (ticket_kernel, examine),
        (run_em_and_draw, lambda: improve(on_evidence(), mixture, rows, rng)),
        (run_em, split),
        (find_overlaps, lambda: on_evidence().overlaps(mixture, False)),
    )
    for number, (program, work) in enumerate(stages):
        rehearse(program, (number, shapes), work)
