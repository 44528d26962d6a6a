"""Settings and fixtures for the tests, and for the examples in docstrings."""

import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import jmcm
from benchmarks import data
from tests import effort
from tests.helpers import corners_of_a_simplex, two_blobs

matplotlib.use("agg")
matplotlib.rcParams["figure.max_open_warning"] = 0
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

# Workers and their subprocesses share a card, of which each would take three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
effort.lower()

# Each worker has a core, and threads would only wait for each other.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.update(NPROC="1", PJRT_NPROC="1", OPENBLAS_NUM_THREADS="1")
    threadpool_limits(1, "blas")

# Workers and subprocesses share compiled code, which is most of the cost of the tests.
_CACHE = {
    "jax_compilation_cache_dir": str(Path(__file__).parent / ".cache" / "jax"),
    "jax_persistent_cache_min_compile_time_secs": 0.1,
}
for name, value in _CACHE.items():
    if name.upper() not in os.environ:
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering is quicker without them
# Tracing makes many objects, and each full collection walks all that every test has imported.
gc.set_threshold(50_000)


def _never_unrolled(loop):
    def run(*arguments, **options):
        assert not jax.config.jax_disable_jit, "Code that is traced in line needs device/loops.py."
        return loop(*arguments, **options)

    return run


for name in ("fori_loop", "map", "scan"):
    setattr(jax.lax, name, _never_unrolled(getattr(jax.lax, name)))


def pytest_runtest_logreport(report):
    """Each compiled kernel is mapped into memory, and XLA crashes at Linux's 65,530 mappings."""
    mappings, may_have_compiled = Path("/proc/self/maps"), report.duration > 0.5
    if may_have_compiled and mappings.exists() and mappings.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def public_data():
    try:
        data.folder()
    except FileNotFoundError as error:
        pytest.skip(str(error))
    return data


@pytest.fixture(scope="session")
def circles():
    """The rows, their circles, and a fit. Tests must not change them."""
    X, y = jmcm.datasets.make_circles(random_state=0)
    return X, y, jmcm.MCM(n_clusters=3).fit(X)


@pytest.fixture(scope="session")
def blobs():
    X, y = two_blobs()
    return X, y, jmcm.MCM(n_clusters=2).fit(X)


@pytest.fixture(scope="session")
def mapped():
    """Eight groups in eight columns, and a fit that has learnt its map."""
    X, y = corners_of_a_simplex()
    est = jmcm.MCM().fit(X)
    est.to_map()
    return X, y, est
