import itertools

import numpy as np
import pytest
from scipy import sparse

import jmcm
from benchmarks import data
from jmcm.lasting import succession
from tests.helpers import ari, groups, same_partition
from tests.lasting.agreement import assert_all_agree, reopened

CORNERS = np.array([[0, 0], [9, 0], [0, 9], [9, 9], [20, 20]])


def corners(which, sizes=60, seed=0):
    return groups(CORNERS[which], sizes, seed)[0]


def changes(est):
    return est.changes_["change"].to_dict()


@pytest.mark.parametrize("seed", range(3))
def test_clusters_keep_their_numbers_and_names_when_a_larger_one_is_born(seed, tmp_path):
    X, batch = corners([0, 1, 2], [70, 50, 30], seed), corners([2, 3], [100, 200], seed + 9)
    est = jmcm.MCM(random_state=seed).fit(X).rename({2: "small"})
    before, sizes = est.labels_, est.summary()["size"].tolist()
    assert changes(est) == dict.fromkeys(range(3), "born")
    est = reopened(est.partial_fit(batch), tmp_path)
    np.testing.assert_array_equal(est.predict(X), before)
    assert changes(est) == {0: "kept", 1: "kept", 2: "kept", 3: "born"}
    assert est.changes_["came_from"].tolist() == [(0,), (1,), (2,), ()]
    assert est.changes_["size_before"].tolist() == [*sizes, 0]
    assert est.summary()["name"].tolist() == ["", "", "small", ""]
    assert_all_agree(est, np.vstack([X, batch]), len(X))


def test_a_bridge_merges_two_clusters_and_the_ended_number_is_not_given_again():
    X = corners([0, 1, 4], [80, 60, 40])
    est = jmcm.MCM().fit(X)
    large, small, far = est.predict(CORNERS[[0, 1, 4]])
    bridge = groups([[4.5, 0]], 500)[0] * [2.6, 1] - [7.2, 0]
    est.partial_fit(bridge)
    assert changes(est) == {large: "merged", small: "ended", far: "kept"}
    assert est.changes_["came_from"][large] == tuple(sorted((large, small)))
    est.partial_fit(late := corners([2]) + np.array([0, 9]))
    assert set(est.labels_) == {3} and np.isnan(est.cluster_centers_[small]).all()
    assert_all_agree(est, np.vstack([X, bridge, late]), len(X) + len(bridge))


def test_a_warm_start_follows_groups_that_drift_split_end_and_are_born():
    est = jmcm.MCM(warm_start=True).fit(groups([[0, 0], [30, 0], [0, 30]], 90, spread=3)[0])
    whole, drifting, ending = est.predict([[0, 0], [30, 0], [0, 30]])
    X, y = groups([[-4, 0], [4, 0], [33, 2], [0, 70]], [40, 70, 50, 120], seed=1)
    est.rename({whole: "whole"}).fit(X)
    smaller, born = est.predict([[-4, 0], [0, 70]])
    np.testing.assert_array_equal(est.labels_, np.array([smaller, whole, drifting, born])[y])
    expected = {whole: "split", smaller: "split", drifting: "kept", ending: "ended", born: "born"}
    assert changes(est) == expected and est.changes_["came_from"][smaller] == (whole,)
    assert est.summary()["name"][whole] == "whole"
    assert_all_agree(est, X)
    with pytest.raises(ValueError, match="expecting 2 features"):
        est.fit(X[:, :1])
    assert est.set_params(warm_start=False).fit(X).clusters_.tolist() == [0, 1, 2, 3]


def test_a_warm_start_on_wholly_other_rows_ends_every_cluster():
    est = jmcm.MCM(warm_start=True).fit(X := corners([0, 1]))
    assert changes(est.fit(X + 1000)) == {0: "ended", 1: "ended", 2: "born", 3: "born"}


@pytest.mark.parametrize("k", [None, 2])
def test_a_near_tie_does_not_flicker(k):
    """Fresh fits disagree on whether two groups are one, or on which two of three to join."""
    centres = [[0, 0], [3.1, 0]] if k is None else [[0, 0], [8, 0], [4, 6.93]]
    weeks = [groups(centres, 100, seed)[0] for seed in range(4, 14)]
    est, flips = jmcm.MCM(k, warm_start=True), []
    for model in (est, jmcm.MCM(k)):
        seen = [model.fit(X).predict(centres) for X in weeks]
        flips.append(sum(not same_partition(*pair) for pair in itertools.pairwise(seen)))
    assert flips[0] <= 1 < flips[1]


@pytest.mark.parametrize("k", [3, None])
def test_rows_that_come_in_order_of_place_still_end_as_one_fit_would(k):
    X, y = jmcm.datasets.make_circles(1000, random_state=0)
    est = jmcm.MCM(k)
    for batch in np.array_split(X[np.argsort(np.arctan2(*X.T))], 4):
        est.partial_fit(batch)
    assert ari(y, est.predict(X)) > ari(y, jmcm.MCM(k).fit_predict(X)) - 0.03


def test_an_update_that_fails_at_the_end_leaves_the_model(monkeypatch):
    est = jmcm.MCM(warm_start=True).fit(corners([0, 1]))
    before = dict(vars(est))
    monkeypatch.setattr(succession, "with_changes", lambda *_: 1 / 0)
    for update in (est.partial_fit, est.fit):
        with pytest.raises(ZeroDivisionError):
            update(corners([2]))
    assert all(value is before[name] for name, value in vars(est).items())


def test_a_group_on_an_axis_that_the_reduction_left_out_is_born():
    spreads = np.where(np.arange(40) < 16, 3.0, 1.0)
    centres = np.zeros((3, 40))
    centres[1, 0], centres[2, 30] = 30, 30
    noise, y = groups(0 * centres, [300, 300, 200])
    X, early = centres[y] + noise * spreads, y < 2
    est = jmcm.MCM(metric="euclidean", standardize=False).fit(X[early])
    before = est.labels_
    assert np.mean(est.predict(X[~early]) == before[0]) == 1
    est.partial_fit(X[~early])
    assert set(est.labels_) == {2} and changes(est) == {0: "kept", 1: "kept", 2: "born"}
    np.testing.assert_array_equal(est.predict(X[early]), before)
    assert_all_agree(est, X, early.sum())


def test_a_topic_in_words_that_the_first_documents_lacked_is_born():
    counts, y = data.word_counts(800, 5000, 4)
    X, early = sparse.csr_array(counts.multiply(1 / counts.sum(axis=1)[:, None] ** 0.5)), y == 1
    est = jmcm.MCM().fit(X[early])
    assert not est._state.summary.climbed
    before = est.labels_
    est.partial_fit(X[y == 2])
    assert np.mean(est.predict(X[early]) == before) > 0.9
    assert np.mean(est.labels_ > before.max()) > 0.9


@pytest.fixture(scope="module")
def topics():
    X, y = data.topics(12)
    order = np.random.default_rng(0).permutation(len(X))
    order = order[np.argsort(y[order] == 12, kind="stable")]
    return X[order], y[order]


def test_known_topics_are_counted_and_a_new_one_adds_up_over_batches(topics, tmp_path):
    X, y = topics
    first, late = np.sum(y < 12) - 40, np.sum(y < 12)
    est = jmcm.MCM().fit(X[:first])
    before, points = est.labels_, est.model_.transform(X[:5])
    for start, stop in ((first, late), (late, late + 2)):
        est = reopened(est.partial_fit(X[start:stop]), tmp_path)
        assert set(est.changes_["change"]) == {"kept"}
        np.testing.assert_array_equal(est.model_.transform(X[:5]), points)
    assert_all_agree(est, X[: late + 2], late)
    est.partial_fit(X[late + 2 : late + 4]).partial_fit(X[late + 4 :])
    np.testing.assert_array_equal(est.predict(X[:first]), before)
    assert set(est.predict(X[late:])) == {11} and est.n_clusters_ == 12
    assert_all_agree(est, X, late + 4)
    assert (np.concatenate(est.exemplars_) < first).mean() > 0.7


def test_loners_are_still_noise_after_a_new_climb():
    X, y = data.topics(12, 80)
    est = jmcm.MCM(noise_threshold="auto").fit(X[::2]).partial_fit(X[1::2])
    noise = est.predict(X) < 0
    assert noise[y == 0].mean() > 0.8 and noise[y > 0].mean() < 0.02


def test_edits_of_topics_outlast_a_new_climb(topics):
    X, y = topics
    est = jmcm.MCM().fit(early := X[y < 12])
    before = est.merge([3, 7]).split(0).labels_
    assert_all_agree(est, early)
    est.partial_fit(X[y == 12])
    assert set(est.labels_) == {12} and est.n_clusters_ == 12
    assert np.mean(est.predict(early) == before) > 0.97
