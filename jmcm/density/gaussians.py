"""The log-density of a Gaussian mixture. Every mixture in jmcm is evaluated through this one."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from jmcm._types import AnyArray, Point, Scalar, record
from jmcm.device import loops
from jmcm.device.extremes import materialised
from jmcm.device.lanes import for_batches
from jmcm.device.precision import FAR, matmul
from jmcm.periodic import wrapped

_FEW_AXES, _SOME_AXES = 3, 8
_FEW_COMPONENTS = 32
_MOST_UNROLLED_AXES = 32
_FARTHEST = 1e9  # squared, and times the greatest precision, it is still finite in float32

_Logs = Float[Array, " l"]


def monomials(x: Float[Array, "d ..."], *more: Array) -> Float[Array, "features ..."]:
    """Return the upper triangle of ``xxᵀ`` by rows, then ``x``, then 1, and then any ``more``."""
    first, second = np.triu_indices(len(x))
    return jnp.concatenate([x[first] * x[second], x, jnp.ones_like(x[:1]), *more])


def eliminate(i: Array, rows: Float[Array, "d d+1 ..."]) -> Float[Array, "d d+1 ..."]:
    """Clear column ``i`` of all the rows but the ``i``-th."""
    order = jnp.arange(len(rows)).reshape(-1, *[1] * (rows.ndim - 1))
    pivot = (rows[i] / rows[i, i][None])[None]
    return jnp.where(order == i, pivot, rows - rows[:, i][:, None] * pivot)


@custom_vmap
def solve_positive(system: Float[Array, "d d+1 ..."]) -> Float[Array, "d ..."]:
    """Solve ``[A | b]`` by Gauss-Jordan elimination, which beats a library on few axes."""
    return loops.fori_loop(0, len(system), eliminate, system)[:, -1]


@solve_positive.def_vmap
def _solve_many(_size: int, _batched: Any, systems: Array) -> tuple[Array, bool]:
    # The systems are small and many, so the work is vectorised across them.
    return jnp.moveaxis(solve_positive(jnp.moveaxis(systems, 0, -1)), -1, 0), True


def _solve_by_cholesky(system: tuple[Array, Point]) -> Point:
    root = jax.lax.linalg.cholesky(system[0], symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((root, True), system[1])


@record
class Gaussians:
    """``log f(x) = log Σ_j exp(log_peak_j − ½ (x − μ_j)ᵀ P_j (x − μ_j))``.

    Components are the last axis, along which the work is vectorised.
    """

    centres: Float[AnyArray, "d l"]
    log_peaks: Float[AnyArray, " l"]  # minus infinity for padding
    precisions: Float[AnyArray, "d d l"] | None = None  # None makes each the identity
    periods: Float[AnyArray, " d"] | None = None  # a component is felt through its nearest image
    expansion: Float[AnyArray, "features l"] | None = None  # see ``expanded``

    @classmethod
    def of(
        cls,
        centres: Float[AnyArray, "l d"],
        log_weights: Float[AnyArray, " l"],
        whiteners: Float[AnyArray, "l d d"] | None = None,
        periods: Float[AnyArray, " d"] | None = None,
    ) -> "Gaussians":
        """Lay out a mixture whose whiteners are triangular. NumPy arrays stay on the host."""
        log_peaks = log_weights - 0.5 * centres.shape[1] * math.log(2 * math.pi)
        if whiteners is None:
            return cls(centres.T, log_peaks, None, periods)
        xp = np if isinstance(whiteners, np.ndarray) else jnp
        log_roots = xp.log(xp.abs(xp.diagonal(whiteners, axis1=1, axis2=2))).sum(axis=1)
        return cls(centres.T, log_peaks + log_roots, _precisions(whiteners), periods)

    def __call__(self, x: Point) -> Scalar:
        return self.weigh(x)[0]

    def weigh(self, x: Point) -> tuple[Scalar, Float[Array, " l"]]:
        """Return the log-density, and each component's density over the greatest."""
        joint = self.log_joint(x)
        top = jax.lax.stop_gradient(joint).max()
        odds = jnp.exp(joint - top)
        return top + jnp.log(odds.sum()), odds

    def log_joint(self, x: Point) -> _Logs:
        """Return the log of each component's weighted density; stored, since its top is taken."""
        logs = self.log_peaks - 0.5 * self.squares(x)
        if self.expansion is not None:
            return materialised(logs)
        # The select changes no value. It makes XLA compile the squares into one loop on a CPU,
        # where it would otherwise hand them to a library that takes a pass for each operation.
        return materialised(jnp.where(self.log_peaks == -jnp.inf, -jnp.inf, logs))

    def log_joints(
        self, points: Float[Array, "d t"], terms: Array | None = None
    ) -> Float[Array, "l t"]:
        """Return ``log_joint`` with the points last. Any ``terms`` start with their monomials."""
        if self.expansion is None:
            return jax.vmap(self.log_joint, 1, 1)(points)
        terms = monomials(points) if terms is None else terms
        table = jnp.pad(self.expansion.T, ((0, 0), (0, len(terms) - len(self.expansion))))
        # A stored transpose lets a loop over components read adjacent memory.
        return materialised(-0.5 * matmul(materialised(table), terms) + self.log_peaks[:, None])

    def squares(self, x: Point) -> _Logs:
        """Return the squared distance from each centre, in that component's deviations."""
        limit = FAR if self.precisions is None else _FARTHEST
        x = _clipped(1 * x, limit)  # a custom_jvp refuses a mapped NumPy constant of float64
        return _squares(self, x) if self.expansion is None else matmul(monomials(x), self.expansion)

    def shares(self, x: Point) -> _Logs:
        return jax.nn.softmax(self.log_joint(x))

    def gaps(self, x: Point) -> Float[Array, "d l"]:
        gaps = jnp.asarray(self.centres) - x[:, None]
        return wrapped(gaps, None if self.periods is None else self.periods[:, None])

    def survey(self, x: Point) -> tuple[Scalar, Point, Point, Float[Array, " l"]]:
        """Return the log-density, its gradient, Modal EM's step and the odds from ``weigh``.

        That step is ``(Σ p_j P_j)⁻¹ ∇log f`` (Li, Ray and Lindsay 2007).
        """
        (value, odds), gradient = jax.value_and_grad(self.weigh, has_aux=True)(x)
        if self.precisions is None:
            return value, gradient, gradient, odds
        pooled = matmul(self.precisions.reshape(len(x) ** 2, -1), odds) / odds.sum()
        pooled = pooled.reshape(len(x), len(x))
        if len(x) > _SOME_AXES:
            return value, gradient, for_batches(_solve_by_cholesky)((pooled, gradient)), odds
        return value, gradient, solve_positive(jnp.column_stack([pooled, gradient])), odds

    def expanded(self) -> "Gaussians":
        """Return the same density, with its squares multiplied out into ``monomials(x)``.

        One product then scores many rows, but it loses ``eps·‖μ‖²/σ²`` nats to cancellation.
        """
        if self.precisions is None or self.periods is not None:
            return self
        first, second = np.triu_indices(len(self.centres))
        quadratic = self.precisions[first, second] * np.where(first == second, 1, 2)[:, None]
        linear = self._weighted_centres()
        constant = (linear * self.centres).sum(axis=0, keepdims=True)
        xp = linear.__array_namespace__()
        return dataclasses.replace(self, expansion=xp.concat([quadratic, -2 * linear, constant]))

    # The interface of ``Neighbourhoods``, for a mixture so small that it is one neighbourhood.

    def home_of(self, _x: Point) -> Int[Array, ""]:
        return jnp.int32(0)

    def follow(self, home: Array, _x: Point) -> Int[Array, ""]:
        return home

    def around(self, _home: Array) -> "Gaussians":
        return self

    def of_members(self, values: Any, _home: Array) -> Array:
        return jnp.asarray(values)

    def _weighted_centres(self) -> Any:
        assert self.precisions is not None
        if self.centres.shape[1] <= _FEW_COMPONENTS:
            return _unrolled_product(self.precisions, self.centres)
        return (self.precisions * self.centres[:, None, :]).sum(axis=0)


def _precisions(whiteners: Float[AnyArray, "l d d"]) -> Any:
    """Return each ``WᵀW``, with the components last."""
    if isinstance(whiteners, np.ndarray):
        return (whiteners.swapaxes(1, 2) @ whiteners).transpose(1, 2, 0)
    if whiteners.shape[1] > _SOME_AXES:
        return matmul(whiteners.swapaxes(1, 2), whiteners).transpose(1, 2, 0)
    # A CPU would call a library for each small product.
    return sum(row[:, None] * row[None, :] for row in whiteners.transpose(1, 2, 0))


def _unrolled_product(matrices: AnyArray, vectors: AnyArray) -> Any:
    """Multiply each component's matrix by its vector, in a form that fuses into one loop."""
    return sum(matrices[i] * vectors[i][None, :] for i in range(len(vectors)))


def _pulls(density: Gaussians, x: Point) -> Float[Array, "d l"]:
    """Return ``P_j (μ_j − x)``, the gradient of each component's log-density."""
    gaps, (d, count) = density.gaps(x), density.centres.shape
    if density.precisions is None:
        return gaps
    precisions = jnp.asarray(density.precisions)
    gathered = count <= _FEW_COMPONENTS  # for each point, so that no product serves them all
    if gathered and d > _SOME_AXES:
        return jnp.einsum("ijl,jl->li", precisions, gaps, precision="highest").T
    if gathered or d <= _FEW_AXES or density.periods is not None:
        return _unrolled_product(precisions, gaps)
    return density._weighted_centres() - matmul(x, precisions.reshape(d, -1)).reshape(d, -1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _clipped(x: Point, limit: float) -> Point:
    """Clip, but leave tangents alone, so that all the points of a batch share a Hessian's basis."""
    return jnp.clip(x, -limit, limit)


@_clipped.defjvp
def _clipped_jvp(limit: float, primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    return _clipped(*primals, limit), tangents[0]


def _plain_squares(density: Gaussians, x: Point) -> _Logs:
    if density.precisions is not None or len(x) > _MOST_UNROLLED_AXES:
        return jnp.sum(density.gaps(x) * _pulls(density, x), axis=0)
    # One axis at a time, the differences fuse into a loop that is as fast as a product.
    centres, periods = materialised(jnp.asarray(density.centres)), density.periods
    gaps = (
        wrapped(centres[i] - x[i], None if periods is None else periods[i]) for i in range(len(x))
    )
    return functools.reduce(jnp.add, map(jnp.square, gaps))


_squares = jax.custom_jvp(_plain_squares)


def _squares_jvp(primals: tuple, tangents: tuple) -> tuple[_Logs, _Logs]:
    # Stating the symmetry of P makes a Hessian cost l·d², where plain autodiff takes l·d³. The
    # rule is ordinary JAX, so higher derivatives come from differentiating it.
    (density, x), (changes, dx) = primals, tangents
    squares = _squares(density, x)
    tangent = jnp.zeros_like(squares)
    if isinstance(dx, SymbolicZero):
        pass
    elif density.precisions is None and density.periods is None:  # needs no d × l for each row
        tangent -= 2 * (matmul(dx, density.centres) - jnp.sum(dx * x))
    else:
        tangent -= 2 * matmul(dx, _pulls(density, x))
    for name in ("centres", "precisions"):
        if not isinstance(change := getattr(changes, name), SymbolicZero | None):
            tangent += jax.jvp(
                lambda leaf, name=name: _plain_squares(
                    dataclasses.replace(density, **{name: leaf}), x
                ),
                (getattr(density, name),),
                (change,),
            )[1]
    return squares, tangent


_squares.defjvp(_squares_jvp, symbolic_zeros=True)
