"""EM for a mixture whose covariances are shrunk towards a common shape.

    C_j = (S_j + ν s_j Ψ) / (n_j − 1 + ν),  ν = 2(d + 2)

S_j is the component's scatter and n_j its effective count of rows. Ψ is the mean shape of the
components, and s_j the component's own size, so groups of any width are shrunk alike. It is the
conjugate prior of Fraley and Raftery (2007), with a scale for each component.
"""

import dataclasses
import functools
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmcm._types import AnyArray, PyTree, record
from jmcm.core.tiles import Layout, Tile, Tiling, WeightedPoints, gather_tiles, sum_over_tiles
from jmcm.density.gaussians import Gaussians
from jmcm.density.local import CANCELLATION, LocalMixture
from jmcm.device import loops
from jmcm.device.extremes import is_greatest
from jmcm.device.lanes import for_batches, repeat
from jmcm.device.padding import pad
from jmcm.device.precision import matmul
from jmcm.summary.summary import HEAVIEST_OBSERVATION

RIDGE = 0.01  # of a component's mean variance, so that no direction collapses however many rows
_ROUND_SHARE = 0.1  # of the common shape that is a sphere
_SIZE_PRIOR_ROWS = 2
_AMPLE_ROWS = 1e4
_WIDEST_ARC = 1 / 6  # of a period: wider, and a component would feel its second image


def prior_rows(n_features: Any) -> Any:
    return 2 * (n_features + 2)


@record
class Moments:
    """What a step of EM learns of each component's rows."""

    mass: Float[AnyArray, " l"]
    observation_weights: Float[AnyArray, " l"]  # the mass of one observation
    means: Float[AnyArray, "l d"]
    covariances: Float[AnyArray, "l d d"]

    @classmethod
    def exactly(
        cls, mass: AnyArray, means: AnyArray, covariances: AnyArray, slots: int
    ) -> "Moments":
        """Return padded moments, of so many rows that EM's first step takes them as they are."""
        each = pad(mass / _AMPLE_ROWS, slots)
        return cls(pad(mass, slots, 0), each, pad(means, slots), pad(covariances, slots))

    @classmethod
    def at(cls, centres: Any, live: Any) -> "Moments":
        """Return a start for k-means, in NumPy or JAX."""
        xp, (slots, d) = centres.__array_namespace__(), centres.shape
        mass, spheres = live.astype(centres.dtype), xp.broadcast_to(xp.eye(d), (slots, d, d))
        return cls(mass, xp.ones_like(mass), centres, spheres)


@record
class Prior:
    """What the components have in common."""

    shape: Float[AnyArray, "d d"]
    log_size: Float[AnyArray, ""]


@record
class Options:
    """How covariances are constrained, and when EM stops. All of it is data."""

    off_diagonal: float = 1.0  # zero keeps every covariance along the axes
    tied: bool = False
    prior: Prior | None = None  # by default it is learnt from the components
    hard_steps: int = 3  # of k-means, which come first
    fewest_steps: int | Array = 12
    ample_steps: int = 0  # up to which it goes on unless it is still
    most_steps: int = 180  # up to which it goes on until it has settled
    still: float = 1e-4  # nats a row, in one step
    settled: float = 0.004  # nats for each row and axis, in one step


@record
class Step:
    """A mixture, and what its rows say of it."""

    mixture: LocalMixture
    prior: Prior
    moments: Moments
    log_likelihoods: Float[AnyArray, "homes rivals"]  # of each home's rows
    capped: Float[AnyArray, ""]  # their mean, with no row heavier than an observation may be
    gain: Float[AnyArray, ""]  # over the step before
    count: Int[AnyArray, ""]  # of the steps so far


def _blur(squared_norms: Float[Array, " l"]) -> Float[Array, " l"]:
    return CANCELLATION * jnp.finfo(squared_norms.dtype).eps * squared_norms


def _about_centres(sums: Float[Array, "k terms"], centres: AnyArray) -> Float[Array, "k terms"]:
    """Turn sums of the terms of rows into those of their gaps from the centres."""
    d = centres.shape[1]
    (first, second), linear, mass = np.triu_indices(d), sums[:, -2 - d : -2], sums[:, -2:-1]
    gaps = linear - mass * centres
    squares = (
        sums[:, : -2 - d]
        - linear[:, first] * centres[:, second]
        - centres[:, first] * gaps[:, second]
    )
    blur = _blur(jnp.sum(centres**2, axis=1))[:, None] * mass
    return jnp.hstack([squares + blur * (first == second)[None], gaps, sums[:, -2:]])


def _terms(layout: Layout, tile: Tile, density: Gaussians, extra: PyTree) -> PyTree:
    """Sum each component's share of the monomials: of the rows, or of their gaps from it."""
    hard, heaviest = extra
    joint = tile.log_joints(density).reshape(layout.rivals, -1, len(tile.rows))
    top = jnp.maximum(joint.max(axis=1), jnp.finfo(joint.dtype).min)
    depths = joint - top[:, None]
    odds = jnp.where(hard, is_greatest(depths, 0.0, axis=1), jnp.exp(depths))  # k-means, or EM
    total, weights = jnp.maximum(odds.sum(axis=1), 1), tile.weights[None]
    shares = (odds * (weights / total)[:, None]).reshape(-1, len(tile.rows))
    each = tile.observation_weights[None]
    if tile.terms is None:
        gaps = -jax.vmap(density.gaps, 1, 2)(tile.points)
        weighted = gaps * shares[None]
        second = jnp.einsum("ilt,jlt->ijl", weighted, gaps, precision="highest")
        masses = matmul(jnp.vstack([jnp.ones_like(each), each]), shares.T)
        sums = jnp.vstack([second[np.triu_indices(len(gaps))], weighted.sum(axis=2), masses]).T
    else:
        sums = matmul(shares, tile.terms.T)
        sums = _about_centres(sums, density.centres.T) if layout.exact else sums
    heights = jnp.where(weights > 0, top + jnp.log(total), 0)
    capped = weights * jnp.minimum(heaviest / each, 1)
    totals = [weights * heights, capped * heights[:1], capped]
    return [(tile.members, sums), (tile.home, jnp.concatenate(totals).sum(axis=1))]


def _expect(
    layout: Layout,
    points: WeightedPoints,
    tiles: PyTree,
    mixture: LocalMixture,
    hard: AnyArray,
    n_homes: int,
) -> tuple[Moments, Float[Array, "homes rivals"], Array]:
    density, (slots, d) = mixture.gaussians(), mixture.centres.shape
    of_padding = 0.5 * math.log(2 * math.pi) * (d - points.axes.sum())
    density = dataclasses.replace(density, log_peaks=density.log_peaks + of_padding)
    shapes = [(slots, (d + 1) * (d + 2) // 2 + 1), (n_homes, layout.rivals + 2)]
    extra = hard, HEAVIEST_OBSERVATION / points.n_counted
    terms = functools.partial(_terms, layout)
    sums, totals = sum_over_tiles(terms, shapes, layout, tiles, density, extra)
    place, upper = np.zeros((d, d), int), np.triu_indices(d)
    place[upper] = place.T[upper] = np.arange(len(upper[0]))
    mass = sums[:, -2]
    means = sums / jnp.maximum(mass, 1e-30)[:, None]
    shift = means[:, -2 - d : -2]
    covariances = means[:, place] - shift[:, :, None] * shift[:, None, :]
    # Cancellation could leave a variance below zero.
    covariances += _blur(jnp.sum(shift**2, axis=1) / 2)[:, None, None] * jnp.diag(points.axes)[None]
    centres = shift + mixture.centres if layout.exact else shift
    capped = totals[:, -2].sum() / totals[:, -1].sum()
    return Moments(mass, means[:, -1], centres, covariances), totals[:, :-2], capped


def _whitener(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    root = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
    eye = np.eye(len(root), dtype=root.dtype)
    return jax.lax.linalg.triangular_solve(root, eye, left_side=True, lower=True)


def _regularised(
    points: WeightedPoints, moments: Moments, live: AnyArray, options: Options
) -> tuple[Float[Array, "l d d"], Prior]:
    d, (slots, width) = points.axes.sum(), moments.means.shape
    eye, tiny, rows = np.eye(width), jnp.finfo(moments.mass.dtype).tiny ** 0.5, prior_rows(d)
    counts = jnp.where(live, moments.mass / jnp.maximum(moments.observation_weights, 1e-30), 0)
    freedom = jnp.maximum(counts - 1, 0.01)
    mask, hidden = eye + options.off_diagonal * (1 - eye), eye * points.hidden_variance[None]
    scatter = counts[:, None, None] * moments.covariances * mask[None]
    scatter = (scatter + freedom[:, None, None] * hidden[None]).reshape(slots, -1)
    votes = freedom * live / jnp.sum(freedom * live)
    prior = options.prior
    if prior is None:
        shape = matmul(votes / (matmul(scatter, eye.ravel()) / d + tiny), scatter)
        shape = (1 - _ROUND_SHARE) * shape.reshape(width, width) + _ROUND_SHARE * eye
    whitener = _whitener(shape := shape if prior is None else jnp.asarray(prior.shape))
    log_sizes = jnp.log(
        matmul(scatter, matmul(whitener.T, whitener).ravel()) / (d * freedom) + tiny
    )
    typical = jnp.sum(votes * log_sizes) if prior is None else prior.log_size
    sizes = jnp.exp(typical + (log_sizes - typical) * freedom / (freedom + _SIZE_PRIOR_ROWS))
    scatter = jnp.where(options.tied, matmul(live.astype(scatter.dtype), scatter)[None], scatter)
    freedom = jnp.where(options.tied, jnp.sum(freedom * live), freedom)
    sizes = jnp.where(options.tied, jnp.exp(typical), sizes)
    shrunk = (scatter + rows * sizes[:, None] * shape.reshape(1, -1)) / (freedom + rows)[:, None]
    return shrunk.reshape(slots, width, width), Prior(shape, typical)


def _maximise(
    points: WeightedPoints, moments: Moments, hard: AnyArray, options: Options, exact: bool
) -> tuple[LocalMixture, Prior]:
    """A padded axis gets unit variance in every component, so it tells none from another."""
    axes, eps, periods = points.axes, jnp.finfo(moments.mass.dtype).eps, points.periods
    eye, used = np.eye(len(axes)), jnp.diag(axes)
    live = moments.mass > 0.3 * moments.observation_weights + 1e-25
    live |= moments.mass >= (1 - 8 * eps) * moments.mass.max()
    means = jnp.where(live[:, None], moments.means, 0)
    covariances, prior = _regularised(points, moments, live, options)
    ridges = RIDGE * matmul(covariances.reshape(len(means), -1), used.ravel()) / axes.sum()
    ridges += _blur(jnp.sum(means**2, axis=1) * (eps if exact else 0.5))
    covariances += ridges[:, None, None] * eye[None]
    if periods is not None:
        widest = jnp.where(periods > 0, _WIDEST_ARC * periods, jnp.inf)[None, :]
        factors = jnp.minimum(widest / jnp.sqrt(jnp.diagonal(covariances, axis1=1, axis2=2)), 1)
        covariances *= factors[:, :, None] * factors[:, None, :]
    shaped = (live & ~hard)[:, None, None] & (axes[None, None] > 0)
    whiteners = jax.vmap(for_batches(_whitener))(jnp.where(shaped, covariances, eye[None]))
    shares = jnp.where(live, moments.mass, 1) / jnp.sum(moments.mass * live)
    log_weights = jnp.where(live, jnp.where(hard, 0, jnp.log(shares)), -jnp.inf)
    return LocalMixture(means, log_weights, whiteners, periods), prior


@loops.in_line
def run_em(
    layout: Layout, points: WeightedPoints, tiling: Tiling, moments: Moments, options: Options
) -> Step:
    """Take steps from some moments until the options say to stop, and return the last."""
    chex.assert_shape(moments.covariances, (len(moments.mass), *points.axes.shape * 2))
    # Points that are measured from an origin are wrapped already.
    seen = points if tiling.origins is None else dataclasses.replace(points, periods=None)
    tiles = gather_tiles(layout, points, tiling)

    def step(last: Step) -> Step:
        hard = last.count < options.hard_steps
        mixture, prior = _maximise(seen, last.moments, hard, options, layout.exact)
        moments, heights, capped = _expect(
            layout, points, tiles, mixture, hard, len(tiling.members)
        )
        gain = heights.sum() - last.log_likelihoods.sum()
        return Step(mixture, prior, moments, heights, capped, gain, last.count + 1)

    def unfinished(last: Step) -> Bool[AnyArray, ""]:
        moving = (last.count < options.ample_steps) & (last.gain >= options.still)
        unsettled = (last.count < options.most_steps) & (
            last.gain >= options.settled * seen.axes.sum()
        )
        return (last.count < options.fewest_steps) | moving | unsettled

    zero = jnp.zeros((), moments.mass.dtype)
    blank = Step(
        LocalMixture(moments.means, moments.mass, moments.covariances, seen.periods),
        Prior(moments.covariances[0], zero),
        moments,
        jnp.zeros((len(tiling.members), layout.rivals)),
        zero,
        zero - jnp.inf,
        jnp.int32(0),
    )
    return repeat(unfinished, step, blank, layout.plan)
