"""EM for a mixture whose covariances are shrunk towards a common shape.

    C_j = (S_j + ν s_j Ψ) / (n_j − 1 + ν),  ν = 2(d + 2)

S_j is the component's scatter and n_j its effective count of rows. Ψ is the mean shape of the
components, and s_j the component's own size, so groups of any width are shrunk alike. It is the
conjugate prior of Fraley and Raftery (2007), with a scale for each component.
"""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmcm._types import AnyArray, PyTree, Scalar, record
from jmcm.density.gaussians import monomials
from jmcm.density.local.mixture import CANCELLATION, LocalMixture
from jmcm.density.tiles import Tile, Tiling, WeightedPoints, meet, sum_over_tiles, table_of
from jmcm.device.engine import Engine
from jmcm.device.lanes import for_batches
from jmcm.device.padding import pad
from jmcm.device.plan import Plan
from jmcm.device.precision import matmul

_ROUND_SHARE = 0.1  # of the common shape that is a sphere
RIDGE = 0.01  # of a component's mean variance, so that no direction collapses however many rows
_SIZE_PRIOR_ROWS = 2
_AMPLE_ROWS = 1e4
_HARD = 1e12  # multiplies log-odds, which turns a step of EM into one of k-means
_WIDEST_ARC = 1 / 6  # of a period: wider, and a component would feel its second image


def prior_rows(n_features: int) -> int:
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


@record
class Prior:
    """What the components have in common."""

    shape: Float[AnyArray, "d d"]
    log_size: Float[AnyArray, ""]


@record
class Options:
    """How covariances are constrained."""

    off_diagonal: float  # one, or zero to keep every covariance along the axes
    tied: bool
    prior: Prior | None = None  # by default it is learnt from the components


@record
class Step:
    """A mixture, and what its rows say of it."""

    mixture: LocalMixture
    prior: Prior
    moments: Moments
    log_likelihoods: Float[AnyArray, "homes rivals"]  # of each home's rows


class Layout(NamedTuple):
    """The choices that shape EM's compiled code."""

    engine: Engine
    plan: Plan
    exact: bool  # whether monomials about the origin would blur a component
    rivals: int  # the separate mixtures that a tile's components make, side by side

    @classmethod
    def of(
        cls, tiling: Tiling, points: WeightedPoints, exact: bool, engine: Engine, rivals: int = 1
    ) -> "Layout":
        cost = values_per_point(tiling.members.shape[1], points)
        return cls(engine, tiling.plan(cost, engine), exact, rivals)


def values_per_point(n_components: int, points: WeightedPoints) -> int:
    d = points.points.shape[1]
    return max(n_components, (d + 1) * (d + 2) // 2) if points.periods is None else n_components * d


def _blur(squared_norms: Float[Array, " l"], d: int) -> Float[Array, "l d d"]:
    eps = jnp.finfo(squared_norms.dtype).eps
    return CANCELLATION * eps * squared_norms[:, None, None] * jnp.eye(d)[None]


def _about_centres(
    sums: Float[Array, "k features"], centres: AnyArray
) -> Float[Array, "k features"]:
    """Turn sums of the monomials of rows into those of their gaps from the centres."""
    d = centres.shape[1]
    (first, second), linear, mass = np.triu_indices(d), sums[:, -1 - d : -1], sums[:, -1:]
    gaps = linear - mass * centres
    squares = (
        sums[:, : -1 - d]
        - linear[:, first] * centres[:, second]
        - centres[:, first] * gaps[:, second]
    )
    blur = _blur(jnp.sum(centres**2, axis=1), 1)[:, 0] * mass
    return jnp.hstack([squares + blur * (first == second)[None], gaps, mass])


def _sums_kernel(rivals: int, shared: PyTree, block: PyTree, plan: Plan) -> PyTree:
    """Sum each component's share of the monomials: of the rows, or of their gaps from it."""
    common, table, sharpness = shared
    slots, d = table.centres.shape

    def terms(tile: Tile) -> tuple[PyTree, PyTree]:
        density, points = meet(table, tile)
        joint = density.log_joints(points).reshape(rivals, -1, len(tile.rows))
        top = jnp.maximum(joint.max(axis=1), jnp.finfo(joint.dtype).min)
        odds = jnp.exp((joint - top[:, None]) * sharpness)
        total, weights = jnp.maximum(odds.sum(axis=1), 1), tile.weights[None]
        shares = (odds * (weights / total)[:, None]).reshape(-1, len(tile.rows))
        each = tile.observation_weights[None]
        if density.expansion is None:
            gaps = -jax.vmap(density.gaps, 1, 2)(points)
            weighted = gaps * shares[None]
            second = jnp.einsum("ilt,jlt->ijl", weighted, gaps, precision="highest")
            masses = matmul(jnp.vstack([jnp.ones_like(each), each]), shares.T)
            sums = jnp.vstack([second[np.triu_indices(d)], weighted.sum(axis=2), masses]).T
        else:
            sums = matmul(shares, jnp.vstack([monomials(points), each]).T)
            if table.expansion is None:
                sums = jnp.hstack([_about_centres(sums[:, :-1], density.centres.T), sums[:, -1:]])
        heights = jnp.where(weights > 0, weights * (top + jnp.log(total)), 0).sum(axis=1)
        return (tile.members, tile.home), (sums, heights)

    zeros = jnp.zeros((slots, (d + 1) * (d + 2) // 2 + 1)), jnp.zeros((len(common[1]), rivals))
    return sum_over_tiles(terms, zeros, common, block, plan)


@functools.cache
def _kernel_for(rivals: int) -> functools.partial:
    return functools.partial(_sums_kernel, rivals)


def _expect(
    layout: Layout, points: WeightedPoints, tiling: Tiling, mixture: LocalMixture, sharpness: Scalar
) -> tuple[Moments, Float[Array, "homes rivals"]]:
    density, d = mixture.gaussians(), mixture.centres.shape[1]
    table = table_of(density, layout.exact)
    common, block = tiling.parts(points)
    parts = layout.engine.run(
        _kernel_for(layout.rivals), (common, table, sharpness), block, layout.plan
    )
    sums, log_likelihoods = (part.sum(axis=0) for part in parts)
    place, upper = np.zeros((d, d), int), np.triu_indices(d)
    place[upper] = place.T[upper] = np.arange(len(upper[0]))
    mass = sums[:, -2]
    means = sums / jnp.maximum(mass, 1e-30)[:, None]
    shift = means[:, -2 - d : -2]
    covariances = means[:, place] - shift[:, :, None] * shift[:, None, :]
    # Cancellation could leave a variance below zero.
    covariances += _blur(jnp.sum(shift**2, axis=1), d) / 2
    centres = shift + mixture.centres if table.expansion is None else shift
    return Moments(mass, means[:, -1], centres, covariances), log_likelihoods


def _regularised(
    hidden_variance: AnyArray, moments: Moments, live: AnyArray, options: Options
) -> tuple[Float[Array, "l d d"], Prior]:
    d = moments.means.shape[1]
    eye, tiny = jnp.eye(d), jnp.finfo(moments.mass.dtype).tiny ** 0.5
    counts = jnp.where(live, moments.mass / jnp.maximum(moments.observation_weights, 1e-30), 0)
    freedom = jnp.maximum(counts - 1, 0.01)
    mask = eye + options.off_diagonal * (1 - eye)
    hidden = freedom[:, None, None] * jnp.diag(hidden_variance)[None]
    scatter = counts[:, None, None] * moments.covariances * mask[None] + hidden
    votes = jnp.where(live, freedom, 0)
    votes = votes / votes.sum()
    traces = jnp.trace(scatter, axis1=1, axis2=2) / d + tiny
    shape = jnp.sum((votes / traces)[:, None, None] * scatter, axis=0)
    shape = (1 - _ROUND_SHARE) * shape + _ROUND_SHARE * eye
    shape = shape if options.prior is None else jnp.asarray(options.prior.shape)
    inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(shape), True), eye)
    log_sizes = jnp.log(jnp.sum(scatter * inverse[None], axis=(1, 2)) / (d * freedom) + tiny)
    typical = jnp.sum(votes * log_sizes) if options.prior is None else options.prior.log_size
    sizes = jnp.exp(typical + (log_sizes - typical) * freedom / (freedom + _SIZE_PRIOR_ROWS))
    prior = prior_rows(d) * sizes[:, None, None] * shape[None]
    own = (scatter + prior) / (freedom + prior_rows(d))[:, None, None]
    pooled = jnp.sum(jnp.where(live[:, None, None], scatter, 0), axis=0)
    common = (pooled + prior_rows(d) * jnp.exp(typical) * shape) / (
        jnp.sum(freedom * live) + prior_rows(d)
    )
    return jnp.where(options.tied, common[None], own), Prior(shape, typical)


def _whitener(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    root = jnp.linalg.cholesky(covariance)
    return jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)


def _maximise(
    hidden_variance: AnyArray,
    periods: AnyArray | None,
    moments: Moments,
    hard: Array,
    options: Options,
    exact: bool,
) -> tuple[LocalMixture, Prior]:
    d = moments.means.shape[1]
    eye, eps = jnp.eye(d), jnp.finfo(moments.mass.dtype).eps
    live = moments.mass > 0.3 * moments.observation_weights + 1e-25
    live |= moments.mass == moments.mass.max()
    means = jnp.where(live[:, None], moments.means, 0)
    covariances, prior = _regularised(hidden_variance, moments, live, options)
    resolution = jnp.sum(means**2, axis=1) * (eps if exact else 0.5)
    ridges = RIDGE * jnp.trace(covariances, axis1=1, axis2=2) / d
    covariances += ridges[:, None, None] * eye[None] + _blur(resolution, d)
    if periods is not None:
        widest = jnp.where(periods > 0, _WIDEST_ARC * periods, jnp.inf)[None, :]
        factors = jnp.minimum(widest / jnp.sqrt(jnp.diagonal(covariances, axis1=1, axis2=2)), 1)
        covariances *= factors[:, :, None] * factors[:, None, :]
    covariances = jnp.where(hard | ~live[:, None, None], eye[None], covariances)
    whiteners = jax.vmap(for_batches(_whitener))(covariances)
    shares = jnp.where(live, moments.mass, 1) / jnp.sum(moments.mass * live)
    log_weights = jnp.where(live, jnp.where(hard, 0, jnp.log(shares)), -jnp.inf)
    return LocalMixture(means, log_weights, whiteners, periods), prior


@functools.partial(jax.jit, static_argnums=0)
def em_kernel(
    layout: Layout,
    points: WeightedPoints,
    tiling: Tiling,
    moments: Moments,
    hard: Bool[Array, " steps"],
    options: Options,
) -> tuple[Step, Float[Array, " steps"]]:
    """Take a step for each of ``hard``, which marks those of k-means.

    Return the last, and the mean log-likelihood at each.
    """
    chex.assert_shape(moments.covariances, (len(moments.mass), *points.hidden_variance.shape * 2))
    periods = points.periods if tiling.origins is None else None

    def step(last: Step, hard: Array) -> tuple[Step, Scalar]:
        mixture, prior = _maximise(
            points.hidden_variance, periods, last.moments, hard, options, layout.exact
        )
        moments, heights = _expect(layout, points, tiling, mixture, jnp.where(hard, _HARD, 1))
        return Step(mixture, prior, moments, heights), heights.sum()

    blank = Step(
        LocalMixture(moments.means, moments.mass, moments.covariances, periods),
        Prior(moments.covariances[0], moments.mass[0]),
        moments,
        jnp.zeros((len(tiling.members), layout.rivals)),
    )
    return jax.lax.scan(step, blank, hard)
