"""A mixture of either kind on the devices: the one interface that every later stage uses."""

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np
from jaxtyping import Array, Float, Int

from jmcm._types import Point, Points, PyTree
from jmcm.density.gaussians import Gaussians
from jmcm.density.local import LocalMixture
from jmcm.density.neighbourhoods import Density, Index, Members, indexed, members_if_many, slots_on
from jmcm.density.shared.mixture import Mixture
from jmcm.device.engine import Engine
from jmcm.device.lanes import map_lanes
from jmcm.device.padding import axis_capacity, widened
from jmcm.device.plan import Plan
from jmcm.device.precision import working_dtype

AnyMixture = Mixture | LocalMixture


def joint_kernel(density: Density, block: PyTree, plan: Plan) -> tuple[Array, Array]:
    def one(x: Point) -> tuple[Array, Array]:
        home = density.home_of(x)
        return home, density.around(home).log_joint(x)

    return map_lanes(one, block[0], plan)


@dataclasses.dataclass(frozen=True)
class PlacedMixture:
    """The density of ``x / mixture.scales``."""

    mixture: AnyMixture
    members: Members
    engine: Engine

    @classmethod
    def of(cls, mixture: AnyMixture, engine: Engine, indexing: bool = True) -> "PlacedMixture":
        """Without ``indexing``, every point meets every component, however many there are."""
        if not indexing:
            return cls(mixture, np.empty((len(mixture.log_weights), 0), int), engine)
        return cls(mixture, members_if_many(mixture.scaled().as_local(), engine), engine)

    @functools.cached_property
    def local(self) -> LocalMixture:
        """The components, for questions about their shapes."""
        return self.mixture.scaled().as_local()

    @functools.cached_property
    def widened(self) -> "PlacedMixture":
        """The same with its axes padded, unless it is the paper's or too large for that to pay."""
        if self.members.size or not isinstance(self.mixture, LocalMixture):
            return self
        return dataclasses.replace(self, mixture=self.mixture.widened(axis_capacity(self.width)))

    @property
    def width(self) -> int:
        return self.mixture.centres.shape[1]

    @property
    def slots(self) -> int:
        return slots_on(self.engine, len(self.members))

    @property
    def shapes(self) -> Hashable:
        """What its programs' shapes follow."""
        periodic = self.local.periods is not None
        return self.engine, working_dtype(), self.slots, self.width, periodic

    @functools.cached_property
    def gaussians(self) -> Gaussians:
        return self.mixture.padded(self.slots).scaled().gaussians()

    @functools.cached_property
    def index(self) -> Index | None:
        return Index.of(self.local, self.members, self.slots)

    @functools.cached_property
    def density(self) -> Density:
        return self.engine.share(indexed(self.gaussians, self.index))

    @property
    def cost(self) -> int:
        """The size of the largest array in evaluating ``density`` at a point."""
        if self.members.size:
            return max(self.slots, self._cost_of_a_neighbourhood)
        return self.slots * self._n_stored_axes

    @property
    def _cost_of_a_neighbourhood(self) -> int:
        return self.members.shape[1] * self._n_stored_axes**2

    @property
    def _n_stored_axes(self) -> int:
        return 1 if self.gaussians.precisions is None else self.local.centres.shape[1]

    @functools.cached_property
    def for_many_rows(self) -> tuple[Density, int]:
        """The density in the layout that is quickest on a block of rows, and its cost."""
        exact, index = self.local.needs_differences, self.index
        gaussians = self.gaussians if exact else self.gaussians.expanded()
        if index is None:
            return self.engine.share(gaussians), self.cost if exact else self.slots
        centres, cost = index.centres.for_many_rows(len(self.members), self.engine)
        density = indexed(gaussians, dataclasses.replace(index, centres=centres))
        return self.engine.share(density), max(cost, self._cost_of_a_neighbourhood)

    def reweighted(self, weights: np.ndarray) -> "PlacedMixture":
        with np.errstate(divide="ignore"):
            mixture = dataclasses.replace(self.mixture, log_weights=np.log(weights))
        return dataclasses.replace(self, mixture=mixture)

    def log_densities(self, points: Points) -> Float[np.ndarray, " n"]:
        wide = self.widened
        return self.engine.values(wide.density, widened(points, wide.width), wide.cost)

    def log_joints(self, points: Points) -> tuple[Int[np.ndarray, "n k"], Float[np.ndarray, "n k"]]:
        """Return the components that each point meets, and the log of their weighted densities."""
        wide, n_met = self.widened, self.members.shape[1] or self.slots
        homes, logs = self.engine.map_rows(
            joint_kernel, wide.density, widened(points, wide.width), self.slots, width=n_met
        )
        if self.members.size:
            return self.members[homes], logs.astype(float)
        logs = logs[:, : len(self.members)].astype(float)
        return np.broadcast_to(np.arange(len(self.members)), logs.shape), logs
