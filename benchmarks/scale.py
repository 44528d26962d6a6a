"""Large samples: speed beside the peers, accuracy, memory, and the rate of the ascent kernel."""

import functools
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jmcm
from benchmarks import data, peers
from benchmarks.report import peak_bytes, run_parts, show, timed
from jmcm.density.shared.mixture import ScaledMixture


def _compare(name: str, X: np.ndarray, y: np.ndarray, *rivals: str) -> list[dict[str, object]]:
    k = data.n_classes(y)
    models = [jmcm.MCM(k, random_state=seed, progress=False) for seed in (0, 1, 2)]
    ours = float(np.median([timed(functools.partial(m.fit, X), repeats=2)[1] for m in models]))
    score = np.mean([data.ari(y, model.labels_) for model in models])
    rows = [{"data": name, "method": "jmcm", "ARI": score, "seconds": ours}]
    for rival, run in peers.installed(*rivals).items():
        run(X[:: len(X) // 2000], k)  # some compile on first use
        labels, seconds = timed(functools.partial(run, X, k))
        facts = {"data": name, "method": rival, "ARI": data.ari(y, labels), "seconds": seconds}
        rows.append(facts | {"/ jmcm": seconds / ours})
    return rows


def real() -> None:
    rows = []
    for name, rivals in (
        ("cyto_multicenter_all", ("Genie", "FlowSOM")),
        ("cyto_multicenter", ("Genie", "FlowSOM")),
        ("embed_agnews", ("EVoC",)),
    ):
        rows += _compare(name, *data.real_set(name), *rivals)
    for name in ("sipu_birch1", "sipu_worms_2"):
        X, y = data.labelled_set(name, "large")
        rows += _compare(name, X, y, "ToMATo")
    show("A warm fit of public data, beside the peers", pd.DataFrame(rows))


def generated() -> None:
    X, y = jmcm.datasets.make_circles(1_000_000, random_state=0)
    rows = _compare("circles, 1,000,000 × 2", X, y + 1, "Genie")
    rows += _compare("Gaussians, 100,000 × 8", *data.gaussians(100_000), "Genie")
    rows += _compare("Gaussians, 1,000,000 × 8", *data.gaussians(1_000_000), "Genie")
    show("A warm fit of generated data, beside Genie", pd.DataFrame(rows), digits=4)

    groups = np.repeat([0, 1, 2], [499_900, 499_900, 200])
    X = np.random.default_rng(0).normal(np.array([[0, 0], [8, 0], [4, 12]])[groups])
    print("\n200 rows apart from 999,800 give clusters of", np.bincount(jmcm.MCM().fit_predict(X)))


def _write_rows(path: Path, n_rows: int, n_features: int) -> None:
    if n_features == 8:
        np.save(path, data.gaussians(n_rows, dtype=np.float32)[0])
        return
    np.save(path, data.embeddings(n_rows, n_features, n_topics=10)[0].astype(np.float16))


def _fit_mapped(path: Path) -> dict[str, object]:
    X = np.load(path, mmap_mode="r")
    # The first model is dropped, so that the peak is that of one fit.
    _, seconds = timed(lambda: jmcm.MCM(10, progress=False).fit(X).n_clusters_, repeats=2)
    peak = peak_bytes()
    form = f"{len(X):,} × {X.shape[1]} {X.dtype}"
    return {"rows": form, "seconds": seconds, "peak GB beyond input": (peak - X.nbytes) / 1e9}


def memory() -> None:
    # A process for each task, so that each peak is its own.
    context = multiprocessing.get_context("spawn")
    rows = []
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        for shape in ((1_000_000, 8), (10_000_000, 8), (1_000_000, 384)):
            pool.submit(_write_rows, Path(folder, "rows.npy"), *shape).result()
            rows.append(pool.submit(_fit_mapped, Path(folder, "rows.npy")).result())
    show("From a memory map; the peak is of the whole process", pd.DataFrame(rows), 2)


def kernel() -> None:
    n_rows, n_components, n_steps = 4096, 128, 200

    @jax.jit
    def exp_loop(x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, n_steps, lambda _, x: jnp.exp(-x), x)

    @jax.jit
    def ascent(mixture: ScaledMixture, x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, n_steps, lambda _, x: x + jax.vmap(jax.grad(mixture))(x), x)

    def rate(function: jax.stages.Wrapped, *arguments: object) -> float:
        _, seconds = timed(lambda: function(*arguments).block_until_ready(), repeats=8)
        return n_rows * n_components * n_steps / seconds / 1e9

    rng, rows = np.random.default_rng(0), []
    for d in (2, 8):
        mixture = ScaledMixture(
            jnp.asarray(rng.normal(0, 2, (n_components, d))), jnp.zeros(n_components)
        )
        ours = rate(ascent, mixture, jnp.asarray(rng.normal(0, 2, (n_rows, d))))
        ceiling = rate(exp_loop, jnp.ones((n_rows, n_components)))
        rows.append({"d": d, "ascent": ours, "exp loop": ceiling, "share": ours / ceiling})
    show("Billions of row-component pairs a second", pd.DataFrame(rows), digits=2)


if __name__ == "__main__":
    # Memory goes first: a child's peak starts from its parent's size.
    run_parts(__doc__, memory, kernel, real, generated)
