"""A short ascent in many dimensions, before the projection to few.

A row moves to the mean of the anchors that are more like it than chance would make them. That is
a step of mean shift, and one layer of attention. Each anchor's value has already taken two such
steps. A row with no such neighbour stays where it is.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from jmcm._types import AnyArray, Point, Points, Scalar, record
from jmcm.coordinates.chance import Chance
from jmcm.coordinates.reduction import Scores, unit_length
from jmcm.device.engine import Engine
from jmcm.device.extremes import (
    at_least,
    greatest_positions,
    within,
)
from jmcm.device.lanes import value_kernel
from jmcm.device.padding import pad, slots_for
from jmcm.device.precision import matmul, product

BLUR = 0.12
"""The variance, on each axis, below which climbed points say nothing. Their own is 1."""

_NEIGHBOURS = 21  # the last sets the level that the others must pass
_OWN_WEIGHT = 0.1  # in cosine above that level, as a neighbour's weight is
_STEPS = 2
_CLOSEST = 3
_SAME_ROW = 1e-4  # of cosine
_ROUND_A_POINT = 0.02  # of cosine
_TIE_POWER = 4  # so an axis with half the variance of the last that is kept adds next to nothing
_FEWEST_SLOTS = 1024
_BLOCK = 256
_CPU_LANE_SHARE = 8  # a CPU multiplies matrices faster in blocks that overflow its cache


@record
class Anchors:
    """Rows that others attend to. Padding has a key of zero."""

    keys: Float[AnyArray, "p a"]
    chance: float  # the cosine that a row's nearest anchor would have, were there no groups

    def __call__(self, key: Float[Array, " p"]) -> tuple[Int[Array, " k"], Array, Scalar]:
        """Return the nearest anchors, their weights, and the mean cosine of the closest.

        An anchor does not count for itself, so that it is treated as a new row would be.
        """
        cosines = matmul(key, self.keys)
        nearest = greatest_positions(jax.lax.stop_gradient(cosines), _NEIGHBOURS, 1)
        cosines = cosines[nearest]
        other = within((1 - cosines) / _SAME_ROW - 0.1, 0, 1)
        weights = other * jax.nn.relu(cosines - at_least(cosines[-1], self.chance))
        closest = jax.lax.top_k(jnp.where(other > 0, cosines, cosines[-1]), _CLOSEST)[0]
        return nearest, weights, closest.mean()

    def cost(self, engine: Engine) -> int:
        return self.keys.shape[1] // (_CPU_LANE_SHARE if engine.memory is None else 1)


@record
class Climb:
    """Takes a row's scores to a point on a sphere, of mean square 1 on each axis."""

    anchors: Anchors
    values: Float[AnyArray, "a d"]
    lengths: Float[AnyArray, "a two"]  # of each anchor's scores, and of what they leave out
    axes: Float[AnyArray, "p d"]
    centre: Float[AnyArray, " d"]

    def __call__(self, scores: Float[Array, " p+1"]) -> tuple[Point, Scalar]:
        """Return the point, and one less the cosine with the closest anchors in all the columns."""
        key = unit_length(scores[:-1])
        nearest, weights, best = self.anchors(key)
        own = matmul(key, self.axes) - self.centre
        point = matmul(weights, jnp.asarray(self.values)[nearest]) + _OWN_WEIGHT * own
        kept = jnp.sum(unit_length(scores)[:-1] * key)
        return unit_length(point) * len(point) ** 0.5, 1 - best * kept

    def scores(self, count: int) -> Scores:
        """Return those of the first anchors."""
        lengths = np.asarray(self.lengths[:count], float)
        return np.column_stack([self.anchors.keys.T[:count] * lengths[:, :1], lengths[:, 1]])

    def undo(self, points: Float[Any, "n d"]) -> Float[Any, "n p"]:
        """Return the mean scores of the anchors that are about as near to a point as any."""
        xp, real = points.__array_namespace__(), self.lengths[None, :, 0] > 0
        places = unit_length(self.values.astype(np.float32))
        scores = (self.anchors.keys.T * self.lengths[:, :1]).astype(np.float32)

        def means(block: Any) -> Any:
            cosines = xp.where(real, product(unit_length(block).astype(np.float32), places.T), -2)
            near = cosines >= cosines.max(axis=1, keepdims=True) - _ROUND_A_POINT
            return product(near.astype(np.float32), scores) / near.sum(axis=1, keepdims=True)

        if xp is jnp:
            return jax.lax.map(lambda point: means(point[None])[0], points, batch_size=_BLOCK)
        return np.vstack(
            [means(part) for part in np.array_split(points, 1 + len(points) // _BLOCK)]
        )


@record
class Climbed:
    """A climb, and what it does to its own anchors."""

    climb: Climb
    points: Points
    remoteness: Float[np.ndarray, " a"]
    spread: float  # the usual squared distance of a point from its neighbours
    lone: Bool[np.ndarray, " a"]  # whether an anchor belongs to no group
    pairs: float  # the share of the groups that have just two anchors


def _shares(weights: sparse.csr_array) -> sparse.csr_array:
    """Scale each row to a sum of 1. An empty row keeps to itself."""
    weights = weights + sparse.eye_array(weights.shape[0], dtype=weights.dtype) * 1e-9
    return sparse.csr_array(weights * (1 / weights.sum(axis=1))[:, None])


def _lone(attention: sparse.csr_array, sure: np.ndarray) -> Bool[np.ndarray, " a"]:
    """Mark the anchors that are no mutual neighbour of a group's core."""
    mutual = attention.minimum(attention.T)
    core = sure & (mutual @ sure > 0)  # One anchor by itself may be sure by chance.
    return mutual @ core == 0


def axes_keeping_apart(rows: Float[np.ndarray, "a p"], n_axes: int) -> Float[np.ndarray, "p d"]:
    """Return the principal axes of centred rows, with those that nearly tie folded in.

    Many groups that are equally far apart have as many axes of nearly equal variance. To drop the
    last of those would put the smallest groups in one place, so each is added in some direction.
    """
    variances, axes = np.linalg.eigh(rows.T @ rows)
    variances, axes = variances[::-1], axes[:, ::-1]
    ties = np.clip(variances[n_axes:] / max(variances[n_axes - 1], 1e-30), 0, 1) ** _TIE_POWER
    directions = unit_length(np.random.default_rng(0).normal(size=(len(ties), n_axes)))
    folded = (axes[:, n_axes:] * ties) @ directions
    return axes[:, :n_axes] + folded.astype(axes.dtype)


def fit_climb(scores: Scores, chance: Chance, n_axes: int, engine: Engine) -> Climbed:
    """Make anchors of rows with these scores."""
    keys, count = unit_length(scores[:, :-1]).astype(np.float32), len(scores)
    slots = max(slots_for(count), _FEWEST_SLOTS)
    anchors = Anchors(pad(keys, slots, 0).T.copy(), chance.usual)
    nearest, weights, best = engine.map_rows(
        value_kernel, engine.share(anchors), keys, anchors.cost(engine)
    )
    nearest, starts = np.minimum(nearest, count - 1), np.arange(count + 1) * _NEIGHBOURS
    last = np.einsum("ap,ap->a", keys, keys[nearest[:, -1]])
    entries = weights.ravel().astype(np.float32), nearest.ravel(), starts
    attention = sparse.csr_array(entries, (count, count))
    shares = _shares(attention)
    # Drawn both ways, or a few mutual neighbours would gather all the rows round them.
    step, values = _shares(shares + shares.T), keys
    for _ in range(_STEPS):
        values = step @ values
    totals = weights.sum(axis=1, keepdims=True).astype(np.float32)
    moved = (attention @ values + _OWN_WEIGHT * keys) / (totals + _OWN_WEIGHT)
    mean = moved.mean(axis=0)
    moved -= mean
    axes = axes_keeping_apart(moved, n_axes)
    points = unit_length(moved @ axes).astype(float) * n_axes**0.5
    lengths = np.column_stack([np.linalg.norm(scores[:, :-1], axis=1), scores[:, -1]])
    values = (values - mean) @ axes
    return Climbed(
        climb=Climb(anchors, pad(values, slots, 0), pad(lengths, slots, 0), axes, mean @ axes),
        points=points,
        remoteness=1 - best * unit_length(lengths)[:, 0],
        spread=float(np.median(2 * n_axes - 2 * np.sum(points * (shares @ points), axis=1))),
        lone=_lone(attention, chance.is_beaten(best, last)),
        pairs=chance.share_of_pairs(weights),
    )
