"""One step of EM for the weights, centres and shape B of a mixture with covariance h²B."""

import jax
import jax.numpy as jnp

from jmcm.density.shared.mixture import Mixture
from jmcm.device.extremes import at_least
from jmcm.device.precision import matmul


def em_step(
    mixture: Mixture, points: jax.Array, weights: jax.Array, hidden_variance: jax.Array, wide: bool
) -> tuple[Mixture, jax.Array]:
    """Update the mixture at a fixed h; also return the ratio of the unconstrained h to it.

    ``weights`` sum to one. Set ``wide`` if the points span hundreds of bandwidths, where
    moments from matrix products cancel in float32.
    """
    scaled = mixture.scaled()
    points = points / mixture.scales[None, :]
    shares = jax.vmap(scaled.gaussians().shares)(points)
    if wide:
        shares = shares * weights[:, None]
        mass = shares.sum(axis=0)

        def along(axis: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            gaps = axis[0][:, None] - axis[1][None, :]
            return jnp.sum(shares * gaps, axis=0), jnp.sum(shares * gaps * gaps, axis=0)

        # One axis at a time, so that nothing of size rows × components × axes is held.
        pull, squares = (sums.T for sums in jax.lax.map(along, (points.T, scaled.centres.T)))
    else:
        terms = jnp.concatenate([jnp.ones_like(points[:, :1]), points, points**2], axis=1)
        sums = matmul((terms * weights[:, None]).T, shares).T
        mass, (first, second) = sums[:, 0], jnp.split(sums[:, 1:], 2, axis=1)
        pull = first - mass[:, None] * scaled.centres
        squares = second - scaled.centres * (first + pull)

    live = mass > 1e-12
    safe_mass = jnp.where(live, mass, 1)
    shift = jnp.where(live[:, None], pull / safe_mass[:, None], 0)
    scatter = at_least(jnp.sum(squares - pull * shift, axis=0), 0)
    log_spread = 0.5 * jnp.log(scatter + hidden_variance / mixture.scales**2 + 1e-6)
    updated = Mixture(
        centres=mixture.centres + shift * mixture.scales[None, :],
        log_weights=jnp.where(live, jnp.log(safe_mass), -jnp.inf),
        scales=mixture.scales * jnp.exp(log_spread - log_spread.mean()),
    )
    return updated, jnp.exp(log_spread.mean())
