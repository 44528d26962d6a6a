"""Probabilities, outliers, significance and tables."""

import numpy as np
import pandas as pd
import pytest
from scipy.cluster.hierarchy import dendrogram, fcluster
from sklearn.datasets import load_digits

import jmcm
from tests.helpers import groups, same_partition


def test_probabilities_agree_with_predict_away_from_borders(circles, blobs):
    X, _, est = circles
    for k in (None, 7):
        shares = est.predict_proba(X, k)
        sure = shares.max(axis=1) > 0.8
        assert shares.shape[1] == (k or 3) and sure.mean() > 0.95
        np.testing.assert_array_equal(shares.argmax(axis=1)[sure], est.predict(X, k)[sure])
    border = blobs[2].saddles_[blobs[2].tree_.saddle[:1]]
    assert blobs[2].predict_proba(border).max() < 0.75


# Local covariances leave ripples on the peak, which move the low scores more than the high.
@pytest.mark.parametrize("covariance, error", [("shared", 0.08), ("auto", 0.16)])
def test_outlier_scores_are_uniform_on_a_gaussian_and_mark_noise(covariance, error):
    X, _ = groups([[0, 0], [10, 0]], 1000)
    strays = [[5, 9], [-8, -8], [25, 3]]
    est = jmcm.MCM(2, covariance=covariance, noise_threshold=0.999)
    est.fit(np.vstack([X, strays]))
    levels = [0.25, 0.5, 0.9]
    np.testing.assert_allclose(np.quantile(est.outlier_score(X), levels), levels, atol=error)
    assert est.labels_[-3:].tolist() == [-1] * 3 == est.predict(strays).tolist()
    assert np.mean(est.labels_ < 0) < 0.015
    np.testing.assert_array_equal(est.cut(1) < 0, est.labels_ < 0)


def test_only_the_true_split_has_a_small_p_value():
    (X, _), (held_out, _) = (groups([[0, 0], [5, 0]], 300, seed) for seed in (0, 1))
    p_values = jmcm.MCM(2, bandwidth=0.35).fit(X).split_p_values(held_out)
    assert len(p_values) > 5 and p_values[0] < 1e-4 and np.mean(p_values[1:] < 0.05) < 0.15


def test_the_tables_describe_the_fit(circles):
    X, _, est = circles
    summary, merges = est.summary(), est.merge_table()
    assert summary["size"].tolist() == np.bincount(est.labels_).tolist()
    assert est.predict(summary[["at_x0", "at_x1"]].to_numpy()).tolist() == [0, 1, 2]
    assert summary["significance"][2] == pytest.approx(merges["loss"][1])
    np.testing.assert_allclose(merges["cumulative_loss"][::-1], est.linkage_[:, 2])
    modes, saddles = est.mode_table(), est.saddle_table()
    np.testing.assert_allclose(modes["log_density"], est.score_samples(est.modes_), atol=1e-4)
    np.testing.assert_array_equal(saddles[["mode_a", "mode_b"]], est.adjacency_)
    assert saddles["merges"].sum() == len(modes) - 1 and modes["size"].sum() == len(X)


def test_the_summary_says_what_each_cluster_is(blobs):
    X, _, est = blobs
    summary, left = est.summary(), est.labels_[0]
    assert (
        summary["set_apart_by"][left].startswith("low x0")
        and "x1" not in summary["set_apart_by"][left]
    )
    np.testing.assert_allclose(
        summary.filter(like="typical_").loc[left], np.median(X[:100], 0), atol=0.05
    )
    assert est.predict(est.cluster_centers_).tolist() == [0, 1]
    distances = np.linalg.norm(X - est.cluster_centers_[est.labels_], axis=1)
    assert np.abs(est.probabilities_ - np.exp(-(distances**2) / 4)).mean() < 0.06


def test_the_linkage_works_with_scipy(circles):
    est = circles[2]
    assert len(dendrogram(est.linkage_, no_plot=True)["leaves"]) == len(est.modes_)
    assert same_partition(fcluster(est.linkage_, 3, "maxclust"), est.predict(est.modes_))


def test_the_stages_compose_into_the_papers_procedure():
    X, _ = jmcm.datasets.make_circles(random_state=0)
    mixture = jmcm.fit_mixture(X, 0.35)
    basins = jmcm.find_modes(mixture, X, step_size=1.0)
    tree = jmcm.merge_clusters(jmcm.find_saddles(mixture, X, basins), basins)
    est = jmcm.MCM(3, bandwidth=0.35, merge_order="loss", min_cluster_size=1).fit(X)
    assert same_partition(tree.cut(3)[basins.row_modes], est.labels_)
    np.testing.assert_allclose(tree.loss[:2], est.tree_.loss[:2], rtol=0.02)


def test_a_cluster_between_two_others_is_neither_high_nor_low():
    X, _ = groups([[-10], [0], [10]], [90, 100, 110])
    summary = jmcm.MCM(3).fit(X).summary().sort_values("typical_x0")
    assert [words[:4] for words in summary["set_apart_by"]] == ["low ", "", "high"]


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_typical_values_are_the_medians_of_the_rows_after_any_reduction(metric, tmp_path):
    X = load_digits().data[:600]
    X = X[:, X[:500].any(axis=0)]
    jmcm.MCM(10, metric=metric).fit(X[:500]).save(tmp_path / "model")
    est = jmcm.load(tmp_path / "model")
    for rows in (X[:500], X):
        est = est.partial_fit(X[500:]) if len(rows) > 500 else est
        medians = pd.DataFrame(rows).groupby(est.predict(rows, 4)).median()
        np.testing.assert_array_equal(est.summary(4).filter(like="typical_"), medians)


def test_among_many_rows_a_small_clusters_medians_are_still_its_own():
    X, y = groups(9 * np.eye(3, 20), [900, 900, 30])
    summary = jmcm.MCM(3, summary_size=512).fit(X).summary().sort_values("size")
    typical = summary.filter(like="typical_").to_numpy()
    np.testing.assert_allclose(typical[0], np.median(X[y == 2], axis=0))
    np.testing.assert_allclose(typical[1:].sum(axis=0), 9 * (np.arange(20) < 2), atol=0.4)


def test_the_summary_counts_noise_apart(tmp_path):
    X, _ = groups([[0, 0], [10, 0]], 300)
    weights = np.random.default_rng(0).integers(1, 4, len(X))
    est = jmcm.MCM(2, noise_threshold=0.9).fit(X, sample_weight=weights)
    est.save(tmp_path / "model")
    for k, summary in ((2, est.summary()), (1, jmcm.load(tmp_path / "model").summary(1))):
        noise, *sizes = np.bincount(est.cut(k) + 1, weights)
        assert summary["size"].tolist() == sizes and summary["noise"].sum() == noise > 50
    after = est.partial_fit(X[:50] + 0.01).summary()
    assert after["noise"].sum() > 50
    assert after["size"].sum() + after["noise"].sum() == pytest.approx(weights.sum() + 50)


def test_exemplars_are_dense_distinct_rows_spread_over_a_clusters_modes():
    X, y = groups([[0, 0], [7, 0], [30, 0]], [400, 190, 600])
    X, y = np.vstack([X, X]), np.append(y, y)
    est = jmcm.MCM(2).fit(X)
    wide, narrow = sorted(est.exemplars(6), key=lambda rows: y[rows].max())
    assert np.bincount(y[wide]).tolist() == [4, 2] and len(np.unique(X[wide], axis=0)) == 6
    assert np.linalg.norm(X[narrow] - [30, 0], axis=1).mean() < 0.7
    for cluster, rows in enumerate(est.exemplars_):
        assert est.labels_[rows].tolist() == [cluster] * 5
    assert [len(rows) for rows in est.exemplars(1, n_clusters=3)] == [1, 1, 1]
    with pytest.raises(ValueError, match="'n_rows' parameter"):
        est.exemplars(0)
