"""A mixture of a fixed size, fitted wholly inside JAX."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jmcm.density.shared.em import em_step
from jmcm.density.shared.mixture import Mixture
from jmcm.device.precision import usual_promotion

_VARIANCE_FLOOR = 1e-6  # of a column's variance
_TRIALS = 16


def _spread_out(points: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    """Return the indices of starting rows: greedy k-means++, with even draws for random ones."""
    draws = (jnp.arange(_TRIALS) + 0.5) / _TRIALS

    def pick(nearest: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        chances = jnp.cumsum(weights * nearest)
        trials = jnp.minimum(jnp.searchsorted(chances, draws * chances[-1]), len(points) - 1)
        squares = jnp.sum((points[None, :, :] - points[trials][:, None, :]) ** 2, axis=2)
        after = jnp.minimum(nearest[None, :], squares)
        # Two rows that cover only each other tie exactly, and rounding must not choose.
        best = jnp.argmin(jnp.sum(after * weights[None, :], axis=1) * (1 + 1e-4 * draws))
        return after[best], trials[best]

    # Capped from the start, so that the first pick lies in a group and not between groups.
    return jax.lax.scan(pick, jnp.full_like(weights, points.shape[1]), length=count)[1]


@usual_promotion()
def fit_fixed_mixture(
    X: ArrayLike,
    n_components: int,
    bandwidth: ArrayLike | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    n_steps: int = 50,
) -> Mixture:
    """Fit ``n_components`` Gaussians of one diagonal covariance by ``n_steps`` of EM.

    It runs under ``jit`` and ``vmap``, with ``n_components`` and ``n_steps`` static, and is
    differentiable in the rows, their weights and the bandwidth. It takes exactly that many
    steps and checks nothing. Without a ``bandwidth``, that is estimated too.

    Examples
    --------
    >>> import jax, jax.numpy as jnp, jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> fit = jax.vmap(lambda h: jmcm.fit_fixed_mixture(X, 30, h))
    >>> fit(jnp.array([0.3, 0.6])).centres.shape
    (2, 30, 2)
    """
    rows = jnp.asarray(X, float)
    if rows.ndim != 2 or not 1 <= n_components <= len(rows):
        raise ValueError(
            f"X must be a matrix, and n_components between 1 and its number of rows. Got shape "
            f"{rows.shape} and {n_components}."
        )
    weights = jnp.ones(len(rows)) if sample_weight is None else jnp.asarray(sample_weight, float)
    weights = weights / weights.sum()
    mean = jnp.sum(weights[:, None] * rows, axis=0, keepdims=True)
    points = rows - mean
    variance = jnp.sum(weights[:, None] * points**2, axis=0)
    variance = jnp.where(variance > 0, variance, 1)
    spread = jnp.sqrt(variance)
    typical = jnp.exp(jnp.log(spread).mean())
    first = typical / n_components ** (1 / rows.shape[1]) if bandwidth is None else bandwidth
    chosen = _spread_out(*jax.lax.stop_gradient((points / spread[None, :], weights)), n_components)
    uniform = jnp.full(n_components, -jnp.log(n_components), rows.dtype)

    def step(mixture: Mixture, _: None) -> tuple[Mixture, None]:
        new, shrinkage = em_step(mixture, points, weights, _VARIANCE_FLOOR * variance, wide=True)
        scales = new.scales * shrinkage if bandwidth is None else new.scales
        return Mixture(new.centres, new.log_weights, scales), None

    start = Mixture(points[chosen], uniform, spread / typical * first)
    fitted = jax.lax.scan(jax.checkpoint(step), start, length=n_steps)[0]
    return Mixture(fitted.centres + mean, fitted.log_weights, fitted.scales)
