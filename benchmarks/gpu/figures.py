"""Timing large fits on the card, on the machine's cores, and beside the peers."""

import functools
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from benchmarks import data
from benchmarks.gpu import peers
from benchmarks.gpu.cases import Case, Facts, Run
from benchmarks.metering import metered
from benchmarks.report import peak_bytes
from jmcm import MCM

_RIGHT = 0.95  # the ARI on generated rows
_SCORED_ROWS = 1_000_000


def _vectors() -> data.Labelled:
    X, y = data.embeddings(1_000_000, 384, n_topics=10)
    return X.astype(np.float16), y


ROWS: dict[str, Callable[[], data.Labelled]] = {
    "small": functools.partial(data.blobs, 400, 4, 8, side=10),  # in place of the others, on a CPU
    "1Mx8": functools.partial(data.gaussians, 1_000_000, dtype=np.float32),
    "1000groups": functools.partial(data.blobs, 500_000, 1000, 4),
    "10Mx8": functools.partial(data.gaussians, 10_000_000, dtype=np.float32),
    "1Mx384": _vectors,
}


def _write(name: str, run: Run) -> Facts:
    X, y = ROWS[name]()
    np.savez(run.folder / f"{name}.npz", X=X, y=y - 1)
    return {}


def _read(path: Path) -> data.Labelled:
    with np.load(path) as arrays:
        return arrays["X"], arrays["y"].astype(int) + 1


def _fits(X: np.ndarray, y: np.ndarray, n_warm: int) -> Facts:
    """Fit without k, cold and then warm."""
    runs, est = [], MCM(progress=False)
    for _ in range(1 + n_warm):
        with metered() as costs:
            est.fit(X)
        runs.append(costs)
    cold, warm = runs[0], min(runs[1:], key=lambda costs: costs.seconds)
    truth, k = y[:_SCORED_ROWS], min(data.n_classes(y), est.tree_.n_occupied)
    return {
        "rows": f"{len(X)} x {X.shape[1]} {X.dtype}",
        "k": est.n_clusters_,
        "ari": data.ari(truth, est.labels_[:_SCORED_ROWS]),
        "ari_at_k": data.ari(truth, est.cut(k)[:_SCORED_ROWS]),
        "cold_seconds": cold.seconds,
        "warm_seconds": warm.seconds,
        "host_seconds": warm.host_seconds,
        "stage_seconds": est.timings_,
        "input_bytes": X.nbytes,
        "uploaded_bytes": warm.uploaded,
        "fetched_bytes": warm.fetched,
        "device_peak_bytes": (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"),
        "host_peak_bytes": peak_bytes(),
        "compile_seconds": cold.programs,
        "compiled_when_warm": [program for costs in runs[1:] for program in costs.programs],
    }


def _on_card(name: str, run: Run) -> Facts:
    with run.on_card():
        facts = _fits(*_read(run.folder / f"{name}.npz"), run.size(3, 1))
    return facts | {"passed": facts["ari"] > _RIGHT}


def _real(path: Path, run: Run) -> Facts:
    """Real rows have no bound that would suit them all."""
    with run.on_card():
        return _fits(*_read(path), run.size(3, 1))


def _on_cores(name: str, run: Run) -> Facts:
    jax.config.update("jax_platforms", "cpu")
    facts = _fits(*_read(run.folder / f"{name}.npz"), 1)
    return {key: facts[key] for key in ("rows", "k", "ari", "cold_seconds", "warm_seconds")}


def _of_peers(name: str, run: Run) -> Facts:
    return peers.timings(*_read(run.folder / f"{name}.npz"), "cpu" if run.small else "cuda")


def cases(small: bool, real: Path | None) -> list[Case]:
    """The card's come first, so that a run which is cut short loses only what stands beside."""
    names = [name for name in ROWS if (name == "small") == small]
    found = [Case(name, functools.partial(_on_card, name)) for name in names]
    if real is not None:
        found.append(Case("real", functools.partial(_real, real)))
    for suffix, work in (("peers", _of_peers), ("cores", _on_cores)):
        found += [Case(f"{name}-{suffix}", functools.partial(work, name), 120) for name in names]
    return found


def writers(cases: list[Case]) -> list[Case]:
    """Return the cases that write the rows which these read."""
    wanted = {case.name.split("-")[0] for case in cases}
    return [
        Case(f"{name}-rows", functools.partial(_write, name)) for name in ROWS if name in wanted
    ]
