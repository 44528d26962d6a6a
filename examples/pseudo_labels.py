"""Train a Flax encoder on pseudo-labels that jmcm refreshes, so that the clusters improve.

No true label is used. The encoder learns to send a shifted, noisy digit to the centre of the
cluster that the clean one is in. The first clusters are those of the pixels. After that a whole
epoch is one jitted function, which compiles once: it trains, and then clusters the encoder's output
again, starting from the last model. The idea is that of DeepCluster (Caron et al. 2018).
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score, silhouette_score

import jmcm

# A finer cut is purer, but a much finer one teaches the encoder to tear digits apart.
N_DIGITS, N_PSEUDO_LABELS = 10, 12
N_COMPONENTS = 32
EPOCHS, STEPS, BATCH = 12, 600, 48
TEMPERATURE = 0.3
OPTIMIZER = optax.adam(2e-3)


class Encoder(nn.Module):
    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        hidden = images.reshape(len(images), -1)
        for width in (256, 128):
            hidden = nn.gelu(nn.Dense(width)(hidden))
        vectors = nn.Dense(32)(hidden)
        return vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True)


def encode(parameters: dict, images: jax.Array) -> jax.Array:
    return jnp.asarray(Encoder().apply(parameters, images))


def distorted(key: jax.Array, image: jax.Array) -> jax.Array:
    """Move an image by up to a pixel, turn and stretch it a little, and add noise."""
    move, bend, noise = jax.random.split(key, 3)
    grid = jnp.indices(image.shape).reshape(2, -1) - 3.5
    grid = (jnp.eye(2) + 0.12 * jax.random.normal(bend, (2, 2))) @ grid + 3.5
    grid += jax.random.uniform(move, (2, 1), minval=-1, maxval=1)
    moved = jax.scipy.ndimage.map_coordinates(image, list(grid), order=1).reshape(image.shape)
    return moved + 0.1 * jax.random.normal(noise, image.shape)


def train(parameters: dict, key: jax.Array, images: jax.Array, labels: jax.Array) -> dict:
    sums = jax.ops.segment_sum(encode(parameters, images), labels, N_PSEUDO_LABELS)
    centres = sums / (jnp.linalg.norm(sums, axis=1, keepdims=True) + 1e-9)

    def loss(parameters: dict, key: jax.Array) -> jax.Array:
        choose, distort = jax.random.split(key)
        batch = jax.random.randint(choose, (BATCH,), 0, len(images))
        seen = jax.vmap(distorted)(jax.random.split(distort, BATCH), images[batch])
        logits = encode(parameters, seen) @ centres.T / TEMPERATURE
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[batch]).mean()

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
        parameters, state = carry
        updates, state = OPTIMIZER.update(jax.grad(loss)(parameters, key), state)
        return (optax.apply_updates(parameters, updates), state), None

    keys = jax.random.split(key, STEPS)
    return jax.lax.scan(step, (parameters, OPTIMIZER.init(parameters)), keys)[0][0]


@jax.jit
def epoch(
    parameters: dict, model: jmcm.Model, labels: jax.Array, key: jax.Array, images: jax.Array
) -> tuple[dict, jmcm.Model, jax.Array]:
    training, fitting = jax.random.split(key)
    parameters = train(parameters, training, images, labels)
    vectors = encode(parameters, images)
    model = jmcm.fit_model(fitting, vectors, N_PSEUDO_LABELS, n_components=N_COMPONENTS, init=model)
    return parameters, model, model.predict(vectors)


def learn(seed: int) -> dict[str, float]:
    """Train an encoder, and score it against the true digits."""
    digits = load_digits()
    images = jnp.asarray(digits.images / 16)
    start, *keys = jax.random.split(jax.random.key(seed), EPOCHS + 1)
    parameters = dict(Encoder().init(start, images))

    est = jmcm.MCM(N_PSEUDO_LABELS, random_state=seed).fit(digits.data)
    of_pixels = est.cut(N_DIGITS)
    model = jmcm.fit_model(
        start, encode(parameters, images), N_PSEUDO_LABELS, n_components=N_COMPONENTS
    )
    labels = jnp.asarray(est.labels_, jnp.int32)
    for done, key in enumerate(keys, 1):
        parameters, model, new = epoch(parameters, model, labels, key, images)
        print(f"Epoch {done} left {np.mean(new == labels):.0%} of the labels as they were.")
        labels = new
    vectors = encode(parameters, images)
    learnt = est.set_params(metric="cosine").fit(vectors).cut(N_DIGITS)
    return {
        "Silhouette of the pixels": silhouette_score(digits.data, digits.target),
        "Silhouette of the encoder's output": silhouette_score(vectors, digits.target),
        "ARI of the pixels": adjusted_rand_score(digits.target, of_pixels),
        "ARI of the encoder's output": adjusted_rand_score(digits.target, learnt),
    }


def main() -> None:
    for name, score in learn(seed=0).items():
        print(f"{name}: {score:.3f}")


if __name__ == "__main__":
    main()
