"""Learn, without labels, a projection in which the groups stand apart.

Three groups lie in a plane, and six directions of noise hide it. The columns are whitened, so
principal components cannot find the plane. Gradient ascent on the significance of the top two
splits can: NumPy finds the tree now and then, and JAX differentiates its losses in between.
"""


import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.metrics import adjusted_rand_score

import jmcm

N_CLUSTERS = 3
BANDWIDTH = 0.3


def make_data(n_rows: int = 450, n_noise: int = 6) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    truth = np.arange(n_rows) % N_CLUSTERS
    X = rng.normal(size=(n_rows, 2 + n_noise))
    X[:, :2] += np.array([[0, 0], [6, 0], [3, 5.2]])[truth]
    mixed = X @ rng.normal(size=(X.shape[1], X.shape[1]))
    left, _, right = np.linalg.svd(mixed - mixed.mean(axis=0), full_matrices=False)
    return left @ right * np.sqrt(n_rows), truth


def project(weights: jax.Array, X: np.ndarray) -> jax.Array:
    # Orthonormal, or the losses could be raised by stretching alone.
    return X @ jnp.linalg.qr(weights)[0]


def main() -> None:
    X, truth = make_data()
    optimizer = optax.adam(0.05)

    @jax.jit
    def step(
        weights: jax.Array, state: optax.OptState, tree: jmcm.DensityClustering
    ) -> tuple[jax.Array, optax.OptState]:
        def objective(weights: jax.Array) -> jax.Array:
            Z = project(weights, X)
            losses = jmcm.merge_losses(jmcm.kde_density(Z, BANDWIDTH), Z, tree)
            return -jnp.log(1 + losses[: N_CLUSTERS - 1]).sum()

        updates, state = optimizer.update(jax.grad(objective)(weights), state)
        return optax.apply_updates(weights, updates), state

    def score(rows: np.ndarray | jax.Array) -> float:
        return adjusted_rand_score(truth, jmcm.MCM(N_CLUSTERS).fit_predict(rows))

    weights = jax.random.normal(jax.random.key(0), (X.shape[1], 2)) / 3
    state, before = optimizer.init(weights), score(project(weights, X))
    for _ in range(60):
        Z = project(weights, X)
        tree = jmcm.cluster_density(jmcm.kde_density(Z, BANDWIDTH), Z, min_cluster_size=20)
        weights, state = step(weights, state, tree)
    print(f"ARI before: {before:.3f}")
    print(f"ARI after: {score(project(weights, X)):.3f}")


if __name__ == "__main__":
    main()
