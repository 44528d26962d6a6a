"""Several devices, and several processes on loopback."""

import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jmcm
from tests.helpers import ari, python

ROWS = 40_003

FOUR_DEVICES = """
import sys, jax, numpy as np, jmcm
from jmcm.mixtures.fitter import Fitter
from jmcm.device.engine import Engine
assert jax.device_count() == 4
X, _ = jmcm.datasets.make_circles(int(sys.argv[1]), random_state=0)
est = jmcm.MCM(3).fit(X)
est.save(sys.argv[2])
assert (est.predict(X[:1001]) == est.labels_[:1001]).all()
fitter = Fitter(est._state.summary, None, Engine.local())
tiling = fitter.place(fitter.whole(64))[2]
assert len({shard.index[0].start for shard in tiling.rows.addressable_shards}) == 4

small, expected = X[::100][:400], est.labels_[::100][:400]
paper = jmcm.MCM(3, bandwidth=0.4).fit(small)
def ring(x):
    return -(x @ x - 1) ** 2 + x[0] ** 2
mesh = jax.make_mesh((4,), ("batch",), axis_types=(jax.sharding.AxisType.Explicit,))
with jax.set_mesh(mesh):
    sharded = jax.device_put(small, jax.P("batch"))
    assert (est.predict(sharded) == expected).all() and (est.predict(small) == expected).all()
    assert len(jmcm.cluster_density(ring, small).modes) == 2
    assert jmcm.MCM(3).fit(sharded).n_clusters_ == 3
    for model, labels in ((est.model_, expected), (paper.model_, paper.labels_)):
        found = jax.jit(jmcm.Model.predict)(model, sharded)
        assert jax.typeof(found).sharding.spec == jax.P("batch")
        assert (np.asarray(found) == labels).all()
        mapped = jax.shard_map(model.predict, in_specs=jax.P("batch"), out_specs=jax.P("batch"))
        assert (np.asarray(jax.jit(mapped)(sharded)) == labels).all()
    assert est.model_.predict_proba(sharded).shape == (400, 3)
    assert jax.grad(lambda rows: est.model_.log_density(rows).sum())(sharded).shape == (400, 2)

from benchmarks import data
faces, people = data.faces(20, 20, 20)
album = jmcm.MCM(20).fit(faces)
assert album.metric_ == "cosine" and data.ari(people, album.labels_) == 1
assert (album.set_params(n_devices=1).predict(faces) == album.labels_).all()
with jax.set_mesh(mesh):
    found = jax.jit(jmcm.Model.predict)(album.model_, jax.device_put(faces, jax.P("batch")))
    assert (np.asarray(found) == album.labels_).all()

last = jax.devices()[3]
assert Engine.local(rows=jax.device_put(small, last)).mesh.devices.tolist() == [last]
with jax.default_device(last):
    assert Engine.local().mesh.devices.tolist() == [last]
    assert (est.predict(small) == expected).all()
"""

RARE_ON_TWO_HOSTS = """
import sys, jax, numpy as np, jmcm
host = int(sys.argv[2])
jax.distributed.initialize(sys.argv[1], 2, host,
    cluster_detection_method="deactivate", coordinator_bind_address=sys.argv[1])
centres = np.repeat([[0, 0], [9, 0], [4, 7]], [40_000 + 10_000 * host, 40_000, 9], axis=0)
est = jmcm.MCM(distributed=True).fit(np.random.default_rng(host).normal(centres, 0.6))
print(sorted(est.summary()["size"].astype(int).tolist()))
"""

REFUSED_ON_ONE_HOST = """
import sys, jax, numpy as np, jmcm
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]),
    cluster_detection_method="deactivate", coordinator_bind_address=sys.argv[1])
try:
    jmcm.MCM(distributed=True).fit([[0.0], [np.nan if jax.process_index() else 1.0]])
except ValueError as error:
    print(error)

from jmcm.pipeline import fitting
def run_out_of_memory(*_):
    raise MemoryError("no room for the summary")
if jax.process_index():
    fitting.summarise = run_out_of_memory
fitting.choose_density = lambda frame, length, summary, context, grow: context.hosts.agree(frame)
try:
    jmcm.MCM(distributed=True).fit([[0.0], [1.0]])
except (ValueError, MemoryError) as error:
    print(error)
"""

EMBEDDINGS_ON_TWO_HOSTS = """
import sys, jax, numpy as np, jmcm
from benchmarks import data
host = int(sys.argv[2])
jax.distributed.initialize(sys.argv[1], 2, host,
    cluster_detection_method="deactivate", coordinator_bind_address=sys.argv[1])
for X, y in (data.faces(30, 20, 40), data.word_counts(1500, 5000, 4)):
    own = np.flatnonzero((y % 2 == host) | (y == 1))
    est = jmcm.MCM(y.max(), distributed=True).fit(X[own])
    assert est.metric_ == "cosine" and (est.predict(X[own]) == est.labels_).all()
    assert data.ari(y, est.predict(X)) > 0.9
    print("sum", est.modes_.sum())
"""

GAPS_ON_ONE_HOST = """
import sys, jax, numpy as np, jmcm
from tests.helpers import same_partition, two_blobs
host = int(sys.argv[2])
jax.distributed.initialize(sys.argv[1], 2, host,
    cluster_detection_method="deactivate", coordinator_bind_address=sys.argv[1])
X, y = two_blobs(host)
X[:: 3, 1] *= np.nan if host else 1
est = jmcm.MCM(2, distributed=True, allow_missing=True).fit(X)
assert same_partition(est.labels_, y)
print(est.summary()["size"].tolist(), est.modes_.sum())
"""


@pytest.fixture(scope="module")
def on_one_device():
    X, _ = jmcm.datasets.make_circles(ROWS, random_state=0)
    return X, jmcm.MCM(3).fit(X)


def on_two_hosts(arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda host: python(*arguments(address, host)), range(2)))


def test_four_devices_give_the_partition_of_one(on_one_device, tmp_path):
    X, single = on_one_device
    python("-c", FOUR_DEVICES, ROWS, tmp_path / "four.jmcm", JAX_NUM_CPU_DEVICES="4")
    sharded = jmcm.load(tmp_path / "four.jmcm")
    assert ari(sharded.labels_, single.labels_) > 0.9995
    np.testing.assert_array_equal(sharded.predict(X), sharded.labels_)


def test_two_processes_end_with_one_model(on_one_device, tmp_path):
    _, single = on_one_device
    on_two_hosts(
        lambda address, host: [
            *("examples/many_hosts.py", "--coordinator", address, "--hosts", 2, "--host", host),
            *("--rows", ROWS, "--save", tmp_path / str(host)),
        ]
    )
    first, second = (jmcm.load(tmp_path / host) for host in "01")
    np.testing.assert_array_equal(first.modes_, second.modes_)
    np.testing.assert_array_equal(first.linkage_, second.linkage_)
    assert first.summary()["size"].sum() == ROWS
    assert ari(np.concatenate([first.labels_, second.labels_]), single.labels_) > 0.9995


def test_bad_rows_or_a_later_failure_on_one_host_stop_every_host():
    first, second = on_two_hosts(lambda address, host: ["-c", REFUSED_ON_ONE_HOST, address, host])
    assert first.count("on hosts [1]") == 2
    assert "NaN at row 1" in second and "no room for the summary" in second


def test_a_rare_group_adds_up_over_hosts():
    for sizes in on_two_hosts(lambda address, host: ["-c", RARE_ON_TWO_HOSTS, address, host]):
        assert sizes.splitlines()[-1] == "[18, 80000, 90000]"


def test_gaps_on_one_host_give_every_host_one_model():
    outputs = on_two_hosts(lambda address, host: ["-c", GAPS_ON_ONE_HOST, address, host])
    first, second = (out.splitlines()[-1] for out in outputs)
    assert first == second and first.startswith("[200.0, 200.0]")


def test_hosts_with_different_people_or_topics_end_with_one_embedding():
    outputs = on_two_hosts(lambda address, host: ["-c", EMBEDDINGS_ON_TWO_HOSTS, address, host])
    first, second = ([line for line in out.splitlines() if "sum " in line] for out in outputs)
    assert len(first) == 2 and first == second
