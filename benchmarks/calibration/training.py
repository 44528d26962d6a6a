"""Fitting the rule's networks to lessons, by weighted cross-entropy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jmcm.hierarchy.rule import Rule


def train(
    names: tuple[str, ...],
    inputs: np.ndarray,
    truth: np.ndarray,
    weights: np.ndarray,
    networks: int = 4,
    hidden: tuple[int, ...] = (24, 12),
    steps: int = 8000,
    decay: float = 0.03,
    seed: int = 0,
) -> Rule:
    """One network's scores vary with its start, so the rule averages several."""
    rng = np.random.default_rng(seed)
    bounds = np.quantile(inputs, [0.002, 0.998], axis=0).astype(np.float32) + np.float32(
        [[0], [1e-3]]
    )
    scaled, targets = jnp.asarray(Rule(names, bounds, ()).scaled(inputs)), jnp.asarray(truth)
    start = [
        jnp.asarray(rng.normal(0, before**-0.5, (networks, before + 1, after)))
        for before, after in itertools.pairwise((len(names), *hidden, 1))
    ]
    optimizer = optax.adamw(optax.cosine_decay_schedule(1e-2, steps), weight_decay=decay)

    def loss(layers: list[jax.Array], batch: jax.Array) -> jax.Array:
        values = scaled[batch]
        for depth, layer in enumerate(layers):
            values = (jnp.tanh(values) if depth else values) @ layer[:, :-1] + layer[:, -1:]
        return optax.sigmoid_binary_cross_entropy(values[..., 0], targets[batch]).mean()

    def step(carry: tuple, batch: jax.Array) -> tuple[tuple, None]:
        layers, state = carry
        updates, state = optimizer.update(jax.grad(loss)(layers, batch), state, layers)
        return (optax.apply_updates(layers, updates), state), None

    draws = rng.multinomial(
        steps * networks * 256, weights.astype(float) / weights.astype(float).sum()
    )
    batches = rng.permutation(np.arange(len(truth), dtype=np.int32).repeat(draws)).reshape(
        steps, networks, -1
    )
    layers = jax.lax.scan(step, (start, optimizer.init(start)), batches)[0][0]
    return Rule(
        names, bounds, tuple(np.asarray(layer, np.float16).astype(float) for layer in layers)
    )
