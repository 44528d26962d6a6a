"""Several devices, and several processes on loopback."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jmcm
from tests.helpers import ari, python

ROWS = 10_003

FOUR_DEVICES = """
import sys, jax, numpy as np, jmcm
from jmcm.mixtures.fitter import Fitter
from jmcm.device.engine import Engine
from tests import effort
effort.lower()
assert jax.device_count() == 4
X, _ = jmcm.datasets.make_circles(int(sys.argv[1]), random_state=0)
est = jmcm.MCM(3).fit(X)
est.save(sys.argv[2])
assert (est.predict(X[:1001]) == est.labels_[:1001]).all()
fitter = Fitter(est._state.summary, None, Engine.local())
tiling = fitter.place(fitter.whole(64))[2]
assert len({shard.index[0].start for shard in tiling.rows.addressable_shards}) == 4

small, expected = X[::25][:400], est.labels_[::25][:400]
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

from benchmarks.metering import as_accelerator
from tests.device.test_rows import drawn, many_rows
with as_accelerator():
    np.testing.assert_allclose(*(drawn(many_rows(), n_devices=n).points for n in (4, 1)), atol=1e-5)

last = jax.devices()[3]
assert Engine.local(rows=jax.device_put(small, last)).mesh.devices.tolist() == [last]
with jax.default_device(last):
    assert Engine.local().mesh.devices.tolist() == [last]
    assert (est.predict(small) == expected).all()
"""

# Every process compiles for itself, so one pair does all this in turn, after the example.
ON_TWO_HOSTS = """
import json, runpy, sys, jax, numpy as np, jmcm
from benchmarks import data
from tests import effort
from tests.helpers import same_partition, two_blobs

effort.lower()
runpy.run_path("examples/many_hosts.py", run_name="__main__")
host, found = jax.process_index(), {"embeddings": [], "errors": []}

centres = np.repeat([[0, 0], [9, 0], [4, 7]], [3500 + 500 * host, 3500, 9], axis=0)
est = jmcm.MCM(distributed=True).fit(np.random.default_rng(host).normal(centres, 0.6))
found["rare"] = sorted(est.summary()["size"].tolist())

X, y = two_blobs(host)
X[::3, 1] *= np.nan if host else 1
est = jmcm.MCM(2, distributed=True, allow_missing=True).fit(X)
found["gaps"] = est.summary()["size"].tolist(), est.modes_.sum(), same_partition(est.labels_, y)

X, _ = two_blobs(host)
est = jmcm.MCM(distributed=True, warm_start=True).fit(X)
before = est.predict(X)
est.partial_fit(two_blobs(2)[0][:100] + [0, 12 * host])
found["update"] = [est.changes_["change"].tolist(), bool((est.predict(X) == before).all())]
found["update"] += [est.fit(X).changes_["change"].tolist(), bool((est.labels_ == before).all())]

for X, y in (data.faces(20, 20, 20), data.word_counts(800, 5000, 4)):
    own = np.flatnonzero((y % 2 == host) | (y == 1))
    est = jmcm.MCM(y.max(), distributed=True).fit(X[own])
    assert est.metric_ == "cosine" and (est.predict(X[own]) == est.labels_).all()
    found["embeddings"].append((data.ari(y, est.predict(X)), float(est.modes_.sum())))

from jmcm.pipeline import fitting
def run_out_of_memory(*_):
    raise MemoryError("no room for the summary")
if host:
    fitting.summarise = run_out_of_memory
fitting.choose_density = lambda frame, length, summary, context, grow: context.hosts.agree(frame)
for X in ([[0.0], [np.nan if host else 1.0]], [[0.0], [1.0]]):
    try:
        jmcm.MCM(distributed=True).fit(X)
    except (ValueError, MemoryError) as error:
        found["errors"].append(str(error))
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def on_one_device():
    X, _ = jmcm.datasets.make_circles(ROWS, random_state=0)
    return X, jmcm.MCM(3).fit(X)


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    """What each of two processes found, with the model that it saved."""
    folder = tmp_path_factory.mktemp("hosts")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def run(host):
        flags = "--coordinator", address, "--hosts", 2, "--host", host, "--rows", ROWS
        printed = python(
            "-c", ON_TWO_HOSTS, *flags, "--save", path := folder / str(host), JAX_PLATFORMS="cpu"
        )
        return json.loads(printed.splitlines()[-1]) | {"model": jmcm.load(path)}

    with ThreadPoolExecutor() as pool:
        return list(pool.map(run, range(2)))


def test_four_devices_give_the_partition_of_one(on_one_device, tmp_path):
    X, single = on_one_device
    python(
        "-c",
        FOUR_DEVICES,
        ROWS,
        tmp_path / "four.jmcm",
        JAX_PLATFORMS="cpu",
        JAX_NUM_CPU_DEVICES="4",
        NPROC="8",
        PJRT_NPROC="8",
    )
    sharded = jmcm.load(tmp_path / "four.jmcm")
    assert ari(sharded.labels_, single.labels_) > 0.9995
    np.testing.assert_array_equal(sharded.predict(X), sharded.labels_)


def test_two_processes_end_with_one_model(on_one_device, hosts):
    (_, single), (first, second) = on_one_device, (host["model"] for host in hosts)
    np.testing.assert_array_equal(first.modes_, second.modes_)
    np.testing.assert_array_equal(first.linkage_, second.linkage_)
    assert first.summary()["size"].sum() == ROWS
    assert ari(np.concatenate([first.labels_, second.labels_]), single.labels_) > 0.9995


def test_bad_rows_or_a_later_failure_on_one_host_stop_every_host(hosts):
    first, second = (host["errors"] for host in hosts)
    assert ["on hosts [1]" in error for error in first] == [True, True]
    assert "NaN at row 1" in second[0] and "no room for the summary" in second[1]


def test_a_rare_group_adds_up_over_hosts(hosts):
    assert [host["rare"] for host in hosts] == [[18, 7000, 7500]] * 2


def test_gaps_on_one_host_give_every_host_one_model(hosts):
    first, second = (host["gaps"] for host in hosts)
    assert first == second and first[0] == [200, 200] and first[2]


def test_a_group_that_one_host_brings_is_born_on_all(hosts):
    expected = [["kept", "kept", "born"], True, ["kept", "kept", "ended"], True]
    assert [host["update"] for host in hosts] == [expected] * 2


def test_hosts_with_different_people_or_topics_end_with_one_embedding(hosts):
    first, second = (host["embeddings"] for host in hosts)
    assert first == second and [score > 0.9 for score, _ in first] == [True, True]
