"""One pass that finds every row's mode and height, and tallies its losses."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmcm._types import PyTree
from jmcm.coordinates.projection import Projector
from jmcm.density.local import LocalMixture
from jmcm.density.neighbourhoods import MOST_DENSE
from jmcm.density.placed import PlacedMixture
from jmcm.device.padding import capacity, pad
from jmcm.device.plan import FEW_ROWS, Plan
from jmcm.device.precision import working_dtype
from jmcm.device.programs import rehearse
from jmcm.exceptions import ClusteringWarning
from jmcm.hierarchy.losses import LOWEST_LEVEL, Cells, Tally
from jmcm.labels.basins import MODE_DTYPE, BasinFinder, basins_of, label_kernel
from jmcm.morse.objective import Objective, modal_em_limits
from jmcm.morse.space import Space
from jmcm.rows.blocks import Block, fetch_rows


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


def locate_kernel(shared: PyTree, block: Block, plan: Plan) -> tuple[tuple, Array]:
    """Do as ``label_kernel``, and count any ``levels`` that are below each row."""
    *rule, levels = shared
    modes, heights, unfinished = label_kernel(rule, block, plan)
    if levels is None:
        return (modes, heights, None), unfinished
    bins = jnp.searchsorted(levels, jnp.maximum(heights, LOWEST_LEVEL), method="scan_unrolled")
    return (modes, heights, bins), unfinished


def _levels_for(placed: PlacedMixture, levels: np.ndarray | None) -> np.ndarray | None:
    """An accelerator always gets some, so that ``predict`` shares a fit's program."""
    if placed.engine.memory is None:
        return None
    given = np.empty(0) if levels is None else levels
    narrow = given.astype(working_dtype())
    # Rounded down, a level is below the same heights.
    narrow = np.where(narrow > given, np.nextafter(narrow, -np.inf), narrow)
    return pad(narrow, capacity(len(narrow), 4 * placed.slots), np.inf)


def rehearse_labels(projector: Projector, mixture: LocalMixture) -> None:
    """Compile the pass on another core before the modes are known, as its shapes need none."""
    if (count := len(mixture.centres)) > MOST_DENSE:
        return
    placed = PlacedMixture.of(mixture, projector.engine)

    def label() -> None:
        basins = basins_of(mixture, None, np.zeros(count), 1.0, 0.0, placed.slots)
        locate_rows(projector, placed, basins)

    shapes = projector.plan(placed.slots), placed.shapes, mixture.needs_differences
    rehearse(locate_kernel, shapes, label)


def locate_rows(
    projector: Projector,
    placed: PlacedMixture,
    basins: BasinFinder,
    levels: np.ndarray | None = None,
) -> Located:
    """Find each row's mode and log-density, and pool the rows between any ``levels``."""
    engine, source = placed.engine, projector.source
    if len(source) <= FEW_ROWS:
        placed = placed.widened
        basins = basins.widened(placed.width)
        projector = Projector(source, projector.frame.widened(placed.width), engine, on_host=True)
    density, cost = placed.for_many_rows
    shared = engine.share((basins, density, _levels_for(placed, levels)))
    plan = projector.plan(cost)
    found = Located(np.empty(len(source), MODE_DTYPE), np.empty(len(source), np.float32), None)
    tally, n_unfinished = Tally(), 0
    for where, (results, unfinished) in projector.stream(
        "labelling", lambda slab: engine.run(locate_kernel, shared, (slab.values, slab.marks), plan)
    ):
        wanted = (*results[:2], None if levels is None else results[2])
        modes, heights, bins = fetch_rows(engine, where, wanted)
        found.modes[where], found.log_density[where] = modes, heights
        n_unfinished += int(engine.fetch(unfinished).sum())
        if levels is not None:
            weights = None if source.weights is None else source.weights[where]
            tally.add(levels, modes, heights, weights, bins)
    if n_unfinished:
        warnings.warn(
            f"The ascent of {n_unfinished} rows did not finish, and they went to the mode nearest "
            "to where it stopped. A larger step_size takes fewer steps.",
            ClusteringWarning,
            stacklevel=2,
        )
    return dataclasses.replace(found, cells=None if levels is None else tally.total())
