"""What a CPU can prove about running on an accelerator."""

import contextlib
import functools
import gc
import io
import re
import threading

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jmcm
from benchmarks import data
from benchmarks.accelerators import counting_waits
from benchmarks.metering import MEMORY
from jmcm import progress
from jmcm.core.em import Moments, Options, run_em
from jmcm.density import neighbourhoods
from jmcm.device import engine, loops, programs
from jmcm.device.lanes import value_kernel
from jmcm.device.padding import capacity
from jmcm.device.plan import plan_work
from jmcm.device.programs import Effort
from jmcm.hierarchy.losses import LossTable
from jmcm.mixtures.fitter import Fitter
from jmcm.pipeline import streaming
from jmcm.summary.summary import Summary
from tests.helpers import compilations, groups, launches, same_partition, two_blobs, x64


def use_every_kernel():
    X, _ = groups([[0, 0], [8, 0]], 5000)
    est = jmcm.MCM(2).fit(X).partial_fit(X[::200])
    est.predict_proba(X[:9])
    est.score_samples(X[:9])
    est.set_params(allow_missing=True).predict(X[:9] * [1, np.nan])
    remote = two_blobs()[0] + np.outer(two_blobs()[1], [1e4, 0])
    jmcm.MCM(2).fit(remote)
    jmcm.MCM(2, bandwidth=1.0, decorrelate=False).fit(remote)
    many = jmcm.MCM().fit(data.blobs(4000, 300, 2, side=2000)[0])
    assert many._state.neighbours.size
    album = jmcm.MCM(20).fit(data.faces(20, 20, 20)[0])
    assert album._state.summary.climbed
    album.to_map()
    return est, many, album, jmcm.MCM(2, bandwidth=1.0).fit(two_blobs()[0])


def test_every_kernel_lowers_for_cuda_and_tpu_and_no_transfer_is_implicit(monkeypatch):
    calls = {}

    def record(name, program, args, kwargs):
        calls[name, str(jax.tree.structure(args))] = program, args, kwargs
        return program(*args, **kwargs)

    def recording(name, program):
        run = functools.wraps(program)(lambda *args, **kwargs: record(name, program, args, kwargs))
        run.lower = program.lower
        return run

    @functools.cache
    def recorded_program(function, static, *rest):
        first = static[0] if static else None
        name = first if callable(first) else (function, getattr(first, "exact", first is True))
        return recording(name, original(function, static, *rest))

    original = programs._program
    monkeypatch.setattr(programs, "_program", recorded_program)
    monkeypatch.setattr(streaming, "refine_mixture", recording("refine", streaming.refine_mixture))
    with x64(False):
        use_every_kernel()  # compiling moves constants
        with jax.transfer_guard("disallow"):
            fits = use_every_kernel()
        assert fits[0].n_clusters_ == 2
        for est in fits:
            rows = np.zeros((8, est.n_features_in_), np.float32)
            for method in (jmcm.Model.predict, jmcm.Model.predict_proba, jmcm.Model.log_density):
                calls[method, est] = (jax.jit(method), (est.model_, rows), {})
        calls["map"] = (jax.jit(jmcm.Map.__call__), (fits[2].map_, np.zeros((8, 128), "f")), {})
        calls["fixed"] = (jax.jit(lambda X: jmcm.fit_fixed_mixture(X, 2)), (rows,), {})
        assert len(calls) >= 40, sorted(calls, key=str)
        for name, (kernel, args, kwargs) in calls.items():
            exported = jax.export.export(kernel, platforms=["cuda", "tpu"])(*args, **kwargs)
            lines = [
                line for line in exported.mlir_module().splitlines() if not line.startswith("#loc")
            ]
            assert not re.search(r"[<x]f64>|callback", "\n".join(lines)), name
            assert all("HIGHEST" in line for line in lines if "dot_general " in line), name


@pytest.mark.parametrize("periods", [None, np.ones(32)], ids=["far from the origin", "periodic"])
def test_em_with_many_wide_components_keeps_to_the_memory_plan(periods):
    points = np.random.default_rng(0).uniform(size=(32_768, 32))
    ones, local = np.ones(len(points)), engine.Engine.local(1)
    summary = Summary(points, ones, ones, np.zeros(32), 1.0)
    fitter, spheres = Fitter(summary, periods, local), np.tile(np.eye(32), (1024, 1, 1))
    fitter.exact = True
    tiling = fitter.near(jmcm.LocalMixture(points[:1024], 0 * ones[:1024], spheres, periods))
    rest = local.share((Moments.exactly(ones[:1024], points[:1024], spheres, 1024), Options()))
    program = jax.jit(run_em, static_argnums=0).lower(*fitter.place(tiling), *rest).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200e6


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


def test_a_small_fit_is_five_programs_which_tables_of_like_width_share(caplog, monkeypatch):
    monkeypatch.setattr(programs, "_program", functools.cache(programs._program.__wrapped__))
    with compilations(caplog) as first:
        jmcm.MCM().fit(groups(8 * np.eye(3, 5), 50)[0])
    with compilations(caplog) as later:
        for n_rows, n_features in ((40, 6), (200, 7), (600, 8)):
            jmcm.MCM().fit(groups(8 * np.eye(3, n_features), n_rows)[0].astype(np.float32))
    assert 0 < len(first) <= 5 and later == []


def test_a_program_that_was_rehearsed_is_not_compiled_again():
    threads = []

    def note(event, _seconds, **_):
        if event.endswith("backend_compile_duration"):
            threads.append(threading.current_thread())

    def double(x):
        return 2 * x

    jax.monitoring.register_event_duration_secs_listener(note)

    def work():
        rehearsals.append(None)
        programs.launch(double, (), Effort.LOW, np.zeros(3))
        raise AssertionError("A rehearsal ends at its program.")

    rehearsals = []
    for _ in range(2):
        programs.rehearse(double, 3, work)
        assert programs.launch(double, (), Effort.LOW, np.ones(3)).tolist() == [2, 2, 2]
    getattr(jax.monitoring, "unregister_event_duration_listener", id)(note)  # jax 0.7 has none
    assert len(threads) == 1 and threads[0] is not threading.current_thread()
    assert len(rehearsals) == 1


@pytest.mark.parametrize("n_rows", [200, 40_000])
def test_the_labels_are_compiled_while_the_modes_are_sought(monkeypatch, n_rows):
    with launches(monkeypatch) as (rehearsed, launched):
        jmcm.MCM(2).fit(groups([[0, 0], [8, 0]], n_rows // 2)[0])
    assert launched[-1].__name__ == "locate_kernel" and launched[-1] in rehearsed


def test_tracing_in_line_unrolls_no_loop_and_ends_with_its_function():
    def nested(x):
        def each(row):
            return loops.fori_loop(0, 5, lambda _, y: jnp.where(y > 0, y, -2 * y), row)

        return loops.map_in_turn(each, x)

    plain, in_line = (str(jax.make_jaxpr(f)(np.ones(9))) for f in (nested, loops.in_line(nested)))
    assert plain.count("scan[") == in_line.count("scan[") == 2
    assert "_where" in plain and "_where" not in in_line and not jax.config.jax_disable_jit


def test_only_so_many_programs_are_kept(monkeypatch):
    monkeypatch.setattr(programs, "_program", functools.lru_cache(3)(programs._program.__wrapped__))
    client, counts = jax.devices()[0].client, []
    for length in range(1, 9):
        programs.launch(lambda x: 2 * x, (), Effort.LOW, np.ones(length))
        gc.collect(1)
        counts.append(len(client.live_executables()))
    assert counts[2] == counts[0] + 2 and counts[-1] == counts[2]


def test_how_components_are_met_does_not_decide_the_clusters(monkeypatch):
    X, y = data.blobs(1800, 45, 2, side=400)
    dense = jmcm.MCM().fit(X)
    monkeypatch.setattr(neighbourhoods, "MOST_DENSE", 32)
    near = jmcm.MCM().fit(X)
    assert near._state.neighbours.size and not dense._state.neighbours.size
    assert near.bandwidth_path_["n_components"].equals(dense.bandwidth_path_["n_components"])
    assert data.ari(y, dense.labels_) > 0.9 and same_partition(near.labels_, dense.labels_)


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
    run = jax.jit(functools.partial(engine.on_devices, value_kernel, local.mesh, plan))
    program = run.lower(local.share(density), block)
    assert program.compile().memory_analysis().temp_size_in_bytes < MEMORY["T4"] / 4


def test_a_gpu_would_wait_few_times_sum_exactly_and_give_the_same_labels(blobs, monkeypatch):
    X, _ = groups([[0, 0], [4, 0]], 32_000)
    expected = blobs[2].predict(X[::50])
    with counting_waits(MEMORY["T4"]) as counts:
        with launches(monkeypatch) as (rehearsed, launched):
            est = jmcm.MCM(2).fit(X, sample_weight=np.full(len(X), 1.1))
        np.testing.assert_array_equal(blobs[2].predict(X[::50]), expected)
    in_turn = {program.__name__ for program in launched if program not in rehearsed}
    assert in_turn <= {"hash_kernel", "project_kernel", "joint_kernel"}  # which are tiny
    assert len(set(rehearsed)) == 8 and set(rehearsed) <= set(launched)
    assert counts.loop_tests > 5 and counts.fetches + counts.loop_tests < 300
    assert counts.plans["locate_kernel"].rows == 1 << 16  # every row at once
    assert counts.plans["landscape"].lanes >= 256  # and every Newton search
    np.testing.assert_allclose(est.summary()["size"], 1.1 * np.bincount(est.labels_), rtol=1e-7)
    assert est._state.summary.weights.sum() == pytest.approx(1.1 * len(X), rel=1e-7)
    fitted = est._state
    on_host = LossTable.of_rows(
        fitted.losses.levels, fitted.row_modes, fitted.row_log_density, np.full(len(X), 1.1)
    )
    np.testing.assert_allclose(np.sort(fitted.losses.heights), np.sort(on_host.heights))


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


def test_a_long_fit_says_how_far_it_is(monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "tqdm", functools.partial(progress.tqdm, mininterval=0))
    with contextlib.redirect_stderr(stream):
        jmcm.MCM().fit(data.blobs(4000, 300, 2, side=2000)[0])  # which grows for some rounds
    shares = [int(share) for share in re.findall(r"fitting: +(\d+)%", stream.getvalue())]
    assert shares == sorted(shares) and len(set(shares)) > 6
    assert re.search(r"growing: \d+ components", stream.getvalue())
