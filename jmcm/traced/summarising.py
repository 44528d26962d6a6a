"""A summary of fixed shape, made on the device from rows as they are."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmcm._types import AnyArray, record
from jmcm.coordinates.choice import hidden_by_rounding
from jmcm.core.tiles import WeightedPoints
from jmcm.device.padding import capacity
from jmcm.device.precision import finest_scale
from jmcm.rows.hashing import lottery_number
from jmcm.summary.lottery import REMOTEST

MOST_POINTS = 8192


@record
class Sampled:
    """Points are ``(rows - origin) / scale``."""

    rows: Float[AnyArray, "m d"]
    origin: Float[Any, " d"]
    scale: Float[AnyArray, ""]
    points: WeightedPoints


def _distinct(rows: Array, weights: Array, seed: Array) -> tuple[Array, Array]:
    """Pool the copies of each row, and keep a priority sample (Duffield et al. 2007)."""
    numbers = jax.vmap(lottery_number, (0, None))(rows, seed)
    order = jnp.argsort(numbers)
    rows, numbers = rows[order], numbers[order]
    first = jnp.append(True, jnp.any(rows[1:] != rows[:-1], axis=1))
    groups = jnp.cumsum(first) - 1
    weights = jnp.zeros_like(weights).at[groups].add(weights[order])[groups] * first
    priorities = weights / numbers
    kept = jnp.argsort(-priorities)
    least = priorities[kept[MOST_POINTS]] if len(rows) > MOST_POINTS else 0
    kept = kept[:MOST_POINTS]
    return rows[kept], jnp.where(weights[kept] > 0, jnp.maximum(weights[kept], least), 0)


def summarise(rows: Float[Array, "n d"], weights: Float[Array, " n"], seed: Array) -> Sampled:
    """Rows of no weight are left out, and need not be finite."""
    # They become copies of a real row, so that they sway no other figure.
    stand_in = jnp.nan_to_num(rows[weights.argmax()], posinf=0, neginf=0)
    rows = jnp.where(weights[:, None] > 0, rows, stand_in[None])
    rows, weights = _distinct(rows, weights / jnp.maximum(weights.max(), 1e-30), seed)
    extra = capacity(len(rows)) - len(rows)
    rows, weights = jnp.pad(rows, ((0, extra), (0, 0)), "edge"), jnp.pad(weights, (0, extra))
    live = weights > 0

    def median(values: Array) -> Array:
        return jnp.sort(jnp.where(live[:, None], values, jnp.inf), axis=0)[live.sum() // 2]

    origin = jnp.nan_to_num(median(rows), posinf=0)
    scale = median(jnp.abs(rows - origin[None]).max(axis=1, keepdims=True))[0]
    scale = jnp.where((scale > 0) & live.any(), scale, 1)
    points = jnp.clip((rows - origin[None]) / scale, -REMOTEST, REMOTEST)
    shares = weights / jnp.maximum(weights.sum(), 1e-30)
    hidden = hidden_by_rounding(points, shares) + finest_scale() ** 2
    hidden = jnp.where(live.sum() > 1, hidden, 1)
    each, count = jnp.where(live, shares, 1), jnp.maximum(live.sum(dtype=float), 1)
    weighted = WeightedPoints(points, shares, each, count, jnp.ones_like(origin), hidden, None)
    return Sampled(rows, origin, scale, weighted)
