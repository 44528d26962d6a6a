"""One pass that finds every row's mode and height, and tallies its losses."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmcm._types import PyTree
from jmcm.coordinates.projection import Projector
from jmcm.density.placed import PlacedMixture
from jmcm.device.padding import capacity, pad
from jmcm.device.plan import Plan
from jmcm.exceptions import ClusteringWarning
from jmcm.hierarchy.losses import LOWEST_LEVEL, Cells, Tally, cell_of
from jmcm.labels.basins import MODE_DTYPE, BasinFinder, label_kernel
from jmcm.morse.objective import Objective, modal_em_limits
from jmcm.morse.space import Space
from jmcm.rows.source import Block


def mixture_objective(placed: PlacedMixture, step_size: float) -> Objective:
    """Pose a mixture to the searches, for Modal EM."""
    local = placed.local
    return Objective(
        engine=placed.engine,
        log_density=placed.density,
        limits=modal_em_limits(step_size),
        length_scale=local.bandwidth,
        cost=placed.cost,
        space=Space(None if local.periods is None else np.asarray(local.periods)),
        hessian_cost=placed.cost if placed.members.size else 0,
        mode_slots=placed.slots,
        finest_scale=1 / float(np.abs(local.whiteners).max()),
    )


@dataclasses.dataclass
class Located:
    """What a pass learns of the rows."""

    modes: Int[np.ndarray, " n"]
    log_density: Float[np.ndarray, " n"]  # only approximate for a row beyond every component
    cells: Cells | None  # of a ``LossTable``


def cell_kernel(shared: PyTree, block: PyTree, _: Plan) -> tuple[Array, Array]:
    """Return each row's place in the table of losses, and the height that it adds there."""
    (levels, n_levels), (modes, log_density) = shared, block
    heights = jnp.maximum(log_density, LOWEST_LEVEL)
    bins = jnp.searchsorted(levels, heights, method="scan_unrolled")
    return cell_of(modes, bins, n_levels), heights


def locate_rows(
    projector: Projector,
    placed: PlacedMixture,
    basins: BasinFinder,
    levels: np.ndarray | None = None,
) -> Located:
    """Find each row's mode and log-density, and pool the rows between any ``levels``."""
    engine, source, (density, cost) = placed.engine, projector.source, placed.for_many_rows
    found = Located(np.empty(len(source), MODE_DTYPE), np.empty(len(source), np.float32), None)
    shared, plan = (engine.share(basins), density), projector.plan(cost)
    if levels is not None:
        padded = pad(levels, capacity(len(levels) + 1, 4 * placed.slots), np.inf)
        table = engine.share((padded, np.uint32(len(levels))))

    def work(block: Block) -> PyTree:
        modes, heights, unfinished = engine.run(label_kernel, shared, block, plan)
        if levels is None:
            return modes, None, heights, unfinished
        return modes, *engine.run(cell_kernel, table, (modes, heights), plan), unfinished

    tally, n_unfinished = Tally(), 0
    for where, (modes, cells, heights, unfinished) in projector.stream("labelling", work):
        found.modes[where], found.log_density[where] = modes, heights
        n_unfinished += int(unfinished.sum())
        if levels is not None:
            weights = None if source.weights is None else source.weights[where]
            tally.add(cells, heights, weights)
    if n_unfinished:
        warnings.warn(
            f"The ascent of {n_unfinished} rows did not finish, and they went to the mode nearest "
            "to where it stopped. A larger step_size takes fewer steps.",
            ClusteringWarning,
            stacklevel=2,
        )
    return dataclasses.replace(found, cells=None if levels is None else tally.total())
