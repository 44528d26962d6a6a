"""Refinement of a mixture on minibatches, by any optax optimiser."""

import dataclasses
import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from jmcm.density.local import LocalMixture
from jmcm.density.shared.mixture import Mixture
from jmcm.device.precision import usual_promotion

_Mixture = TypeVar("_Mixture", Mixture, LocalMixture)
_ADAM = optax.adam(optax.cosine_decay_schedule(0.03, 200, alpha=0.03))


@functools.partial(jax.jit, static_argnames=("optimizer", "n_steps", "batch_size"))
@usual_promotion()
def refine_mixture(
    mixture: _Mixture,
    X: ArrayLike,
    optimizer: optax.GradientTransformation | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    n_steps: int = 200,
    batch_size: int = 256,
    key: jax.Array | None = None,
) -> _Mixture:
    """Raise the likelihood of ``X`` by moving a mixture's centres and weights; covariances stay.

    The optimiser sees the centres in their own deviations, so one learning rate serves data in
    any units. The default is Adam with a decaying rate. ``key`` draws the minibatches.

    Examples
    --------
    >>> import jax.numpy as jnp, optax, jmcm
    >>> start = jmcm.Mixture(jnp.zeros((1, 1)), jnp.zeros(1), jnp.ones(1))
    >>> refined = jmcm.refine_mixture(start, jnp.full((50, 1), 2.0), optax.sgd(0.1))
    >>> round(float(refined.centres[0, 0]), 2)
    2.0
    """
    rows = jnp.asarray(X, float)
    if rows.shape[1:] != mixture.scales.shape:
        raise ValueError(
            f"X has shape {rows.shape}, but the mixture has {len(mixture.scales)} features."
        )
    solver = optax.with_extra_args_support(_ADAM if optimizer is None else optimizer)
    weights = jnp.ones(len(rows)) if sample_weight is None else jnp.asarray(sample_weight, float)
    key = jax.random.key(0) if key is None else key
    batches = jax.random.choice(key, len(rows), (n_steps, batch_size), p=weights / weights.sum())

    # The parameters are moves from the start, which stay finite for padding components.
    def moved(moves: tuple[jax.Array, jax.Array]) -> _Mixture:
        log_weights = jax.nn.log_softmax(mixture.log_weights + moves[1])
        return dataclasses.replace(mixture.shifted(moves[0]), log_weights=log_weights)

    def step(carry: tuple, batch: jax.Array) -> tuple[tuple, None]:
        def loss(moves: tuple[jax.Array, jax.Array]) -> jax.Array:
            return -jax.vmap(moved(moves))(rows[batch]).mean()

        moves, state = carry
        value, grad = jax.value_and_grad(loss)(moves)
        updates, state = solver.update(grad, state, moves, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(moves, updates), state), None

    moves = (jnp.zeros_like(mixture.centres, float), jnp.zeros_like(mixture.log_weights, float))
    return moved(jax.lax.scan(step, (moves, solver.init(moves)), batches)[0][0])
