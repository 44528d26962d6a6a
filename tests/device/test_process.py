"""Forks and threads."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jmcm
from tests.helpers import python

FORKED = """
import os, sys, jax
if sys.argv[1] == "before":
    import jmcm
jax.numpy.ones(2).block_until_ready()
if not os.fork():
    import jmcm
    try:
        jmcm.MCM().fit([[0.0], [1.0]])
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not os.path.isdir("/proc/self"), reason="needs Linux")
@pytest.mark.parametrize("imported", ["before", "after"])
def test_a_fit_in_a_forked_process_is_refused_with_advice(imported):
    assert "get_context('spawn')" in python("-c", FORKED, imported)


FORKED_EARLY = """
import os, jax, jmcm
if not os.fork():
    print(jax.config.jax_num_cpu_devices, jmcm.MCM().fit([[0.0], [0.0]]).n_clusters_, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_before_jax_starts_fits_with_its_settings_unchanged():
    assert python("-c", FORKED_EARLY, JAX_NUM_CPU_DEVICES="1") == "1 1\n"


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_fits_in_threads_give_blas_its_threads_back(blobs):
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda size: jmcm.MCM(2).fit(blobs[0][::size]), [1, 2, 1, 3, 1, 2]))
        assert blas_threads() == {2}


def test_the_search_of_any_density_holds_blas_to_one_thread():
    seen = []

    def density(x):
        seen.append(blas_threads())
        return -jnp.sum(x**2)

    with threadpool_limits(2, "blas"):
        jmcm.find_modes(density, [[1.0]])
    assert seen == [{1}]


def test_a_callback_with_large_arguments_does_not_hang_on_one_core():
    program = """
import faulthandler, jax, numpy as np
from jmcm.device.callbacks import call_host

faulthandler.dump_traceback_later(120, exit=True)
rows = np.arange(3001 * 64, dtype=np.float32).reshape(-1, 64)
select = lambda values, kept: values * kept
program = jax.jit(lambda x: call_host(select, x, x + 1, x % 2 == 0))
print(all(np.array_equal(program(rows), select(rows + 1, rows % 2 == 0)) for _ in range(300)))
"""
    assert python("-c", program, NPROC="1", PJRT_NPROC="1").strip() == "True"
