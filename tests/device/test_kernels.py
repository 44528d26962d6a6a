"""What a CPU can prove about running on an accelerator."""

import contextlib
import io
import logging
import re

import jax
import jax.export
import numpy as np
import pytest

import jmcm
from jmcm import source
from jmcm.density import fit, summary
from jmcm.device import engine
from jmcm.pipeline import streaming
from tests.helpers import groups, two_blobs, x64


def use_every_kernel():
    X, _ = groups([[0, 0], [8, 0]], 20_000)
    est = jmcm.MCM(2, summary_size=256).fit(X).partial_fit(X[::200])
    est.predict_proba(X[:9])
    est.score_samples(X[:9])
    jmcm.MCM(2).fit(two_blobs()[0] + np.outer(two_blobs()[1], [1e4, 0]))
    return est


def test_every_kernel_lowers_for_cuda_and_tpu(monkeypatch):
    calls = {}

    def record(module, name):
        kernel = getattr(module, name)

        def recording(*args, **kwargs):
            inner = args[0].__name__ if name == "_run_block" else name
            calls[inner, kwargs.get("wide")] = (kernel, args, kwargs)
            return kernel(*args, **kwargs)

        monkeypatch.setattr(module, name, recording)

    record(engine, "_run_block")
    record(fit, "propose_kernel")
    record(fit, "improve_kernel")
    record(summary, "cell_sums_kernel")
    record(streaming, "refine_mixture")
    with x64(False):
        model, rows = use_every_kernel().model_, np.zeros((8, 2), np.float32)
        for method in (jmcm.Model.predict, jmcm.Model.predict_proba, jmcm.Model.log_density):
            calls[method.__name__, None] = (jax.jit(method), (model, rows), {})
        calls["fixed", None] = (jax.jit(lambda X: jmcm.fit_fixed_mixture(X, 2)), (rows,), {})
        assert len(calls) == 14, sorted(calls, key=str)
        for name, (kernel, args, kwargs) in calls.items():
            for platform in ("cuda", "tpu"):
                text = jax.export.export(kernel, platforms=[platform])(
                    *args, **kwargs
                ).mlir_module()
                code = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
                assert not re.search(r"[<x]f64>|callback", code), (name, platform)
                products = [line for line in code.splitlines() if "dot_general " in line]
                assert all("HIGHEST" in line for line in products), (name, platform)


def test_no_transfer_is_implicit():
    use_every_kernel()  # compiling moves constants
    with jax.transfer_guard("disallow"):
        assert use_every_kernel().n_clusters_ == 2


def test_rows_go_to_the_device_once_a_pass_and_round_trips_are_few(monkeypatch):
    put, get, sent, trips = jax.device_put, jax.device_get, [], []

    def counting_put(tree, sharding):
        sent.extend(leaf.size for leaf in jax.tree.leaves(tree))
        return put(tree, sharding)

    monkeypatch.setattr(jax, "device_put", counting_put)
    monkeypatch.setattr(jax, "device_get", lambda tree: trips.append(1) or get(tree))
    X, _ = groups([[0, 0], [8, 0]], 300_000)
    jmcm.MCM(2).fit(X)
    assert 20 < len(trips) < 200
    assert 2 * X.size < sum(sent) < 4.5 * X.size


@contextlib.contextmanager
def compilations(caplog):
    names = []
    caplog.clear()
    with caplog.at_level(logging.WARNING), jax.log_compiles():
        yield names
    names += [message for message in caplog.messages if message.startswith("Compiling")]


def test_few_traces_serve_every_size(caplog):
    jax.clear_caches()
    with compilations(caplog) as first:
        est = jmcm.MCM(3).fit(jmcm.datasets.make_circles(600, random_state=0)[0])
    assert 3 <= len(first) <= 8
    with compilations(caplog) as later:
        jmcm.MCM(4).fit(jmcm.datasets.make_quadrimodal(700, random_state=1)[0])
        for size in (1, 7, 300, 5000, 20_000):
            est.predict(np.random.default_rng(0).normal(size=(size, 2)))
    assert later == []


def test_blocks_follow_the_memory_of_the_device():
    sizes = [engine.largest_block(gigabytes << 30) for gigabytes in (1, 16, 80)]
    assert sizes == [1 << 14, 1 << 18, 1 << 20]


def test_an_accelerators_long_blocks_give_the_same_labels(monkeypatch, blobs):
    rows = np.random.default_rng(0).normal(4, 3, (20_000, 2))
    expected = blobs[2].predict(rows)
    monkeypatch.setattr(engine, "largest_block", lambda _: 1 << 14)
    np.testing.assert_array_equal(blobs[2].predict(rows), expected)


@pytest.mark.parametrize("progress", [True, False])
def test_long_work_shows_a_bar_in_a_terminal(monkeypatch, progress):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(source, "_QUIET_SECONDS", 0)
    with contextlib.redirect_stderr(terminal):
        jmcm.MCM(2, progress=progress).fit(two_blobs()[0])
    assert ("jmcm: labelling" in terminal.getvalue()) == progress
