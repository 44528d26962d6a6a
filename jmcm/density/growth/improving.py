"""EM on some of the evidence, in which a row meets only the neighbourhood of its nearest centre."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Array, Int

from jmcm._types import PyTree
from jmcm.density.growth.evidence import Owners, owner_kernel
from jmcm.density.local.em import Layout, Moments, Options, Step, em_kernel
from jmcm.density.local.fit import LocalFitter
from jmcm.density.local.mixture import LocalMixture
from jmcm.density.neighbourhoods import find_members
from jmcm.density.tiles import Tiling, table_of
from jmcm.device.padding import coarse_capacity

_STEPS = 3
_STILL = 1e-4  # nats a row, in one step


@dataclasses.dataclass(frozen=True)
class Improved:
    """The components that lived through some steps of EM, and the rows that they were given."""

    mixture: LocalMixture
    live: Int[np.ndarray, " l"]  # the number that each had before
    owners: Owners
    last: Step
    history: np.ndarray


@functools.partial(jax.jit, static_argnums=0)
def draw_owners(layout: Layout, parts: PyTree, mixture: LocalMixture, seed: Array) -> Array:
    shared = parts[0], table_of(mixture.gaussians(), layout.exact), seed
    return layout.engine.run(owner_kernel, shared, parts[1], layout.plan).sum(axis=0)


def improve(
    fitter: LocalFitter,
    mixture: LocalMixture,
    rows: Int[np.ndarray, " n"],
    n_calls: int,
    rng: np.random.Generator,
) -> Improved:
    """Fit components to ``rows``, by a few steps for each of up to ``n_calls``."""
    engine, points, slots = fitter.engine, fitter.points, coarse_capacity(len(mixture.centres))
    tiling = Tiling.near(points, rows, mixture, find_members(mixture, engine, slots), slots, engine)
    fitter.exact |= mixture.needs_differences
    layout = Layout.of(tiling, points, fitter.exact, engine)
    start = np.exp(mixture.log_weights), mixture.centres, mixture.covariances
    moments = engine.share(Moments.exactly(*start, slots))
    steps = engine.share((np.zeros(_STEPS, bool), Options(1.0 - fitter.diagonal, False)))
    for call in range(1, n_calls + 1):
        last, history = em_kernel(layout, points, tiling, moments, *steps)
        moments = last.moments
        if call < n_calls and np.diff(engine.fetch(history))[-1] < _STILL:
            break
    seed = engine.share(np.uint32(rng.integers(1 << 32)))
    drawn = draw_owners(layout, tiling.parts(points), last.mixture, seed)
    last, history, drawn = engine.fetch((last, history, drawn))
    if fitter.must_start_again(last.moments, history):
        return improve(fitter, mixture, rows, n_calls, rng)
    alive, (components, squares) = np.isfinite(last.mixture.log_weights), drawn[rows].T
    numbers = np.maximum(np.cumsum(alive) - 1, 0)
    owners = Owners(rows, numbers[components.astype(int)], np.nan_to_num(squares))
    fitted, weight = last.mixture.take(alive), np.log(last.moments.mass.sum(dtype=float))
    fitted = dataclasses.replace(fitted, log_weights=fitted.log_weights + weight)
    return Improved(fitted, np.flatnonzero(alive), owners, last, history)
