"""Fitting the rule's networks to lessons, by weighted cross-entropy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

from benchmarks.calibration.lessons import FACTS, are_real, weights_of
from jmcm.hierarchy.rule import Rule

_HIDDEN, _BATCH = (32, 16), 256
# The real sets are few, and a network would learn to recognise each. So their inputs are shaken.
_JITTER = 0.45
_NOT_SHAKEN = "dimensions", "climbed"  # or what holds for cells would be taught of the plane too


def train(lessons: pd.DataFrame, networks: int = 12, steps: int = 32_000, seed: int = 0) -> Rule:
    """One network's scores vary with its start, so the rule averages several."""
    rng, inputs = np.random.default_rng(seed), lessons.drop(columns=FACTS)
    bounds = np.quantile(inputs, [0.002, 0.998], axis=0).astype(np.float32)
    bounds[1] += 1e-3
    names = tuple(inputs.columns)
    scaled = jnp.asarray(Rule(names, bounds, ()).scaled(inputs.to_numpy()))
    truth, jitter = jnp.asarray(lessons["truth"]), _JITTER * jnp.asarray(are_real(lessons))
    start = [
        jnp.asarray(rng.normal(0, before**-0.5, (networks, before + 1, after)))
        for before, after in itertools.pairwise((len(names), *_HIDDEN, 2))
    ]
    optimizer = optax.adamw(optax.cosine_decay_schedule(1e-2, steps), weight_decay=0.03)
    shakes = jnp.asarray(rng.normal(size=(1009, _BATCH, len(names))) * ~np.isin(names, _NOT_SHAKEN))

    weights = weights_of(lessons)
    chances = weights.max(axis=1)  # A link is drawn for its heavier output.
    emphasis = jnp.asarray(weights / (chances[:, None] + 1e-300))

    def loss(layers: list[jax.Array], batch: jax.Array) -> jax.Array:
        values = scaled[batch] + jitter[batch][..., None] * shakes[batch[:, 0] % len(shakes)]
        for depth, layer in enumerate(layers):
            values = (jnp.tanh(values) if depth else values) @ layer[:, :-1] + layer[:, -1:]
        losses = optax.sigmoid_binary_cross_entropy(values, truth[batch][..., None])
        return jnp.mean(losses * emphasis[batch])

    def step(carry: tuple, batch: jax.Array) -> tuple[tuple, None]:
        layers, state = carry
        updates, state = optimizer.update(jax.grad(loss)(layers, batch), state, layers)
        return (optax.apply_updates(layers, updates), state), None

    draws = rng.multinomial(steps * networks * _BATCH, chances / chances.sum())
    batches = rng.permutation(np.arange(len(draws), dtype=np.int32).repeat(draws))
    carry = start, optimizer.init(start)
    layers = jax.lax.scan(step, carry, jnp.reshape(batches, (steps, networks, -1)))[0][0]
    return Rule(names, bounds, tuple(np.asarray(each, np.float16).astype(float) for each in layers))


def losses_of(rule: Rule, lessons: pd.DataFrame) -> np.ndarray:
    """Return each link's cross-entropy, for each output."""
    batches = np.array_split(lessons[list(rule.names)].to_numpy(), len(lessons) // 4096 + 1)
    odds = np.concatenate([rule.log_odds(inputs) for inputs in batches])
    return np.logaddexp(0, odds) - lessons[["truth"]].to_numpy() * odds
