"""Label batches inside a jitted step, after an encoder, without leaving the device."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jmcm


def encode(raw: jax.Array) -> jax.Array:
    """Stands for any JAX network: here, from polar readings to the plane."""
    return raw[:, :1] * jnp.stack([jnp.cos(raw[:, 1]), jnp.sin(raw[:, 1])], axis=1)


@jax.jit
def infer(model: jmcm.Model, raw: jax.Array) -> tuple[jax.Array, jax.Array]:
    features = encode(raw)
    return model.predict(features), model.predict_proba(features).max(axis=1)


def readings(n_rows: int, seed: int) -> jax.Array:
    X = np.random.default_rng(seed).permutation(jmcm.datasets.make_circles(n_rows, seed)[0])
    return jnp.column_stack([np.hypot(*X.T), np.arctan2(X[:, 1], X[:, 0])])


def main() -> None:
    est = jmcm.MCM(n_clusters=3).fit(encode(readings(600, seed=0)))
    model = jax.device_put(est.model_)
    batches = jnp.split(readings(3200, seed=1), 100)

    def on_the_host(raw: jax.Array) -> tuple[np.ndarray, np.ndarray]:
        features = np.asarray(encode(raw))
        return est.predict(features), est.predict_proba(features).max(axis=1)

    def run(name: str, step: Callable) -> np.ndarray:
        step(batches[0])  # compile
        start = time.perf_counter()
        labels = np.concatenate([step(batch)[0] for batch in batches])
        print(f"{name}: {1e3 * (time.perf_counter() - start) / len(batches):.2f} ms a batch")
        return labels

    agree = run("estimator", on_the_host) == run("jitted step", lambda raw: infer(model, raw))
    print(f"Agreement: {agree.mean():.4f}")


if __name__ == "__main__":
    main()
