"""Rows with missing values."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import jmcm
from benchmarks import data
from tests.helpers import ari, groups, same_partition, two_blobs

X, Y = two_blobs()
GAPPY = X.copy()
GAPPY[::7, 1] = np.nan


def three_groups(n_columns, seed=0):
    return groups(np.random.default_rng(seed).normal(0, 2.5, (3, n_columns)), 300, seed)


@pytest.fixture(scope="module")
def gappy():
    return jmcm.MCM(allow_missing=True).fit(GAPPY)


def test_nan_is_an_error_that_names_the_option_and_infinity_always_is(blobs, gappy):
    for refusing in (jmcm.MCM().fit, blobs[2].predict):
        with pytest.raises(ValueError, match=r"NaN at row 0, column 1.*allow_missing=True"):
            refusing(GAPPY)
    for rows, message in (
        ([[np.nan, 0], [np.inf, 0]], "infinity at row 1"),
        (sparse.csr_array(GAPPY), "make X dense"),
        (X * [1, np.nan], "Column 1 is NaN in all"),
        (X * np.nan, "Every row lacks"),
    ):
        with pytest.raises(ValueError, match=message):
            jmcm.MCM(allow_missing=True).fit(rows)


def test_the_option_changes_nothing_without_gaps(blobs):
    np.testing.assert_array_equal(jmcm.MCM(2, allow_missing=True).fit(X).modes_, blobs[2].modes_)


def test_rows_with_gaps_are_fitted_labelled_and_counted(gappy, tmp_path):
    assert same_partition(gappy.labels_, Y) and gappy.summary()["size"].tolist() == [100, 100]
    gappy.save(tmp_path / "model")
    for rows in (GAPPY, jnp.asarray(GAPPY), GAPPY.astype(np.float16)):
        np.testing.assert_array_equal(jmcm.load(tmp_path / "model").predict(rows), gappy.labels_)
    assert np.isfinite(gappy.outlier_score(GAPPY)).all() and np.isnan(GAPPY[0, 1])
    assert len(jmcm.plot.scatter(gappy, GAPPY).collections[0].get_offsets()) == 200
    new = two_blobs(1)[0]
    held_out = np.vstack([new, GAPPY[::7]])
    np.testing.assert_array_equal(gappy.split_p_values(held_out), gappy.split_p_values(new))


def test_order_and_copies_do_not_matter(gappy):
    turned = jmcm.MCM(allow_missing=True).fit(GAPPY[::-1])
    np.testing.assert_allclose(turned.modes_, gappy.modes_, atol=1e-4)
    counts = 1 + (np.arange(200) % 5 == 0)
    weighted = jmcm.MCM(allow_missing=True).fit(GAPPY, sample_weight=counts)
    repeated = jmcm.MCM(allow_missing=True).fit(np.repeat(GAPPY, counts, axis=0))
    np.testing.assert_allclose(weighted.modes_, repeated.modes_, atol=1e-4)


def test_a_row_with_too_little_left_gets_no_label(gappy):
    rows = np.array([[np.nan, np.nan], [np.nan, 0], [8, np.nan]])
    with pytest.warns(jmcm.ClusteringWarning, match="label 2 of the rows"):
        assert gappy.predict(rows).tolist() == [-1, -1, gappy.labels_[-1]]
    np.testing.assert_allclose(gappy.predict_proba(rows)[0], 0.5, atol=0.02)
    assert gappy.score_samples(rows)[0] == pytest.approx(0, abs=1e-3)
    with pytest.warns(jmcm.ClusteringWarning, match="label 2 of the rows"):
        est = jmcm.MCM(2, allow_missing=True).fit(np.vstack([GAPPY, rows]))
    assert est.summary()["size"].sum() == 201 and est.labels_[-3:-1].tolist() == [-1, -1]


@pytest.mark.parametrize("covariance", ["local", "shared"])
def test_the_marginal_is_exact(covariance):
    mixing = np.random.default_rng(0).normal(size=(4, 4)) * [1, 100, 0.01, 1]
    rows = groups(3 * np.eye(3, 4), 100)[0] @ mixing
    est = jmcm.MCM(3, covariance=covariance, unskew=False, allow_missing=True).fit(rows)
    frame, mixture = est._state.scaled_frame, est._state.mixture.scaled().as_local()
    means = frame.to_user(mixture.centres)
    covariances = frame.backward.T @ mixture.covariances @ frame.backward
    clusters, some = est._state.mode_clusters(None)[est._state.component_modes], rows[::30]
    for seen in ([0, 1, 3], [1, 2], [2]):
        spreads = rows.std(axis=0)[seen]
        logs = (
            mixture.log_weights
            - np.log(spreads).sum()
            + np.transpose(
                [
                    multivariate_normal(
                        mean[seen] / spreads, c[np.ix_(seen, seen)] / np.outer(spreads, spreads)
                    ).logpdf(some[:, seen] / spreads)
                    for mean, c in zip(means, covariances, strict=True)
                ]
            )
        )
        gappy, total = np.where(np.isin(range(4), seen), some, np.nan), logsumexp(logs, axis=1)
        np.testing.assert_allclose(est.score_samples(gappy), total, atol=5e-3)
        shares = np.exp(logs - total[:, None]) @ np.eye(3)[clusters]
        np.testing.assert_allclose(est.predict_proba(gappy), shares, atol=5e-3)


def test_a_stream_takes_gaps():
    est = jmcm.MCM(2, allow_missing=True).partial_fit(GAPPY[::2]).partial_fit(GAPPY[1::2])
    assert same_partition(est.labels_, Y[1::2]) and same_partition(est.predict(GAPPY), Y)


@pytest.mark.filterwarnings("ignore:Too few values")
@pytest.mark.parametrize("n_columns, share", [(12, 0.05), (12, 0.2), (40, 0.2)])
def test_groups_are_found_though_few_rows_are_complete(n_columns, share):
    rows, y = three_groups(n_columns)
    est = jmcm.MCM(allow_missing=True).fit(data.with_gaps(rows, share, seed=1))
    assert est.n_clusters_ == 3 and ari(y, est.labels_) > 0.98


def test_gaps_in_angles_embeddings_and_whole_numbers():
    angles = GAPPY.copy()
    angles[:, 1] %= 12
    assert same_partition(jmcm.MCM(period=[None, 12], allow_missing=True).fit_predict(angles), Y)
    faces, people = data.faces(20, 20, 20)
    est = jmcm.MCM(allow_missing=True).fit(data.with_gaps(faces, 0.1))
    assert est.metric_ == "cosine" and same_partition(est.labels_, people)
    assert same_partition(jmcm.MCM(allow_missing=True).fit_predict(GAPPY.round()), Y)


def test_olive_oils_with_empty_cells(public_data):
    X, y = public_data.olive()
    assert ari(y, jmcm.MCM(3, allow_missing=True).fit_predict(data.with_gaps(X, 0.05))) > 0.95
