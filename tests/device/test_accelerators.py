"""Faults that only a GPU or a TPU would show, looked for in the code that is lowered for them."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jmcm
from benchmarks.accelerators import MEMORY
from jmcm.core.landscape import plan_landscape
from jmcm.device.lanes import least_position
from jmcm.device.plan import plan_work
from jmcm.morse import newton
from jmcm.rows import hashing
from tests.helpers import x64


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
    plan = plan_work(MEMORY["A100"], 65_536, 4, 4, True)
    assert plan.lanes == 65_536 and plan_landscape(MEMORY["A100"], 32_768, 2, True).rows <= 16_384
    goal = newton.Goal(*map(jnp.asarray, (1, True, 1.0, 0.0, 9, 2)))
    shared = jmcm.Mixture(np.zeros((1, 2)), np.zeros(1), np.ones(2)).scaled(), goal
    block = jnp.zeros((plan.rows, 2)), jnp.ones(plan.rows, bool)
    code = str(jax.make_jaxpr(lambda block: newton.newton_kernel(shared, block, plan))(block))
    assert set(re.findall(r"\[(\d+),2\] = eigh", code)) == {"16384"}
