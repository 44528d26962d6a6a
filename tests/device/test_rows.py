"""Rows go to the device once, in their own type, and every plan draws the same sample of them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jmcm
from benchmarks.metering import MEMORY, as_accelerator, metered
from jmcm.coordinates.embedding import Embedding
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.projection import Projector
from jmcm.coordinates.reduction import Reduction
from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.rows import dlpack
from jmcm.rows.blocks import fetch_rows
from jmcm.rows.hashing import hash_sparse_rows
from jmcm.rows.sample import draw_sample
from jmcm.rows.source import Source
from jmcm.summary.importance import summarise
from tests.helpers import compilations, groups, same_partition, two_blobs, x64

TOO_SMALL = 4 << 20  # bytes of a card, which holds none of ``many_rows``


def many_rows():
    return groups(8 * np.eye(2, 8), 30_000)[0].astype(np.float32)


def drawn(X, weights=None, frame=None, embedding=None, n_devices=1):
    """Make the first two passes of a fit."""
    with Engine.local(n_devices).working() as engine:
        source = Source(engine.adopt(X) if isinstance(X, jax.Array) else X, weights)
        source = source if embedding is None else embedding.apply(source, engine)
        sample = draw_sample(source, 512, 0, engine, Hosts(), 512)
        projector = Projector(source, frame or Frame.identity(8), engine)
        rng = np.random.default_rng(0)
        return summarise(projector, sample, 512, rng, Hosts(), lambda s, n: s.points[::16][:n])


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_rows_that_fit_go_up_once_and_no_transfer_is_implicit(dtype):
    X = many_rows().astype(dtype)
    with as_accelerator():
        drawn(X)  # compiling moves constants
        with metered() as costs, jax.transfer_guard("disallow"):
            drawn(X)
    assert X.nbytes <= costs.uploaded < 1.1 * X.nbytes
    assert costs.fetched < 12 * len(X)  # the hashes, and a shortlist


def test_a_jax_array_stays_on_its_device():
    X = many_rows()
    rows = jnp.asarray(X)
    with as_accelerator():
        with metered() as costs:
            found = drawn(rows)
        np.testing.assert_array_equal(found.points, drawn(X).points)
    assert costs.uploaded < 0.1 * X.nbytes and costs.fetched < 12 * len(X)


def test_another_count_of_rows_compiles_nothing(caplog):
    with as_accelerator():
        drawn(many_rows())
        with compilations(caplog) as names:
            for count in (16_385, 33_333, 59_999):
                assert drawn(many_rows()[:count]).weights.sum() == pytest.approx(count)
    assert names == []


@pytest.mark.parametrize("kind", ["plain", "weighted", "many copies"])
def test_a_cpu_a_card_and_a_card_with_no_room_draw_one_sample(kind):
    X, rng = many_rows(), np.random.default_rng(0)
    weights = rng.integers(0, 3, len(X)) * 0.1 if kind == "weighted" else None
    X = X[rng.integers(3000, size=len(X)) * 20] if kind == "many copies" else X
    expected = drawn(X, weights)
    for memory in (MEMORY["H100"], TOO_SMALL):
        with as_accelerator(memory), metered() as costs:
            found = drawn(X, weights)
        np.testing.assert_allclose(found.points, expected.points, atol=1e-5)
        np.testing.assert_allclose(found.weights, expected.weights, rtol=1e-4)
        assert (costs.uploaded > 2 * X.nbytes) == (memory == TOO_SMALL)


def share_in_common(first, second):
    gaps = np.abs(first.points[:, None] - second.points).max(axis=2)
    return np.mean(gaps.min(axis=1) < 1e-4)


def test_rounding_in_a_projection_or_an_embedding_draws_no_other_sample():
    X, frame, nudged = many_rows(), Frame.identity(8), np.eye(8) * (1 + 3e-7)
    other = drawn(X, frame=dataclasses.replace(frame, forward=nudged))
    assert share_in_common(drawn(X), other) > 0.99
    first, second = (
        drawn(X, embedding=Embedding(Reduction(0.0, 1.0, np.zeros(8), basis, np.ones(8)), None))
        for basis in (np.eye(8), nudged)
    )
    assert share_in_common(first, second) > 0.99


def test_sparse_rows_are_hashed_by_their_values_alone():
    entries = [1.0, 2, 1, 0, 2, 2, 1], [0, 3, 0, 1, 3, 0, 3], [0, 2, 5, 7, 7]
    first, stored_zero, swapped, empty = hash_sparse_rows(sparse.csr_array(entries)).T.tolist()
    assert first == stored_zero and len({*first, *swapped, *empty}) == 5


@given(st.integers(-250, 250), st.integers(0, 14), st.integers(0, 1 << 30))
def test_float64_of_any_size_and_offset_is_projected_as_on_the_host(power, digits, seed):
    rng, unit, frame = np.random.default_rng(seed), 10.0**power, Frame.identity(8)
    origin = unit * 10.0**digits * rng.normal(size=8) * [0, 1, 1, 1, 1, 1, 1, 1]
    X = origin + unit * rng.normal(size=(100, 8))
    X[0, 0], X[1, 1] = 0, -1e300
    warp = dataclasses.replace(frame.warp, origin=origin)
    frame = dataclasses.replace(frame, warp=warp, forward=np.eye(8) / unit)
    with Engine.local(1).working() as engine:
        ((where, points),) = Projector(Source(X), frame, engine).stream("", lambda s: s.values)
        expected = frame.to_working(X)
        np.testing.assert_allclose(fetch_rows(engine, where, points), expected, 1e-6, 1e-6)


def test_large_integers_on_a_device_keep_their_last_bits():
    X, frame = np.arange(800, dtype=np.int32).reshape(-1, 8) - 1_700_000_000, Frame.identity(8)
    frame = dataclasses.replace(frame, warp=dataclasses.replace(frame.warp, origin=1.0 * X[0]))
    with Engine.local(1).working() as engine:
        projector = Projector(Source(engine.adopt(jnp.asarray(X))), frame, engine)
        ((where, points),) = projector.stream("", lambda slab: slab.values)
        np.testing.assert_array_equal(fetch_rows(engine, where, points), X - X[0])


def test_a_fit_leaves_no_rows_on_the_device():
    X = groups([[0, 0], [8, 0]], 20_000)[0]
    before = {id(array): array for array in jax.live_arrays()}
    est = jmcm.MCM(2).fit(X)
    left = sum(array.nbytes for array in jax.live_arrays() if id(array) not in before)
    assert est.n_clusters_ == 2 and left < 0.1 * X.nbytes


@pytest.mark.parametrize("value", [np.nan, -np.inf, 2e300])
def test_a_device_finds_a_bad_value_among_wide_numbers(value):
    X = many_rows().astype(float)
    X[59_000, 3] = value
    with as_accelerator(), pytest.raises(ValueError, match="at row 59000, column 3"):
        drawn(X)


class Foreign:
    """Offers DLPack and nothing else, as a CuPy array does."""

    def __init__(self, array):
        self.array = array

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()


@pytest.fixture(params=["on the host", "on a device"])
def foreign(request, monkeypatch):
    if request.param == "on a device":
        monkeypatch.setattr(dlpack, "_ON_THE_HOST", ())
    return Foreign


def test_whatever_offers_dlpack_is_taken(blobs, foreign):
    X, y, fitted = blobs
    est = jmcm.MCM(2).fit(foreign(X), sample_weight=foreign(np.ones(len(X))))
    np.testing.assert_array_equal(est.labels_, fitted.labels_)
    np.testing.assert_array_equal(est.predict(foreign(X)), est.labels_)
    np.testing.assert_array_equal(est.model_.predict(foreign(X)), est.labels_)
    np.testing.assert_allclose(est.score_samples(foreign(X)), fitted.score_samples(X))
    np.testing.assert_array_equal(est.to_map(foreign(X)), X)
    np.testing.assert_array_equal(est.split_p_values(foreign(X)), fitted.split_p_values(X))
    assert same_partition(est.partial_fit(foreign(two_blobs(1)[0])).labels_, y)


def test_float64_that_comes_by_dlpack_stays_on_its_device_with_all_its_bits(monkeypatch):
    monkeypatch.setattr(dlpack, "_ON_THE_HOST", ())
    X, frame = many_rows() + np.float64(1e12), Frame.identity(8)
    frame = dataclasses.replace(frame, warp=dataclasses.replace(frame.warp, origin=X[0]))
    with x64(False), as_accelerator():
        with metered() as costs:
            found = drawn(dlpack.adopted(Foreign(X)), frame=frame)
        np.testing.assert_array_equal(found.points, drawn(X, frame=frame).points)
    assert found.points.std(axis=0).min() > 0.8
    assert costs.uploaded < 0.1 * X.nbytes and costs.fetched < 12 * len(X)


def test_an_array_on_a_device_that_jax_lacks_is_refused_with_advice():
    class OnRocm(Foreign):
        def __dlpack_device__(self):
            return 10, 0

    with pytest.raises(ValueError, match="Install JAX for that device"):
        jmcm.MCM().fit(OnRocm(np.ones((5, 2))))
