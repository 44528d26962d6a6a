"""Whether each part of jmcm gives the right answer on the card."""

import importlib.util
import os
import platform
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.neighbors import KNeighborsClassifier

from benchmarks import data
from benchmarks.gpu.cases import Case, Facts, Run
from jmcm import MCM, Model, cluster_density, fit_model, load

_RIGHT = 0.98  # the ARI on groups that hardly overlap
_ALIKE = (
    0.999  # the share of rows that two devices must answer alike; a border may round either way
)
_ROWS_COMPARED = 2000


def machine(_: Run) -> Facts:
    device = jax.devices()[0]
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "devices": jax.device_count(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "jax": jax.__version__,
    }


def _scored(truth: np.ndarray, labels: np.ndarray) -> Facts:
    ari = data.ari(truth, np.asarray(labels))
    return {"passed": ari > _RIGHT, "ari": ari, "k": len(np.unique(labels))}


def _fitted(X: Any, run: Run, **parameters: object) -> MCM:
    with run.on_card():
        return MCM(progress=False).set_params(**parameters).fit(X)


def density(run: Run) -> Facts:
    def four_wells(x: jax.Array) -> jax.Array:
        return -jnp.sum((x**2 - 1) ** 2)

    draws = np.random.default_rng(0).uniform(-2, 2, (run.size(50_000, 500), 2))
    with run.on_card():
        found = cluster_density(four_wells, draws)
    facts = _scored(1 + (draws > 0) @ [1, 2], found.cut(4))
    counts = {"modes": len(found.modes), "saddles": len(found.saddles)}
    return facts | counts | {"passed": facts["passed"] and set(counts.values()) == {4}}


def paper(run: Run) -> Facts:
    X, y = data.blobs(run.size(20_000, 300), 4, 2)
    rules = {"bandwidth": "aicc", "merge_order": "loss"}
    return _scored(y, _fitted(X, run, n_clusters=4, **rules).labels_)


def default(run: Run) -> Facts:
    """Fit rows that are on the card already, in each library's array.

    One is so far out that an error of rounding in its log-density would overflow an exponential.
    """
    X, y = data.blobs(run.size(200_000, 9000), 4, 8, side=10)
    far = X[:100] * np.geomspace(1e3, 1e7, 100, dtype=np.float32)[:, None]
    X[0], y[0] = far[-1], 0
    arrays = {"jax": jnp.asarray(X)}
    for library, place in (("torch", {"device": "cuda"}), ("cupy", {})):
        if not run.small and importlib.util.find_spec(library):
            module = importlib.import_module(library)
            arrays[library] = module.asarray(X, **place)
            arrays[f"{library} float64"] = module.asarray(X.astype(float), **place)
    scores = {}
    for name, rows in arrays.items():
        est = _fitted(rows, run)
        scores[name] = data.ari(y, est.labels_)
    with run.on_card():
        answers = est.score_samples(far), est.predict_log_proba(far)
    finite = all(np.isfinite(each).all() for each in answers)
    return {"passed": finite and min(scores.values()) > _RIGHT, "ari": scores, "finite": finite}


def traced(run: Run) -> Facts:
    X, y = data.blobs(run.size(100_000, 200), 4, 2)
    with run.on_card():
        model = jax.jit(fit_model, static_argnums=2)(jax.random.key(0), X, 4)
        facts = _scored(y, jax.jit(Model.predict)(model, X))
    return facts | {"passed": facts["passed"] and bool(model.converged)}


def embeddings(run: Run) -> Facts:
    X, y = data.faces(run.size(1000, 20), 20, 20)
    est = _fitted(X, run)
    facts = _scored(y, est.labels_)
    return facts | {"passed": facts["passed"] and est.metric_ == "cosine", "metric": est.metric_}


def the_map(run: Run) -> Facts:
    """Held-out rows must lie among their own group, and in one place by either call."""
    X, y = data.blobs(run.size(20_000, 400), 4, 8, side=10)
    est, half = _fitted(X[: len(X) // 2], run), len(X) // 2
    with run.on_card():
        places = est.to_map(X)
        gap = float(np.abs(places - np.asarray(est.map_(X))).max() / np.ptp(places))
    vote = KNeighborsClassifier(10).fit(places[:half], y[:half])
    accuracy = float(vote.score(places[half:], y[half:]))
    return {"passed": accuracy > _RIGHT and gap < 0.01, "accuracy": accuracy, "gap": gap}


def _answers(est: MCM, X: np.ndarray) -> dict[str, np.ndarray]:
    model = est.model_
    cluster = jnp.argmin(model.predict_log_proba(X), axis=1, keepdims=True)

    def log_chances(rows: jax.Array) -> jax.Array:
        return jnp.take_along_axis(model.predict_log_proba(rows), cluster, axis=1).sum()

    return {
        "predict": est.predict(X)[:, None],
        "model_.predict": np.asarray(model.predict(X))[:, None],
        "gradient": np.asarray(jax.grad(lambda rows: model.log_density(rows).sum())(X)),
        "gradient of the probabilities": np.asarray(jax.grad(log_chances)(X)),
    }


def _on_both_devices(est: MCM, X: np.ndarray, y: np.ndarray, run: Run, name: str) -> Facts:
    """Save a model, and give the share of rows that the card and the CPU answer alike."""
    est.save(run.folder / f"{name}.jmcm")
    saved, rows = load(run.folder / f"{name}.jmcm"), X[:_ROWS_COMPARED]
    with run.on_card():
        on_card = _answers(saved, rows)
    jax.clear_caches()  # A CPU that stands in for the card would reuse the card's code.
    with jax.default_device(jax.devices("cpu")[0]):
        on_cpu = _answers(saved, rows)

    def share_alike(first: np.ndarray, second: np.ndarray) -> float:
        slack = 0.01 * (1 + np.abs(second).max(axis=1)) * (second.dtype.kind == "f")
        return float(np.mean(np.abs(first - second).max(axis=1) <= slack))

    alike = {call: share_alike(on_card[call], on_cpu[call]) for call in on_card}
    facts = _scored(y, est.labels_) | {"components": len(est._state.mixture.centres)}
    return facts | {"passed": facts["passed"] and min(alike.values()) >= _ALIKE, "alike": alike}


def periods(run: Run) -> Facts:
    rng = np.random.default_rng(0)
    y = rng.integers(4, size=run.size(100_000, 400))
    X = rng.normal(np.array([[0, 0], [0, 180], [180, 0], [180, 180]])[y], 10).astype("f") % 360
    return _on_both_devices(_fitted(X, run, period=360), X, y + 1, run, "periods")


def thousands(run: Run) -> Facts:
    """Past 256 components, a row meets only those near it."""
    X, y = data.blobs(5600, 280, 2, side=2000) if run.small else data.blobs(300_000, 3000, 4, 200)
    facts = _on_both_devices(_fitted(X, run), X, y, run, "thousands")
    return facts | {"passed": facts["passed"] and facts["components"] > 256}


MACHINE = Case("machine", machine, 60)
CASES = [
    Case(work.__name__.removeprefix("the_"), work)
    for work in (density, paper, the_map, embeddings, traced, default, periods, thousands)
]
