"""Units, ties and tiny or wide data."""

import numpy as np
import pytest

import jmcm
from tests.helpers import ari, groups, same_partition, two_blobs, x64

B, Y = two_blobs()
NOISE = np.random.default_rng(1).normal(size=(200, 1))

SAME_PARTITION = {
    "units": B * [1e-6, 1e6],
    "extreme units": B * [1e-150, 1e150],
    "offset in float32": (B + 1e4).astype(np.float32),
    "offset in float64": B + 1e9,
    "rounded": np.round(B),
    "constant column": np.hstack([B, np.full((200, 1), 0.1)]),
    "constant column with rounding noise": np.hstack([B, (0.3 + NOISE) - NOISE]),
    "zero column with rounding noise": np.hstack([B, (0.3 + NOISE) - NOISE - 0.3]),
    "copied column": B[:, [0, 1, 0]],
    "column copied in other units": np.hstack([B, 1.8 * B[:, 1:] + 32]),
    "column that sums others": np.hstack([B, B.sum(axis=1, keepdims=True)]),
    "one column": B[:, :1],
    "tight groups far apart": B + np.outer(Y, [1e5, 0]),
    "tight groups far apart on a diagonal": B + np.outer(Y, [1e5, 1e5]),
}


@pytest.mark.parametrize("k", [2, None])
@pytest.mark.parametrize("name", SAME_PARTITION)
def test_the_partition_survives(name, k):
    X = SAME_PARTITION[name]
    est = jmcm.MCM(k).fit(X)
    assert same_partition(est.labels_, Y)
    np.testing.assert_array_equal(est.predict(X), est.labels_)
    assert np.isfinite(est.score_samples(X)).all() and np.isfinite(est.linkage_).all()


@pytest.mark.parametrize("k", [2, None])
@pytest.mark.parametrize("far", [[1e8, 0], [1e8, 1e8], [0, -1e8], [1e30, 0]])
def test_one_far_row_takes_no_cluster(far, k):
    est = jmcm.MCM(k).fit(np.vstack([B, far]))
    assert same_partition(est.labels_[:-1], Y)


def test_a_code_for_missing_values_that_hides_a_column_is_reported():
    with pytest.warns(jmcm.ClusteringWarning, match="Column 0 spans too many orders"):
        est = jmcm.MCM(2, unskew=False).fit(np.vstack([B, np.add(B[:20], [1e30, 0])]))
    assert same_partition(est.labels_, np.arange(220) >= 200)


def test_many_rows_in_tight_groups_far_apart_keep_their_shapes():
    X, y = groups([[0, 0], [8, 0], [1e5, 1e5], [1e5, 1e5 + 8]], 700)
    assert ari(y, jmcm.MCM(4, decorrelate=False).fit_predict(X)) > 0.99


def test_results_follow_the_units(blobs):
    est = blobs[2]
    moved = jmcm.MCM(2).fit(B * [1e-3, 10] + [5, -7])
    np.testing.assert_allclose((moved.modes_ - [5, -7]) / [1e-3, 10], est.modes_, atol=1e-2)
    np.testing.assert_allclose(moved.tree_.loss, est.tree_.loss, rtol=1e-2, atol=1e-2)
    assert moved.bandwidth_ == pytest.approx(0.1 * est.bandwidth_)


def test_float64_gives_the_same_clusters(circles):
    X, _, est = circles
    with x64():
        assert same_partition(jmcm.MCM(3).fit_predict(X), est.labels_)


@pytest.mark.parametrize("k", [2, None])
def test_duplicated_rows(k):
    assert same_partition(jmcm.MCM(k).fit_predict(np.tile(B, (5, 1))), np.tile(Y, 5))


def test_three_values_three_times():
    X = np.repeat([[0.0], [1], [2]], 3, axis=0)
    assert same_partition(jmcm.MCM(3).fit_predict(X), X[:, 0])


@pytest.mark.parametrize("X", [[[1.0, 2]], [[1.0, 2]] * 50, [[0.0, 0]] * 2, [[0.0, 0], [1, 1]]])
def test_one_row_two_rows_or_equal_rows_are_one_cluster(X):
    est = jmcm.MCM().fit(X)
    assert est.labels_.tolist() == [0] * len(X)
    assert est.predict([[5, 5]]).tolist() == [0] and np.isfinite(est.score_samples(X)).all()
    np.testing.assert_allclose(est.modes_[0], np.mean(X, axis=0), atol=1e-4)
    assert est.summary()["size"].tolist() == [len(X)]


def test_two_rows_can_be_two_clusters():
    assert sorted(jmcm.MCM(2).fit_predict([[0.0, 0], [1, 1]])) == [0, 1]


def test_more_clusters_than_distinct_rows_warns():
    with pytest.warns(jmcm.ClusteringWarning, match="only 1"):
        assert jmcm.MCM(3).fit([[1.0, 2]] * 9).n_clusters_ == 1


def test_more_columns_than_rows():
    X, y = groups(np.random.default_rng(2).normal(size=(2, 500)), 20)
    assert same_partition(jmcm.MCM(2).fit_predict(X), y)


@pytest.mark.parametrize("levels", [2, 5])
def test_a_discrete_column_does_not_hide_the_groups(levels):
    ratings = np.random.default_rng(0).binomial(levels - 1, 0.5, 200)
    assert ari(jmcm.MCM(2).fit_predict(np.column_stack([B[:, 0], ratings])), Y) > 0.97


@pytest.mark.parametrize("n_levels, n_features", [(2, 1), (2, 10), (7, 10), (20, 5), (7, 100)])
def test_a_few_points_that_recur_are_a_cluster_each(n_levels, n_features):
    rng = np.random.default_rng(0)
    points, y = rng.normal(size=(n_levels, n_features)), rng.integers(n_levels, size=600)
    assert same_partition(jmcm.MCM().fit_predict(points[y]), y)
    assert jmcm.MCM().fit(points, sample_weight=np.bincount(y)).n_clusters_ == n_levels


@pytest.mark.parametrize("n_levels", [3, 7, 24])
def test_one_category_alone_is_a_cluster_for_each_level(n_levels):
    y = np.random.default_rng(0).integers(n_levels, size=600)
    assert same_partition(jmcm.MCM().fit_predict(np.eye(n_levels)[y]), y)


def test_a_short_scale_is_no_category():
    assert jmcm.MCM().fit(np.random.default_rng(0).binomial(8, 0.5, (600, 1))).n_clusters_ == 1


def test_a_few_addresses_in_each_town_are_the_towns():
    X, y = groups([[0, 0], [300, 0], [0, 300]], 6)
    assert same_partition(jmcm.MCM().fit_predict(X.repeat(40, axis=0)), y.repeat(40))


@pytest.mark.filterwarnings("ignore:Some clusters differ only in the flags")
@pytest.mark.parametrize("start, gap, spread", [(1.7e9, 1000, 60), (1.7e9, 900, 5), (9e6, 8, 0.4)])
def test_groups_a_few_steps_of_float32_apart_are_not_taken_for_a_constant(start, gap, spread):
    X, y = groups([[start], [start + gap]], 300, spread=spread)
    X = np.column_stack([X, np.random.default_rng(1).normal(size=600)]).astype(np.float32)
    assert same_partition(jmcm.MCM().fit_predict(X), y)
