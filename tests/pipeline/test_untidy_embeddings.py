"""Embeddings as people have them: beside metadata, reposted, among texts of no topic, or packed."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.preprocessing import normalize

import jmcm
from benchmarks import data
from tests.helpers import ari, same_partition


def beside_metadata(X):
    rng = np.random.default_rng(0)
    metadata = {"age": rng.integers(18, 80, len(X)), "price": rng.lognormal(3, 0.6, len(X))}
    return pd.concat([pd.DataFrame(metadata), pd.DataFrame(X).add_prefix("v")], axis=1)


def test_metadata_is_named_and_left_out_of_every_later_answer(tmp_path):
    X, y = data.topics(12)
    table, est = beside_metadata(X), jmcm.MCM()
    with pytest.warns(jmcm.ClusteringWarning, match="without columns 'age', 'price'"):
        est.fit(table)
    assert est.metric_ == "cosine" and ari(y, est.labels_) > 0.98
    est.save(tmp_path / "model")
    older = table.assign(age=500)
    np.testing.assert_array_equal(jmcm.load(tmp_path / "model").predict(older), est.labels_)
    np.testing.assert_array_equal(est.model_.predict(older.to_numpy()), est.labels_)
    X, y = data.topics(12, seed=1)
    assert ari(y, est.partial_fit(beside_metadata(X)).labels_) > 0.95


def test_metadata_beside_wide_sparse_rows():
    counts, y = data.word_counts(1000, 3000, 5)
    X = sparse.hstack([normalize(counts.astype(float)), 40 + np.arange(1000)[:, None] % 30])
    with pytest.warns(jmcm.ClusteringWarning, match="without column 3000"):
        labels = jmcm.MCM(5).fit_predict(X)
    assert ari(y, labels) > 0.9


@pytest.mark.parametrize("seed", range(2))
def test_reposts_make_no_clusters(seed):
    (X, y), rng = data.topics(20, seed=seed), np.random.default_rng(seed + 9)
    posts = np.repeat(rng.permutation(len(X))[:100], rng.integers(2, 30, 100))
    edited = normalize(X[posts] + 0.15 * normalize(rng.normal(size=X[posts].shape)))
    est = jmcm.MCM(random_state=seed).fit(np.vstack([X, edited]))
    assert est.n_clusters_ == 20 and ari(np.append(y, y[posts]), est.labels_) > 0.98
    assert est.summary()["size"].sum() == len(X) + len(posts)


def test_near_copies_are_clusters_where_nothing_else_is():
    rng, y = np.random.default_rng(0), np.arange(600) % 30
    X = normalize(rng.normal(rng.normal(size=(30, 128))[y], 0.05))
    assert same_partition(jmcm.MCM().fit_predict(X), y)


@pytest.mark.parametrize("seed", range(3))
def test_texts_of_no_topic_are_noise(seed):
    X, y = data.topics(20, n_loners=900, seed=seed)
    est = jmcm.MCM(noise_threshold="auto", random_state=seed).fit(X)
    assert 20 <= est.n_clusters_ <= 22 and ari(y[y > 0], est.labels_[y > 0]) > 0.95
    assert np.mean(est.labels_[y == 0] == -1) > 0.8 and np.mean(est.labels_[y > 0] == -1) < 0.03


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, float])
def test_packed_bits_get_a_warning(dtype):
    X, y = data.topics(6)
    packed = np.packbits(X > 0, axis=1)
    with pytest.warns(jmcm.ClusteringWarning, match="bits packed into bytes"):
        jmcm.MCM(1).fit(packed.astype(dtype))
    assert ari(y, jmcm.MCM().fit_predict(np.unpackbits(packed, axis=1))) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_cells_that_lie_about_evenly_far_from_their_mean_stay_euclidean(seed, public_data):
    X = public_data.real_set("cell_kang")[0]
    assert jmcm.MCM(1, random_state=seed).fit(X).metric_ == "euclidean"


@pytest.mark.parametrize("n_groups, each, spread", [(60, 10, 0.3), (5, 100, 0.8)])
def test_vectors_of_uneven_lengths_are_compared_by_direction(n_groups, each, spread):
    X, y = data.faces(n_groups, each, each)
    est = jmcm.MCM().fit(X * np.random.default_rng(0).lognormal(0, spread, (len(X), 1)))
    assert est.metric_ == "cosine" and ari(y, est.labels_) > 0.9
