"""Learn, without labels, a projection in which the groups stand apart.

Three groups lie in two columns, and ten columns of noise hide them. All are standardised and
uncorrelated, so principal components cannot find the two. Gradient ascent on the significance
of the top splits can: NumPy finds the tree at each step, and JAX differentiates its losses.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.metrics import adjusted_rand_score

import jmcm

N_CLUSTERS = 3
BANDWIDTH = 0.55
OPTIMIZER = optax.adam(0.15)


def make_data(n_rows: int = 3000, n_noise: int = 10) -> tuple[np.ndarray, np.ndarray]:
    truth = np.arange(n_rows) % N_CLUSTERS
    X = np.random.default_rng(0).normal(size=(n_rows, 2 + n_noise))
    X[:, :2] += np.array([[0, 0], [7, 0], [3.5, 6]])[truth]
    return (X - X.mean(axis=0)) / X.std(axis=0), truth


def project(weights: jax.Array, X: np.ndarray | jax.Array) -> jax.Array:
    # Orthonormal, or the losses could be raised by stretching alone.
    return jnp.matmul(X, jnp.linalg.qr(weights)[0])


@jax.jit
def density_of(Z: jax.Array) -> jmcm.Mixture:
    return jmcm.fit_fixed_mixture(Z, N_CLUSTERS, BANDWIDTH, n_steps=20)


@jax.jit
def step(
    weights: jax.Array, state: optax.OptState, X: jax.Array, tree: jmcm.DensityClustering
) -> tuple[jax.Array, jax.Array, optax.OptState]:
    def significance(weights: jax.Array) -> jax.Array:
        Z = project(weights, X)
        return jmcm.merge_losses(density_of(Z), Z, tree)[: N_CLUSTERS - 1].sum()

    value, gradient = jax.value_and_grad(significance)(weights)
    updates, state = OPTIMIZER.update(-gradient, state)
    return value, optax.apply_updates(weights, updates), state


def learn(X: np.ndarray, weights: jax.Array) -> tuple[float, jax.Array]:
    """Return the significance that is reached from a start, and the weights that reach it."""
    state = OPTIMIZER.init(weights)
    for _ in range(50):
        Z = project(weights, X)
        value, weights, state = step(weights, state, X, jmcm.cluster_density(density_of(Z), Z))
    return float(value), weights


def main() -> None:
    X, truth = make_data()
    # The objective has local optima, so keep the most significant of a few starts.
    starts = [jax.random.normal(jax.random.key(seed), (X.shape[1], 2)) / 3 for seed in (1, 2, 3)]
    _, learnt = max((learn(X, start) for start in starts), key=lambda run: run[0])
    for name, rows in (
        ("on all the columns", X),
        ("before", project(starts[0], X)),
        ("after", project(learnt, X)),
    ):
        print(
            f"ARI {name}: {adjusted_rand_score(truth, jmcm.MCM(N_CLUSTERS).fit_predict(rows)):.3f}"
        )


if __name__ == "__main__":
    main()
