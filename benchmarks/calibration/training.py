"""Fitting the rule's networks to lessons, by weighted cross-entropy."""

import itertools
from collections.abc import Sequence
from concurrent.futures import Executor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

from benchmarks.calibration.lessons import lessons_of
from benchmarks.calibration.tasks import Task
from jmcm.hierarchy.rule import Rule

_HIDDEN, _BATCH = (24, 16), 256
# The real sets are few, and a network would learn to recognise each. So their inputs are shaken.
_JITTER = 0.45


def train(lessons: pd.DataFrame, networks: int = 4, steps: int = 40_000, seed: int = 0) -> Rule:
    """One network's scores vary with its start, so the rule averages several."""
    rng, inputs = np.random.default_rng(seed), lessons.drop(columns=["truth", "weight", "real"])
    bounds = np.quantile(inputs, [0.002, 0.998], axis=0).astype(np.float32)
    bounds[1] += 1e-3
    names = tuple(inputs.columns)
    scaled = jnp.asarray(Rule(names, bounds, ()).scaled(inputs.to_numpy()))
    truth, jitter = jnp.asarray(lessons["truth"]), _JITTER * jnp.asarray(lessons["real"])
    start = [
        jnp.asarray(rng.normal(0, before**-0.5, (networks, before + 1, after)))
        for before, after in itertools.pairwise((len(names), *_HIDDEN, 1))
    ]
    optimizer = optax.adamw(optax.cosine_decay_schedule(1e-2, steps), weight_decay=0.03)
    shakes = jnp.asarray(rng.normal(size=(1009, _BATCH, len(names))))

    def loss(layers: list[jax.Array], batch: jax.Array) -> jax.Array:
        values = scaled[batch] + jitter[batch][..., None] * shakes[batch[:, 0] % len(shakes)]
        for depth, layer in enumerate(layers):
            values = (jnp.tanh(values) if depth else values) @ layer[:, :-1] + layer[:, -1:]
        return optax.sigmoid_binary_cross_entropy(values[..., 0], truth[batch]).mean()

    def step(carry: tuple, batch: jax.Array) -> tuple[tuple, None]:
        layers, state = carry
        updates, state = optimizer.update(jax.grad(loss)(layers, batch), state, layers)
        return (optax.apply_updates(layers, updates), state), None

    weights = lessons["weight"].to_numpy(float)
    draws = rng.multinomial(steps * networks * _BATCH, weights / weights.sum())
    batches = rng.permutation(np.arange(len(draws), dtype=np.int32).repeat(draws))
    carry = start, optimizer.init(start)
    layers = jax.lax.scan(step, carry, jnp.reshape(batches, (steps, networks, -1)))[0][0]
    return Rule(names, bounds, tuple(np.asarray(each, np.float16).astype(float) for each in layers))


def gather(tasks: Sequence[Task], rule: Rule, pool: Executor) -> pd.DataFrame:
    """Return the lessons, whose index begins with the number of their task."""
    parts = pool.map(lessons_of, tasks, itertools.repeat(rule), chunksize=8)
    return pd.concat(parts, keys=range(len(tasks)))


def all_lessons(tasks: Sequence[Task], pool: Executor) -> pd.DataFrame:
    """Return the links that separation alone meets, and those met by a rule fitted to them."""
    first = gather(tasks, Rule((), np.zeros((2, 0)), (np.zeros((1, 1, 1)),)), pool)
    return pd.concat([first, gather(tasks, pool.submit(train, first, 2, 8000).result(), pool)])
