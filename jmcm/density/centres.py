"""Finding the centre that is nearest to a point, among thousands."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial.distance import cdist

from jmcm._types import AnyArray, Point, Points, record
from jmcm.density.gaussians import Gaussians
from jmcm.density.local import LocalMixture
from jmcm.device import loops
from jmcm.device.engine import Engine
from jmcm.device.extremes import least_position
from jmcm.device.padding import capacity, pad
from jmcm.device.precision import working_eps

_DOUBTS_AT_ONCE = 32


def _squares(centres: Float[AnyArray, "d l"], x: Point) -> Float[Array, " l"]:
    return Gaussians(centres, np.zeros(centres.shape[1])).squares(x)


@record
class Shortlists:
    """For the cell of each of a few anchors, the centres that come closest to it."""

    anchors: Float[AnyArray, "d a"]
    numbers: Int[AnyArray, "a s"]  # ascending, so that ties fall as they do among all the centres
    centres: Float[AnyArray, "a d s"]
    clearances: Float[AnyArray, " a"]  # no other centre is nearer than this to any of the cell

    @classmethod
    def of(cls, centres: Points, size: int) -> "Shortlists":
        """Make ``size`` lists of ``size`` centres."""
        anchors = centres[np.arange(size) * len(centres) // size]
        squares = cdist(anchors, centres, "sqeuclidean")
        # A centre is at least as far from a cell as from the plane that parts it from its own.
        apart = 2 * cdist(anchors, anchors) + 1e-300
        bounds = (squares - squares.min(axis=0)) / apart[:, squares.argmin(axis=0)]
        order = np.argpartition(bounds, size, axis=1)
        numbers, first_left_out = np.sort(order[:, :size]), bounds[np.arange(size), order[:, size]]
        rounding = 100 * working_eps() * np.linalg.norm(anchors, axis=1)
        listed = centres[numbers].swapaxes(1, 2)
        return cls(anchors.T, numbers, listed, 0.99 * first_left_out - rounding)

    def nearest(self, x: Point) -> tuple[Int[Array, ""], Bool[Array, ""]]:
        """Return the nearest listed centre, and whether it is surely the nearest of all."""
        cell = least_position(_squares(self.anchors, x))
        squares = _squares(self.centres[cell], x)
        best = least_position(squares)
        return self.numbers[cell, best], jnp.sqrt(squares[best]) < self.clearances[cell]


@record
class Centres:
    """Finds a point's nearest centre, with each axis measured in typical deviations."""

    spheres: Gaussians
    widths: Float[AnyArray, " d"]
    shortlists: Shortlists | None = None  # they change no answer

    @classmethod
    def of(cls, mixture: LocalMixture, slots: int = 0) -> "Centres":
        widths = np.exp(np.log(mixture.widths).mean(axis=0))
        centres = pad(np.asarray(mixture.centres), slots or len(mixture.centres)) / widths
        periods = None if mixture.periods is None else mixture.periods / widths
        return cls(Gaussians(centres.T, np.zeros(len(centres)), None, periods), widths)

    def for_many_rows(self, count: int, engine: Engine) -> tuple["Centres", int]:
        """Return the quickest way to search the first ``count`` centres, and its cost.

        An accelerator looks at them all, since it would stall on a loop over the rows in doubt.
        """
        d, slots = self.spheres.centres.shape
        size = capacity(2 * math.isqrt(slots))
        if engine.memory is not None or self.spheres.periods is not None or count <= 4 * size:
            return self, slots
        shortlists = Shortlists.of(np.asarray(self.spheres.centres).T[:count], size)
        return dataclasses.replace(self, shortlists=shortlists), size * d

    def squares(self, x: Point, among: Array | None = None) -> Float[Array, " l"]:
        spheres = self.spheres
        if among is not None:
            spheres = dataclasses.replace(spheres, centres=jnp.asarray(spheres.centres)[:, among])
        return spheres.squares(x / self.widths)

    def nearest(self, x: Point) -> Int[Array, ""]:
        search = _nearest if self.shortlists is None else _nearest_by_shortlists
        return search(self, jax.lax.stop_gradient(x))


def _nearest(centres: Centres, x: Point) -> Int[Array, ""]:
    # Padding copies the first centre, and never wins that tie.
    return least_position(centres.squares(x))


_nearest_by_shortlists = custom_vmap(_nearest)


@_nearest_by_shortlists.def_vmap
def _search_many(count: int, _batched: Any, centres: Centres, points: Array) -> tuple[Array, bool]:
    """Only the points that their shortlist leaves in doubt meet every centre."""
    assert centres.shortlists is not None
    homes, sure = jax.vmap(centres.shortlists.nearest)(points / centres.widths[None])
    n_turns = -(-count // _DOUBTS_AT_ONCE)

    def settle(turn: Array, homes: Array) -> Array:
        (doubts,) = jnp.nonzero(~sure, size=n_turns * _DOUBTS_AT_ONCE, fill_value=0)
        rows = doubts.reshape(n_turns, -1)[turn]
        return homes.at[rows].set(jax.vmap(_nearest, (None, 0))(centres, points[rows]))

    return loops.fori_loop(0, -(-jnp.sum(~sure) // _DOUBTS_AT_ONCE), settle, homes), True
