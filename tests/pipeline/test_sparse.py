"""SciPy's sparse matrices, which are never made dense if they are wide."""

import tracemalloc

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer

import jmcm
from benchmarks import data
from tests.helpers import ari, same_partition


@pytest.fixture(scope="module")
def documents():
    counts, y = data.word_counts(6000, 100_000, 30)
    X = TfidfTransformer().fit_transform(counts)
    tracemalloc.start()
    est = jmcm.MCM().fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return X, y, est, peak


def test_tf_idf_of_100_000_words_is_clustered_and_stays_sparse(documents):
    X, y, est, peak = documents
    assert est.metric_ == "cosine" and ari(y, est.labels_) > 0.95
    assert peak < np.prod(X.shape) * 8 / 4
    np.testing.assert_array_equal(est.predict(X), est.labels_)
    assert np.mean((X @ est.cluster_centers_.T).argmax(axis=1) == est.labels_) > 0.95


def test_every_topic_gets_a_cluster(documents):
    assert documents[2].n_clusters_ == 30


def test_every_answer_takes_sparse_rows_or_the_same_rows_dense(documents, tmp_path):
    X, _, est, _ = documents
    some = X[-40:]
    est.save(tmp_path / "model")
    for labels in (
        jmcm.load(tmp_path / "model").predict(some),
        est.predict(some.toarray()),
        est.model_.predict(some.toarray()),
        est.predict_proba(some.tocsc()).argmax(axis=1),
    ):
        np.testing.assert_array_equal(labels, est.labels_[-40:])
    for method in (est.outlier_score, est.score_samples):
        np.testing.assert_allclose(method(some), method(some.toarray()), atol=0.01)
    empty = sparse.csr_array((1, X.shape[1]))
    assert min(est.outlier_score(empty), est.outlier_score(empty.toarray())) > 0.95
    assert len(est.summary()) == est.n_clusters_
    plt.close(jmcm.plot.landscape(est, X).figure)


def test_counts_come_in_batches_or_in_an_anndata():
    counts, y = data.word_counts(4000, 5000, 5)
    counts, y = counts[2000:], y[2000:]
    cells = anndata.AnnData(sparse.csr_matrix(counts))
    jmcm.cluster_anndata(cells)
    assert ari(y, cells.obs["cluster"]) > 0.95
    est = jmcm.MCM().partial_fit(counts[::3]).partial_fit(counts[1::3])
    assert ari(y, est.predict(counts)) > 0.95
    assert est.split_p_values(counts[2::3])[:4].max() < 0.01


def test_documents_of_a_few_topics_still_climb():
    counts, y = data.word_counts(5000, 100_000, 20)
    assert ari(y, jmcm.MCM().fit_predict(TfidfTransformer().fit_transform(counts))) > 0.95


def test_documents_of_one_topic_are_one_cluster():
    counts, _ = data.word_counts(2000, 5000, 1)
    assert jmcm.MCM().fit(counts).n_clusters_ == 1


def test_euclidean_distance_keeps_the_lengths_of_sparse_rows():
    rng, y = np.random.default_rng(0), np.arange(400) % 2
    X = sparse.random_array((400, 3000), density=0.01, rng=rng).tolil()
    X[:, :5] = rng.normal(10 + 10 * y[:, None], 1, (400, 5))
    est = jmcm.MCM(metric="euclidean").fit(X)
    assert est.metric_ == "euclidean" and same_partition(est.labels_, y)
    np.testing.assert_allclose(np.sort(est.cluster_centers_[:, 0]), [10, 20], atol=1)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "bsr"])
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_matrix])
def test_a_narrow_matrix_gives_what_its_dense_copy_does(form, kind, blobs):
    X, _, dense = blobs
    est = jmcm.MCM(2).fit(kind(X).asformat(form))
    np.testing.assert_array_equal(est.modes_, dense.modes_)
    np.testing.assert_array_equal(dense.predict_proba(kind(X).asformat(form)), est.predict_proba(X))


def test_bad_wide_rows_are_refused_by_name():
    X = sparse.random_array((50, 3000), density=0.01, rng=0).tolil()
    with pytest.raises(ValueError, match="standardize=True cannot apply"):
        jmcm.MCM(standardize=True).fit(X)
    X[7, 2999] = np.inf
    with pytest.raises(ValueError, match="infinity at row 7, column 2999"):
        jmcm.MCM().fit(X)
