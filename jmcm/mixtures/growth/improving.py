"""EM on some of the evidence, in which a row meets only the neighbourhood of its nearest centre."""

import dataclasses

import numpy as np
from jaxtyping import Array, Int

from jmcm.core.em import Moments, Options, Step, run_em
from jmcm.core.tiles import Layout, Tiling, WeightedPoints
from jmcm.density.local import LocalMixture
from jmcm.mixtures.fitter import Fitter
from jmcm.mixtures.growth.evidence import Owners, draw_owners

STEPS = 3


@dataclasses.dataclass(frozen=True)
class Improved:
    """The components that lived through some steps of EM, and the rows that they were given."""

    mixture: LocalMixture
    live: Int[np.ndarray, " l"]  # the number that each had before
    owners: Owners
    last: Step


def run_em_and_draw(
    layout: Layout,
    points: WeightedPoints,
    tiling: Tiling,
    moments: Moments,
    options: Options,
    seed: Array,
) -> tuple[Step, Array]:
    last = run_em(layout, points, tiling, moments, options)
    return last, draw_owners(layout, points, tiling, last.mixture, seed)


def improve(
    fitter: Fitter,
    mixture: LocalMixture,
    rows: Int[np.ndarray, " n"],
    rng: np.random.Generator,
    **steps: int,
) -> Improved:
    """Fit components to ``rows``, for the ``steps`` of EM's options."""
    fitter.exact |= mixture.needs_differences
    placed = fitter.place(tiling := fitter.tiling_for(mixture, rows))
    start = np.exp(mixture.log_weights), mixture.centres, mixture.covariances
    options = dataclasses.replace(fitter.options, hard_steps=0, fewest_steps=STEPS, **steps)  # type: ignore[arg-type]
    moments, seed = Moments.exactly(*start, tiling.slots), np.uint32(rng.integers(1 << 32))
    last, drawn = fitter.engine.fetch(fitter.run(run_em_and_draw, placed, moments, options, seed))
    if fitter.must_start_again(last):
        return improve(fitter, mixture, rows, rng, **steps)
    alive, (components, squares) = np.isfinite(last.mixture.log_weights), drawn[rows].T
    numbers = np.maximum(np.cumsum(alive) - 1, 0)
    owners = Owners(rows, numbers[components.astype(int)], np.nan_to_num(squares))
    fitted, weight = fitter.mixture_of(last), np.log(last.moments.mass.sum(dtype=float))
    fitted = dataclasses.replace(fitted, log_weights=fitted.log_weights + weight)
    return Improved(fitted, np.flatnonzero(alive), owners, last)
