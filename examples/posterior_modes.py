"""Find the modes and the merge tree of a multimodal posterior.

A sine wave is sampled at nearly even times, so aliased frequencies explain it almost as well as
the true one. The posterior mean lies between them and explains nothing; the modes do.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jmcm

NOISE = 0.5
rng = np.random.default_rng(0)
times = np.arange(-4, 5) + rng.normal(0, 0.012, 9)
signal = 1.5 * np.sin(2 * np.pi * 1.25 * times)
observed = signal + rng.normal(0, NOISE, len(times))


def wave(parameters: jax.Array) -> jax.Array:
    frequency, amplitude = parameters
    return amplitude * jnp.sin(2 * np.pi * frequency * times)


def log_posterior(parameters: jax.Array) -> jax.Array:
    prior = -0.5 * jnp.sum(((parameters - jnp.array([1.1, 0])) / jnp.array([0.45, 2])) ** 2)
    return prior - 0.5 * jnp.sum((observed - wave(parameters)) ** 2) / NOISE**2


@jax.jit
def metropolis(key: jax.Array, start: jax.Array) -> jax.Array:
    """Run one annealed chain, and return its last state."""

    def step(state: jax.Array, inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        key, heat = inputs
        move, accept = jax.random.split(key)
        proposal = state + heat * jnp.array([0.02, 0.3]) * jax.random.normal(move, (2,))
        gain = (log_posterior(proposal) - log_posterior(state)) / heat
        return jnp.where(jnp.log(jax.random.uniform(accept)) < gain, proposal, state), None

    heats = jnp.maximum(jnp.geomspace(8, 0.4, 1500), 1)
    return jax.lax.scan(step, start, (jax.random.split(key, len(heats)), heats))[0]


def main() -> None:
    starts = rng.normal([1.1, 0], [0.45, 2], (1000, 2))
    draws = jax.vmap(metropolis)(jax.random.split(jax.random.key(0), len(starts)), starts)
    result = jmcm.cluster_density(log_posterior, draws, scales=[0.02, 0.3])

    k = min(int(result.tree.n_occupied), 4)
    print("cluster  frequency  amplitude  draws  leaves  at a loss of")
    for cluster, size in enumerate(np.bincount(result.cut(k))):
        frequency, amplitude = result.modes[cluster]
        parent, loss = result.tree.parent[cluster - 1], result.tree.loss[cluster - 1]
        split = f"{parent:6d}  {loss:12.0f}" if cluster else ""
        print(f"{cluster:7d}  {frequency:9.3f}  {amplitude:9.2f}  {size:5d}  {split}")
    best = result.modes[result.graph.mode_log_density.argmax()]
    for name, estimate in (("posterior mean", draws.mean(axis=0)), ("highest mode", best)):
        print(f"Error of the {name}: {np.sqrt(np.mean((wave(estimate) - signal) ** 2)):.3f}")


if __name__ == "__main__":
    main()
