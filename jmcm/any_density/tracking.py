"""Critical points as differentiable functions of a density's parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jmcm._types import LogDensity, Point, Scalar
from jmcm.any_density.geometry import Geometry, InGeometry
from jmcm.any_density.tracing import trace
from jmcm.device.precision import matmul, usual_promotion
from jmcm.morse.newton import LONG_WALK, Outcome, walk_one
from jmcm.rows.validation import check_parameters


def _track(density: InGeometry, start: Point, index: Array, n_steps: Array) -> tuple[Array, ...]:
    search = walk_one(*jax.lax.stop_gradient((density, start)), index, n_steps)
    found = search.outcome == Outcome.CONVERGED.value
    root = jax.lax.stop_gradient(jnp.where(found, search.point, start))

    def height(z: Point) -> Scalar:
        return density(z)

    def residual(z: Point) -> Point:
        # A point that was lost stays put, so that it cannot spoil the others' derivatives.
        return jnp.where(found, jax.grad(height)(z), z - root)

    def solve_linear(hessian_times: Callable, vector: Point) -> Point:
        return jnp.linalg.solve(jax.jacfwd(hessian_times)(jnp.zeros_like(vector)), vector)

    point = jax.lax.custom_root(residual, root, lambda _, z: z, solve_linear)
    return density.geometry.onto_manifold(point)[0], height(point), found


@jax.jit
def track_kernel(
    density: InGeometry, points: Float[Array, "p d"], index: Int[Array, " p"], n_steps: Array
) -> tuple[Float[Array, "p d"], Float[Array, " p"], Bool[Array, " p"]]:
    """Return the critical points, their heights, and which were found. A lost one has not moved."""
    starts = matmul(points, density.geometry.inverse)
    track = jax.vmap(functools.partial(_track, density), (0, 0, None))
    ends, heights, found = track(starts, index, n_steps)
    return ends, heights, found


@usual_promotion()
def track_critical_points(
    log_density: LogDensity,
    points: ArrayLike,
    *,
    n_steps: int = LONG_WALK,
    index: ArrayLike | None = None,
    sphere: bool = False,
    return_status: bool = False,
) -> tuple[Any, ...]:
    """Return the critical points near ``points`` ``(p, d)``, and their log-densities.

    Each point walks for at most ``n_steps`` to a critical point of its Morse ``index``: one
    number or one for each point, and by default the index where it starts. One that does not
    converge is NaN, and ``return_status`` adds a third array that is False for those.
    Derivatives in whatever ``log_density`` holds or closes over come from the implicit function
    theorem, ``dx = −H⁻¹ ∂∇log f``, not from the steps.

    Examples
    --------
    >>> import jax, jax.numpy as jnp, jmcm
    >>> def mode(a):
    ...     density = lambda x: a * x[0] - jnp.exp(x[0])  # its mode is log(a)
    ...     return jmcm.track_critical_points(density, jnp.array([[0.7]]))[0][0, 0]
    >>> round(float(jax.grad(mode)(2.0)), 4)
    0.5
    """
    check_parameters({"sphere": sphere})
    starts = jnp.asarray(points, float)
    if starts.ndim != 2:
        raise ValueError(f"points must have shape (p, d), not {starts.shape}.")
    geometry = dataclasses.replace(Geometry.flat(starts.shape[1]), stiffness=float(sphere))
    density = InGeometry(trace(log_density, starts.shape[1])[0], geometry)
    indices = jnp.broadcast_to(-1 if index is None else jnp.asarray(index) + sphere, len(starts))
    ends, heights, found = track_kernel(density, starts, indices.astype(jnp.int32), n_steps)
    results = jnp.where(found[:, None], ends, jnp.nan), jnp.where(found, heights, jnp.nan)
    return (*results, found) if return_status else results
