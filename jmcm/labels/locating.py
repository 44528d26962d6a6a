"""One pass that finds every row's mode and height, and tallies its losses."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Float, Int

from jmcm._types import PyTree
from jmcm.coordinates.projection import FewRows, Projector
from jmcm.density.local import LocalMixture
from jmcm.density.neighbourhoods import MOST_DENSE
from jmcm.density.placed import PlacedMixture
from jmcm.device.plan import FEW_ROWS, Plan
from jmcm.device.programs import prepare
from jmcm.exceptions import ClusteringWarning
from jmcm.hierarchy.losses import Cells, Tally
from jmcm.labels.basins import MODE_DTYPE, BasinFinder, basins_of, label_kernel
from jmcm.morse.objective import Objective, modal_em_limits
from jmcm.morse.space import Space


def mixture_objective(placed: PlacedMixture, step_size: float) -> Objective:
    """Pose a mixture to the searches, for Modal EM."""
    local = placed.local
    return Objective(
        engine=placed.engine,
        log_density=placed.density,
        limits=modal_em_limits(step_size),
        length_scale=local.bandwidth,
        cost=placed.cost,
        space=Space.of(local.periods),
        mode_slots=placed.slots,
    )


@dataclasses.dataclass
class Located:
    """What a pass learns of the rows."""

    modes: Int[np.ndarray, " n"]
    log_density: Float[np.ndarray, " n"]  # only approximate for a row beyond every component
    cells: Cells | None  # of a ``LossTable``


def _posed(
    projector: Projector, placed: PlacedMixture, basins: BasinFinder
) -> tuple[Projector, PyTree, Plan]:
    engine, source = placed.engine, projector.source
    if len(source) <= FEW_ROWS:
        placed = placed.widened
        basins = basins.widened(placed.width)
        projector = FewRows(source, projector.frame.widened(placed.width), engine)
    density, cost = placed.for_many_rows
    return projector, (engine.share(basins), density), projector.plan(cost)


def prepare_labels(projector: Projector, mixture: LocalMixture) -> None:
    """Compile the pass on another core while the modes are sought, as its shapes need none."""
    if (count := len(mixture.centres)) <= MOST_DENSE:
        placed = PlacedMixture.of(mixture, projector.engine)
        basins = basins_of(mixture, None, np.zeros(count), 1.0, 0.0, placed.slots)
        projector, shared, plan = _posed(projector, placed, basins)
        projector.engine.run(label_kernel, shared, projector.first_block(), plan, prepare)


def locate_rows(
    projector: Projector,
    placed: PlacedMixture,
    basins: BasinFinder,
    levels: np.ndarray | None = None,
) -> Located:
    """Find each row's mode and log-density, and pool the rows between any ``levels``."""
    engine, source = placed.engine, projector.source
    projector, shared, plan = _posed(projector, placed, basins)
    found = Located(np.empty(len(source), MODE_DTYPE), np.empty(len(source), np.float32), None)
    tally, n_unfinished = Tally(), 0
    for where, (modes, heights, unfinished) in projector.stream(
        "labelling", lambda block: engine.run(label_kernel, shared, block, plan)
    ):
        found.modes[where], found.log_density[where] = modes, heights
        n_unfinished += int(unfinished.sum())
        if levels is not None:
            weights = None if source.weights is None else source.weights[where]
            tally.add(levels, modes, heights, weights)
    if n_unfinished:
        warnings.warn(
            f"The ascent of {n_unfinished} rows did not finish, and they went to the mode nearest "
            "to where it stopped. A larger step_size takes fewer steps.",
            ClusteringWarning,
            stacklevel=2,
        )
    return dataclasses.replace(found, cells=None if levels is None else tally.total())
