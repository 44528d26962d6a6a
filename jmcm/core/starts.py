"""Mixtures from k-means++ starts, side by side. Their sizes are data, so one program serves all."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jmcm._types import AnyArray, PyTree
from jmcm.core.em import Moments, Options, Step, run_em
from jmcm.core.tiles import Layout, Tiling, WeightedPoints
from jmcm.device import loops
from jmcm.summary.seeding import Seeds, choose_seeds

SIZES = (4, 6, 8, 16, 32, 64, 128)
ROWS_PER_COMPONENT = 2.5
WORTH_DOUBLING = 0.04  # nats for each row and axis
_COMPONENT_STEPS, _AMPLE_STEPS = 576, 64  # a few components need many steps to find their shapes


def most_components(n_points: int) -> int:
    """The likelihood is flat until components are as small as the groups, so try √(2n) of them."""
    return next((size for size in SIZES[-2:] if size >= math.sqrt(2 * n_points)), SIZES[-1])


def planned(options: Options, count: AnyArray | int) -> Options:
    """Return the options for a start of that size. One of no components takes no steps."""
    xp = jnp if isinstance(count, jax.Array) else np
    ample = _COMPONENT_STEPS // xp.maximum(count, _COMPONENT_STEPS // _AMPLE_STEPS)
    steps = xp.clip(ample, options.fewest_steps, options.most_steps)
    return dataclasses.replace(options, fewest_steps=steps * (count > 0))


@loops.in_line
def fit_starts(
    layout: Layout,
    points: WeightedPoints,
    tiling: Tiling,
    options: Options,
    keys: Array,
    counts: Array,
    given: Seeds | None = None,
) -> Step:
    """Seed and fit a mixture of each of ``counts``. Any ``given`` seeds come first."""
    slots, rows = tiling.members.shape[1], (points.points, points.weights)

    def start(own: PyTree) -> Step:
        key, count, first = own
        seeds = choose_seeds(slots, layout.plan, key, *rows, count, given=first)
        moments = Moments.at(seeds.centres, jnp.arange(slots) < seeds.count)
        return run_em(layout, points, tiling, moments, planned(options, count))

    # Under vmap each start takes the steps of the longest, which only an accelerator has room for.
    each = jax.vmap(start) if layout.plan.burst > 1 else lambda own: loops.map_in_turn(start, own)
    return each((keys, counts, given))
