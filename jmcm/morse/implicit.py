"""Critical points as differentiable functions of a density's parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jmcm._types import LogDensity


def track_critical_points(
    log_density: LogDensity, points: ArrayLike, *, n_steps: int = 3
) -> tuple[jax.Array, jax.Array]:
    """Return the critical points near ``points`` ``(p, d)``, and their log-densities.

    ``n_steps`` of Newton's method follow points that a small change of the density has moved;
    after a large change, search again. Derivatives in whatever ``log_density`` holds or closes
    over come from the implicit function theorem, ``dx = −H⁻¹ ∂∇log f``, not from those steps.

    Examples
    --------
    >>> import jax, jax.numpy as jnp, jmcm
    >>> def mode(a):
    ...     density = lambda x: a * x[0] - jnp.exp(x[0])  # its mode is log(a)
    ...     return jmcm.track_critical_points(density, jnp.array([[0.7]]))[0][0, 0]
    >>> round(float(jax.grad(mode)(2.0)), 4)
    0.5
    """
    starts = jnp.asarray(points, float)
    if starts.ndim != 2:
        raise ValueError(f"points must have shape (p, d), not {starts.shape}.")

    def newton(gradient: Callable, start: jax.Array) -> jax.Array:
        def step(_: int, x: jax.Array) -> jax.Array:
            return x - jnp.linalg.solve(jax.jacfwd(gradient)(x), gradient(x))

        return jax.lax.fori_loop(0, n_steps, step, start)

    def solve_linear(hessian_times: Callable, vector: jax.Array) -> jax.Array:
        return jnp.linalg.solve(jax.jacfwd(hessian_times)(jnp.zeros_like(vector)), vector)

    def height(x: jax.Array) -> jax.Array:
        return log_density(x)

    def track(start: jax.Array) -> tuple[jax.Array, jax.Array]:
        point = jax.lax.custom_root(jax.grad(height), start, newton, solve_linear)
        return point, height(point)

    return jax.vmap(track)(starts)
