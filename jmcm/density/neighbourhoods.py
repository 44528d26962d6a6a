"""An inverted file over a large mixture, so that a point pays only for the components near it.

A point's *home* is its nearest centre. Each home lists the components that matter around it: its
nearest, and those that are densest there, which may be wide ones from far away.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmcm._types import AnyArray, Point, PyTree, Scalar, record
from jmcm.density.centres import Centres
from jmcm.density.gaussians import Gaussians
from jmcm.density.local import LocalMixture
from jmcm.device import loops
from jmcm.device.engine import Engine
from jmcm.device.extremes import greatest_positions, least_position
from jmcm.device.lanes import map_lanes
from jmcm.device.padding import pad, slots_for
from jmcm.device.plan import Plan

NEIGHBOURS = 32
MOST_DENSE = 256
"""Up to this many components, one product with them all is quicker than finding the near ones.

It tunes speed, and no rule of the clustering reads it.
"""

_PADDING_HEIGHT = -1e37

Members = Int[np.ndarray, "l k"]
"""The neighbourhood of each component. With no columns, every point meets every component."""


def slots_on(engine: Engine, n_components: int) -> int:
    """Return a mixture's padded length.

    An accelerator hardly notices ``MOST_DENSE``, and its programs can then compile before the
    mixture is known.
    """
    return max(slots_for(n_components), 0 if engine.memory is None else MOST_DENSE)


def by_component(density: Gaussians) -> Gaussians:
    """Put components on the first axis, along which they are gathered."""
    leaves = dataclasses.replace(density, periods=None)
    moved = jax.tree.map(lambda leaf: leaf.transpose(-1, *range(leaf.ndim - 1)), leaves)
    return dataclasses.replace(moved, periods=density.periods)


def gathered(table: Gaussians, members: Array) -> Gaussians:
    """Return the density of some components of a table that is ``by_component``."""
    leaves = dataclasses.replace(table, periods=None)
    some = jax.tree.map(lambda leaf: jnp.moveaxis(jnp.asarray(leaf)[members], 0, -1), leaves)
    return dataclasses.replace(some, periods=table.periods)


@record
class Index:
    """Which components a point meets. Every leaf is a float, so ``jax.grad`` accepts a model."""

    centres: Centres
    members: Float[AnyArray, "l k"]

    @classmethod
    def of(cls, mixture: LocalMixture, members: Members, slots: int = 0) -> "Index | None":
        if not members.size:
            return None
        return cls(Centres.of(mixture, slots), pad(members, slots or len(members)).astype(float))

    def members_of(self, home: Array) -> Int[Array, " k"]:
        return jnp.asarray(self.members)[home].astype(jnp.int32)


@record
class Neighbourhoods:
    """A mixture's log-density, summed at each point over the neighbourhood of its home."""

    table: Gaussians
    index: Index

    def __call__(self, x: Point) -> Scalar:
        return self.around(self.home_of(x))(x)

    def home_of(self, x: Point) -> Int[Array, ""]:
        return self.index.centres.nearest(x)

    def follow(self, home: Array, x: Point) -> Int[Array, ""]:
        """Return the home of a point that has moved a little since ``home`` was its own."""
        members = self.index.members_of(home)
        return members[least_position(self.index.centres.squares(x, members))]

    def around(self, home: Array) -> Gaussians:
        return gathered(self.table, self.index.members_of(home))

    def of_members(self, values: Any, home: Array) -> Array:
        """Return, of one value for each component, those of a neighbourhood."""
        return jnp.asarray(values)[self.index.members_of(home)]


Density = Gaussians | Neighbourhoods


def indexed(density: Gaussians, index: Index | None) -> Density:
    return density if index is None else Neighbourhoods(by_component(density), index)


@loops.in_line
def members_kernel(shared: PyTree, block: PyTree, plan: Plan) -> Int[Array, "n k"]:
    """Return the neighbourhood of each of a block of centres, the nearest first."""
    density, centres = shared
    live, half = jnp.isfinite(density.log_peaks), NEIGHBOURS // 2

    def one(x: Point) -> Array:
        near = greatest_positions(jnp.where(live, -centres.squares(x), -jnp.inf), half, 0)
        # A padding component must rank above one that is listed already.
        joint = jnp.maximum(density.log_joint(x), _PADDING_HEIGHT).at[near].set(-jnp.inf)
        return jnp.concatenate([near, greatest_positions(joint, half, joint.max())])

    return map_lanes(one, block[0], plan)


def find_members(mixture: LocalMixture, engine: Engine, slots: int = 0) -> Members:
    """Return each component's neighbourhood. In a small mixture, it may list padding."""
    (count, d), slots = mixture.centres.shape, slots or slots_for(len(mixture.centres))
    if count <= NEIGHBOURS:
        return np.tile(np.arange(NEIGHBOURS), (count, 1))
    density, cost = mixture.padded(slots).gaussians(), slots * d
    if not mixture.needs_differences:
        density, cost = density.expanded(), slots
    shared = engine.share((density, Centres.of(mixture, slots)))
    return engine.map_rows(
        members_kernel,
        shared,
        np.asarray(mixture.centres),
        cost,
        most=MOST_DENSE if engine.memory is None else slots,
        like=slots * NEIGHBOURS // 2,  # it makes a pass for each neighbour
    )


def members_if_many(mixture: LocalMixture, engine: Engine) -> Members:
    count = len(mixture.centres)
    return find_members(mixture, engine) if count > MOST_DENSE else np.empty((count, 0), int)
