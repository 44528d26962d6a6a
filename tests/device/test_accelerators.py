"""Faults that only a GPU or a TPU would show, looked for in the code that is lowered for them."""

import contextlib
import dataclasses
import re

import jax
import jax.export
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest

import jmcm
from benchmarks import data
from benchmarks.metering import MEMORY, as_accelerator
from jmcm.core.em import Moments, Options, run_em
from jmcm.core.landscape import plan_landscape
from jmcm.device.engine import Engine
from jmcm.device.extremes import is_greatest, least_position
from jmcm.device.plan import plan_work
from jmcm.mixtures.fitter import Fitter
from jmcm.morse import newton
from jmcm.rows import hashing
from jmcm.summary.summary import Summary
from tests.helpers import groups, same_partition, x64


def lowered(platform, function, *arguments):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


@pytest.mark.parametrize("count", [9, 1000])
def test_only_a_cpu_finds_the_least_by_equality(count):
    values = np.random.default_rng(0).normal(size=(5, count)).astype(np.float32)
    each = jax.vmap(least_position)
    np.testing.assert_array_equal(each(values), values.argmin(axis=1))
    for platform in ("cpu", "cuda", "tpu"):
        assert ("@argmin" in lowered(platform, each, values)) == (platform != "cpu")


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_a_tpu_is_not_asked_for_the_bits_of_wide_numbers(dtype):
    with x64():
        rows = jnp.asarray([[1 << 40], [(1 << 40) + 1], [3 << 40], [1 << 40]], dtype)
        for platform in ("cpu", "tpu"):
            code = lowered(platform, hashing.lottery_number, rows[0], np.uint32(1))
            assert bool(re.search(r"bitcast_convert.*[fi]64>", code)) == (platform == "cpu")
        words = np.asarray(jax.vmap(hashing._words_by_arithmetic)(rows))
    assert len(np.unique(words, axis=0)) == 3


def test_no_batch_of_eigenproblems_is_too_large_for_cusolver():
    plan = plan_work(MEMORY["H100"], 65_536, 4, 4, True)
    assert plan.lanes == 65_536 and plan_landscape(MEMORY["H100"], 32_768, 2, True).rows <= 16_384
    goal = newton.Goal(*map(jnp.asarray, (1, True, 1.0, 0.0, 9, 2)))
    shared = jmcm.Mixture(np.zeros((1, 2)), np.zeros(1), np.ones(2)).scaled(), goal
    block = jnp.zeros((plan.rows, 2)), jnp.ones(plan.rows, bool)
    code = str(jax.make_jaxpr(lambda block: newton.newton_kernel(shared, block, plan))(block))
    assert set(re.findall(r"\[(\d+),2\] = eigh", code)) == {"16384"}


def test_a_gpu_marks_the_greatest_by_its_position():
    values = np.random.default_rng(0).normal(size=(5, 9)).astype(np.float32)

    def marks(values):
        return is_greatest(values, values.max(axis=1, keepdims=True), axis=1)

    for plans in (contextlib.nullcontext(), as_accelerator()):
        with plans:
            np.testing.assert_array_equal(marks(values), np.eye(9)[values.argmax(axis=1)])
    assert "@argmax" in lowered("cuda", marks, values)


@pytest.fixture
def rounding_twice(monkeypatch):
    """Take a GPU's branches, and let the greatest of some floats be a little above them all."""
    kind = type(jax.core.ShapedArray((), np.float32))
    greatest = kind.max.fun

    def nudged(values, *axis, **options):
        found = greatest(values, *axis, **options)
        return found + 1e-6 * jnp.abs(found) if values.dtype.kind == "f" else found

    monkeypatch.setattr(kind, "max", type(kind.max)(nudged))
    with as_accelerator():
        yield


def test_a_row_gets_its_mode_though_no_component_equals_the_greatest(blobs, rounding_twice):
    model, X = blobs[2].model_, blobs[0]
    density, modes = model.mixture.gaussians(), blobs[2]._state.row_modes
    basins = dataclasses.replace(model.basins, horizon=None)
    found = jax.jit(jax.vmap(lambda x: basins.mode_of(density, x)))(model.transform(X))
    assert float(jax.jit(lambda x: x.max() - x[0])(np.ones(2))) > 0
    assert same_partition(modes, blobs[1]) and same_partition(np.asarray(found), modes)


def test_em_takes_as_many_steps_in_bursts_and_its_hard_steps_lose_no_row(rounding_twice):
    X, _ = groups([[0, 0], [8, 0]], [150, 50])
    summary = Summary(X, np.ones(200), np.ones(200), np.zeros(2), 1.0)
    with Engine.local(1).working() as engine:
        fitter = Fitter(summary, None, engine)
        placed = fitter.place(fitter.whole(8))
        start = Moments.at(np.pad(X[[0, -1]], [(0, 6), (0, 2)]), np.arange(8) < 2)
        for steps in (1, 2, 4):
            options = Options(hard_steps=steps, fewest_steps=steps, most_steps=steps)
            last = engine.fetch(fitter.run(run_em, placed, start, options))
            assert placed[0].plan.burst == 3 and last.count == steps
            np.testing.assert_allclose(last.moments.mass[:2], [0.75, 0.25], atol=0.011)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def compares_computed_floats(function, *arguments):
    return any(
        equation.primitive.name == "eq"
        and equation.invars[0].aval.dtype.kind == "f"
        and not any(isinstance(each, jax.extend.core.Literal) for each in equation.invars)
        for equation in equations(jax.make_jaxpr(function)(*arguments).jaxpr)
    )


def test_no_gradient_depends_on_two_floats_being_equal(mapped):
    X, _, est = mapped
    faces = data.faces(20, 20, 20)[0]
    cases = [(est.model_, X), (jmcm.MCM(20).fit(faces).model_, faces)]
    assert compares_computed_floats(jax.grad(lambda x: (2 * x).max()), np.ones(2))
    for model, rows in cases:
        for method in (jmcm.Model.log_density, jmcm.Model.predict_log_proba):
            slopes = jax.grad(lambda model, rows, f=method: f(model, rows).sum(), (0, 1))
            assert not compares_computed_floats(slopes, model, rows[:4]), method
    assert not compares_computed_floats(jax.jacobian(est.map_), X[0])
    fixed = jax.grad(lambda rows: jmcm.fit_fixed_mixture(rows, 2)(rows[0]))
    assert not compares_computed_floats(fixed, X[:9])


def test_the_components_logs_are_computed_once_for_their_top_and_their_shares(blobs):
    density = blobs[2].model_.mixture.gaussians()
    for layout in (density, density.expanded()):
        for function, x in ((layout.log_joint, np.ones(2)), (layout.log_joints, np.ones((2, 3)))):
            last = list(equations(jax.make_jaxpr(function)(x).jaxpr))[-2:]
            assert "optimization_barrier" in [equation.primitive.name for equation in last]
