"""The kernels of the constrained Newton method (Wang 2007; paper, section 5.1)."""

import functools

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jmcm._types import AnyArray, record
from jmcm.density.gaussians import Gaussians
from jmcm.density.shared.em import em_step
from jmcm.density.shared.mixture import Mixture
from jmcm.device.extremes import materialised
from jmcm.device.precision import matmul

_SEARCH_STEPS = 5
_EM_STEPS = 5
_LINE_STEPS = 10
_DISTINCT_CANDIDATES = 0.7  # in bandwidths


@record
class CnmRows:
    """A summary on the devices: padded, with weights that sum to one."""

    points: Float[Array, "n d"]
    weights: Float[Array, " n"]
    hidden_variance: Float[Array, " d"]


@record
class Proposal:
    """New support points in the mixture's free slots, and a quadratic model of the weights."""

    centres: Float[AnyArray, "l d"]
    usable: Bool[AnyArray, " l"]  # the components and the candidates
    log_gradient: Float[AnyArray, " l"]  # log mean of φ_j / f: at most zero at the optimum
    gram: Float[AnyArray, "l l"]  # mean products of the columns φ_j / f, scaled to means of one
    mean_log_kernel: Float[AnyArray, ""]  # of the mixture as it came


def _log_kernel_sums(points: AnyArray, centres: AnyArray, log_weights: AnyArray) -> jax.Array:
    """Return ``log Σ_j ω_j exp(−½‖x − θ_j‖²)`` at each point."""
    return jax.vmap(Gaussians(centres.T, log_weights))(jnp.asarray(points))


def _gradient_peaks(
    points: jax.Array, log_ratios: jax.Array, draws: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Climb the gradient function, and return its distinct peaks with their log heights.

    That function is itself a mixture, centred on the rows with weights w / f, so Modal EM
    climbs it. Starts are drawn by those weights, which favours poorly explained rows.
    """
    # Capped, or one unexplained row would take every start.
    chances = jnp.cumsum(jnp.exp(jnp.minimum(log_ratios, 3.0)))
    chosen = jnp.searchsorted(chances, draws * chances[-1], method="compare_all")
    starts = points.at[chosen.astype(int).at[0].set(jnp.argmax(log_ratios))].get(mode="clip")
    ascend = jax.vmap(jax.value_and_grad(Gaussians(points.T, log_ratios)))

    def step(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        heights, gradients = ascend(state[0])
        return state[0] + gradients, state[0], heights

    _, peaks, heights = jax.lax.fori_loop(0, _SEARCH_STEPS, step, (starts, starts, draws))
    heights, order = materialised(heights), jnp.arange(len(peaks))
    better = (heights[None, :] > heights[:, None]) | (
        (heights[None, :] == heights[:, None]) & (order[None, :] < order[:, None])
    )
    squares = jax.vmap(Gaussians(peaks.T, heights).squares)(peaks)
    shadowed = jnp.any(better & (squares < _DISTINCT_CANDIDATES**2), axis=1)
    return peaks, jnp.where(shadowed, -jnp.inf, heights)


def propose_kernel(rows: CnmRows, mixture: Mixture, draws: jax.Array) -> Proposal:
    """Add the peaks of the gradient function to the support. Components must come first."""
    chex.assert_shape(mixture.centres, (None, rows.points.shape[1]))
    scaled = mixture.scaled()
    points = rows.points / mixture.scales[None, :]
    log_kernels = _log_kernel_sums(points, scaled.centres, scaled.log_weights)
    log_ratios = jnp.log(rows.weights) - log_kernels
    peaks, heights = _gradient_peaks(points, log_ratios, draws)

    heights, best = jax.lax.top_k(heights, len(heights))
    live = jnp.isfinite(scaled.log_weights)
    rank = jnp.arange(len(live)) - live.sum()
    added = ~live & (rank < len(heights)) & (heights.at[rank].get(mode="clip") > 0)
    candidates = peaks[best.at[rank].get(mode="clip")]
    centres = jnp.where(added[:, None], candidates, scaled.centres)

    # Each component's column, times the weights, is a distribution over the rows.
    logs = jax.vmap(Gaussians(points.T, log_ratios).log_joint)(centres)
    columns, log_gradient = jax.nn.softmax(logs, axis=1), jax.nn.logsumexp(logs, axis=1)
    columns = columns * jax.lax.rsqrt(jnp.maximum(rows.weights, 1e-20))[None, :]
    columns = jnp.where(columns > 1e-12, columns, 0)  # products of these would be subnormal
    return Proposal(
        centres=jnp.where(added[:, None], candidates * mixture.scales[None, :], mixture.centres),
        usable=live | added,
        log_gradient=log_gradient,
        gram=matmul(columns, columns.T),
        mean_log_kernel=jnp.sum(rows.weights * log_kernels),
    )


def improve_kernel(
    wide: bool, rows: CnmRows, mixture: Mixture, target: jax.Array
) -> tuple[Mixture, jax.Array]:
    """Move the log-weights towards ``target`` by a line search, then take a few EM steps."""
    points = rows.points / mixture.scales[None, :]
    ends = jnp.stack([mixture.log_weights, target])
    old, new = jax.lax.map(
        functools.partial(_log_kernel_sums, points, mixture.scaled().centres), ends
    )

    def blend(fraction: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.logaddexp(jnp.log1p(-fraction) + old, jnp.log(fraction) + new)

    fractions = 0.5 ** jnp.arange(_LINE_STEPS, dtype=points.dtype)
    gains = jax.vmap(lambda fraction: jnp.sum(rows.weights * (blend(fraction, old, new) - old)))(
        fractions
    )
    # The longest step that gains: only a full one sets weights to exactly zero.
    good = gains >= 0.5 * gains.max()
    fraction = fractions[jnp.where(good.any(), jnp.argmax(good), jnp.argmax(gains))]
    mixture = Mixture(mixture.centres, blend(fraction, *ends), mixture.scales)

    def step(_: jax.Array, state: tuple[Mixture, jax.Array]) -> tuple[Mixture, jax.Array]:
        return em_step(state[0], rows.points, rows.weights, rows.hidden_variance, wide)

    return jax.lax.fori_loop(0, _EM_STEPS, step, (mixture, fraction))
