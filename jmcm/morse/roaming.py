"""Searches on a density that is stored by neighbourhoods, of which a point meets only one.

Finding a point's home takes a look at every centre. A search does that once, and from then on
looks only among its neighbours.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jmcm._types import LogDensity, Point, PyTree
from jmcm.device.lanes import map_lanes, run_lanes
from jmcm.device.plan import Plan


def roams(log_density: LogDensity) -> bool:
    return hasattr(log_density, "index")


def run_searches(
    log_density: Any,
    start: Callable[[PyTree], PyTree],
    advance: Callable[[LogDensity, PyTree], PyTree],
    running: Callable[[PyTree], Array],
    place: Callable[[PyTree], Point],
    block: PyTree,
    plan: Plan,
    homes: Array | None = None,
) -> tuple[PyTree, Array]:
    """Do as ``run_lanes``, giving ``advance`` the density around each state's ``place``.

    Return the last states, and their homes. Given ``homes`` need only be near the true ones.
    """
    rows, live = block
    if not roams(log_density):
        ends = run_lanes(start, lambda state: advance(log_density, state), running, block, plan)
        return ends, jnp.zeros(len(live), jnp.int32)

    def roam(state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        home = log_density.follow(state[1], place(state[0]))
        return advance(log_density.around(home), state[0]), home

    if homes is None:
        homes = map_lanes(lambda row: log_density.home_of(place(start(row))), rows, plan)
    return run_lanes(
        lambda row: (start(row[0]), row[1].astype(jnp.int32)),
        roam,
        lambda state: running(state[0]),
        ((rows, homes), live),
        plan,
    )
