"""What a CPU can prove about running on an accelerator."""

import contextlib
import io
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jmcm
from benchmarks.accelerators import MEMORY, pretending
from jmcm import progress
from jmcm.density import overlap
from jmcm.density.local import fit as local_fit
from jmcm.density.shared import fit as shared_fit
from jmcm.device import engine
from jmcm.device.lanes import value_kernel
from jmcm.device.padding import capacity
from jmcm.device.plan import plan_work
from jmcm.pipeline import streaming
from tests.helpers import compilations, groups, two_blobs, x64


def use_every_kernel():
    X, _ = groups([[0, 0], [8, 0]], 5000)
    est = jmcm.MCM(2).fit(X).partial_fit(X[::200])
    est.predict_proba(X[:9])
    est.score_samples(X[:9])
    remote = two_blobs()[0] + np.outer(two_blobs()[1], [1e4, 0])
    jmcm.MCM(2).fit(remote)
    jmcm.MCM(2, bandwidth=1.0, decorrelate=False).fit(remote)
    return est, jmcm.MCM(2, bandwidth=1.0).fit(two_blobs()[0])


def test_every_kernel_lowers_for_cuda_and_tpu(monkeypatch):
    calls = {}

    def record(module, name):
        kernel = getattr(module, name)

        def recording(*args, **kwargs):
            inner = args[0] if name == "_run_block" else name
            local = "Quadratics" in str(jax.tree.structure(args[3:]))
            calls[inner, local, kwargs.get("wide", kwargs.get("exact"))] = (kernel, args, kwargs)
            return kernel(*args, **kwargs)

        monkeypatch.setattr(module, name, recording)

    record(engine, "_run_block")
    record(shared_fit, "propose_kernel")
    record(shared_fit, "improve_kernel")
    record(local_fit, "em_kernel")
    record(overlap, "overlap_kernel")
    record(streaming, "refine_mixture")
    with x64(False):
        rows = np.zeros((8, 2), np.float32)
        for est in use_every_kernel():
            for method in (jmcm.Model.predict, jmcm.Model.predict_proba, jmcm.Model.log_density):
                calls[method, est] = (jax.jit(method), (est.model_, rows), {})
        calls["fixed"] = (jax.jit(lambda X: jmcm.fit_fixed_mixture(X, 2)), (rows,), {})
        assert len(calls) >= 26, sorted(calls, key=str)
        for name, (kernel, args, kwargs) in calls.items():
            exported = jax.export.export(kernel, platforms=["cuda", "tpu"])(*args, **kwargs)
            lines = [
                line for line in exported.mlir_module().splitlines() if not line.startswith("#loc")
            ]
            assert not re.search(r"[<x]f64>|callback", "\n".join(lines)), name
            assert all("HIGHEST" in line for line in lines if "dot_general " in line), name


def test_no_transfer_is_implicit():
    use_every_kernel()  # compiling moves constants
    with jax.transfer_guard("disallow"):
        assert use_every_kernel()[0].n_clusters_ == 2


def values_moved(monkeypatch, X):
    put, get, sent, fetched = jax.device_put, jax.device_get, [], []

    def counting_put(tree, sharding):
        sent.extend(leaf.size for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array))
        return put(tree, sharding)

    def counting_get(tree):
        fetched.extend(np.size(leaf) for leaf in jax.tree.leaves(tree))
        return get(tree)

    with monkeypatch.context() as patch:
        patch.setattr(jax, "device_put", counting_put)
        patch.setattr(jax, "device_get", counting_get)
        labels = jmcm.MCM(2).fit_predict(X)
    return sum(sent) / X.size, sum(fetched) / X.size, labels


def test_rows_go_to_the_device_once_a_pass_and_a_jax_array_stays_there(monkeypatch):
    X = groups(8 * np.eye(2, 24), 1 << 17)[0].astype(np.float32)
    sent, fetched, labels = values_moved(monkeypatch, X)
    assert 3 < sent < 3.3 and fetched < 0.5
    sent, fetched, from_device = values_moved(monkeypatch, jnp.asarray(X))
    assert sent < 0.3 and fetched < 0.6
    np.testing.assert_array_equal(from_device, labels)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, jnp.float32])
def test_a_nan_among_many_rows_is_named(dtype):
    X = groups([[0, 0], [8, 0]], 5000)[0]
    X[9000, 1] = np.nan
    with pytest.raises(ValueError, match="NaN at row 9000, column 1"):
        jmcm.MCM().fit(dtype(X))


def test_few_traces_serve_every_size(caplog):
    jmcm.MCM(3).fit(jmcm.datasets.make_circles(600, random_state=0)[0])
    with compilations(caplog) as later:
        est = jmcm.MCM(4).fit(jmcm.datasets.make_quadrimodal(700, random_state=1)[0])
        for size in (1, 7, 300, 5000, 20_000):
            est.predict(np.random.default_rng(0).normal(size=(size, 2)))
    assert later == []


def test_components_are_padded_by_less_than_double():
    assert [capacity(count) for count in (47, 64, 65, 200)] == [64, 64, 128, 256]


def test_a_better_card_gets_no_smaller_blocks_and_no_fewer_lanes():
    for n_rows, width, cost in ((10**6, 8, 128), (10**7, 384, 4096), (300, 16, 4096)):
        small, large = (plan_work(MEMORY[card], n_rows, width, cost, True) for card in MEMORY)
        assert large.rows >= small.rows >= min(n_rows, 100_000)
        assert large.lanes >= small.lanes >= 4096


def test_a_large_kde_is_planned_within_the_memory_of_the_device():
    n_rows, local = 131_072, engine.Engine.local(1)
    density = jmcm.Mixture(np.zeros((n_rows, 2)), np.zeros(n_rows), np.ones(2))
    plan = plan_work(MEMORY["T4"], n_rows, 2, n_rows, False)
    block = local.split((np.zeros((plan.rows, 2)), np.ones(plan.rows, bool)))
    program = engine._run_block.lower(value_kernel, local.mesh, plan, local.share(density), block)
    assert program.compile().memory_analysis().temp_size_in_bytes < MEMORY["T4"] / 4


def test_a_gpu_would_wait_few_times_in_a_large_fit_and_give_the_same_labels(blobs):
    X, _ = groups([[0, 0], [4, 0]], 500_000)
    expected = blobs[2].predict(X[::50])
    with pretending(MEMORY["T4"]) as counts:
        jmcm.MCM(2).fit(X)
        np.testing.assert_array_equal(blobs[2].predict(X[::50]), expected)
    assert counts.loop_tests > 5 and counts.fetches + counts.loop_tests < 300
    assert counts.plans["label_kernel"].rows == 1 << 20
    assert counts.plans["climb_kernel"].lanes == counts.plans["newton_kernel"].lanes == 4096


@pytest.mark.parametrize("shown", [True, False])
@pytest.mark.parametrize("place", ["terminal", "notebook without widgets"])
def test_long_work_shows_a_bar_that_has_an_end(monkeypatch, shown, place):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: place == "terminal"})()
    if place != "terminal":
        monkeypatch.setitem(progress.sys.modules, "ipykernel", progress)
        monkeypatch.setattr(progress, "_has_widgets", lambda: False)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with contextlib.redirect_stderr(stream):
        jmcm.MCM(2, progress=shown).fit(two_blobs()[0])
    for task in ("compiling and fitting", "labelling"):
        assert bool(re.search(f"jmcm: {task}: +\\d+%", stream.getvalue())) == shown
