"""Find the modes and the merge tree of a multimodal posterior.

A transmitter is located from its distances to three receivers. Two readings are precise, and
leave two mirror positions; the third is rough, and the transmitter may have had either of two
powers. The posterior mean lies between the modes and explains nothing. Each mode does.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jmcm

RECEIVERS = np.array([[-1.0, 0], [1, 0], [0, 0.3]])
ERRORS = np.array([0.08, 0.08, 0.5])
GAINS = np.array([1.0, 1.5])  # by which each power stretches the readings
READINGS = np.linalg.norm(RECEIVERS - [0.4, 1.6], axis=1)


def misfits(position: jax.Array) -> jax.Array:
    """Return the sum of squared standard errors at each power."""
    distances = jnp.linalg.norm(RECEIVERS - position[None, :], axis=1)
    return jnp.sum(((jnp.outer(GAINS, distances) - READINGS[None]) / ERRORS[None]) ** 2, axis=1)


def log_posterior(position: jax.Array) -> jax.Array:
    return jax.nn.logsumexp(-misfits(position) / 2) - jnp.sum(position**2) / 18


@jax.jit
def metropolis(key: jax.Array) -> jax.Array:
    """Run one annealed chain, and return its last state."""

    def step(state: jax.Array, inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        key, heat = inputs
        move, accept = jax.random.split(key)
        proposal = state + 0.15 * jnp.sqrt(heat) * jax.random.normal(move, (2,))
        gain = (log_posterior(proposal) - log_posterior(state)) / heat
        return jnp.where(jnp.log(jax.random.uniform(accept)) < gain, proposal, state), None

    heats = jnp.maximum(jnp.geomspace(50, 0.3, 1000), 1)
    return jax.lax.scan(step, jnp.zeros(2), (jax.random.split(key, len(heats)), heats))[0]


def main() -> None:
    draws = jax.vmap(metropolis)(jax.random.split(jax.random.key(0), 1000))
    result = jmcm.cluster_density(log_posterior, draws)

    print("cluster      x      y  draws  splits from  at a loss of")
    for cluster, size in enumerate(np.bincount(result.cut(int(result.tree.n_occupied)))):
        x, y = result.modes[cluster]
        parent, loss = result.tree.parent[cluster - 1], result.tree.loss[cluster - 1]
        split = f"{parent:11d}  {loss:12.0f}" if cluster else ""
        print(f"{cluster:7d}  {x:5.2f}  {y:5.2f}  {size:5d}  {split}")
    print(f"Modes: {len(result.modes)}")
    best = result.modes[result.graph.mode_log_density.argmax()]
    for name, estimate in (("posterior mean", draws.mean(axis=0)), ("highest mode", best)):
        print(f"Misfit of the {name}: {misfits(estimate).min():.2f}")


if __name__ == "__main__":
    main()
