import copy
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jmcm
from jmcm.pipeline import keeping
from tests.helpers import ROOT, groups, same_partition
from tests.lasting.agreement import assert_all_agree, reopened

# In a row, so that the first and the last are no neighbours.
CENTRES, SIZES = [[0, 0], [11, 0], [28, 0], [39, 0], [60, 0]], [70, 60, 50, 40, 30]
X, Y = groups(CENTRES, SIZES, spread=0.6)
MORE = groups(CENTRES, SIZES, seed=1, spread=0.6)[0]


@pytest.fixture(scope="module")
def fitted():
    est = jmcm.MCM().fit(X)
    assert same_partition(est.labels_, Y)
    return est


@pytest.fixture
def est(fitted):
    return copy.copy(fitted)


def number(est, group):
    return int(est.predict([CENTRES[group]])[0])


def test_a_recut_is_the_cut_and_the_old_clusters_can_come_back(est, fitted):
    est.rename({4: "last"})
    assert est.recut(3) is est
    np.testing.assert_array_equal(est.labels_, fitted.cut(3))
    assert est.changes_.query("change == 'ended'")["cluster"].tolist() == [3, 4]
    assert_all_agree(est, X)
    np.testing.assert_array_equal(est.recut().labels_, fitted.labels_)
    assert est.summary()["name"].tolist() == ["", "", "", "", "last"]
    assert est.recut(resolution=0.01).n_clusters_ == fitted.n_clusters_at(0.01)


@pytest.mark.parametrize("pair", [(0, 1), (1, 2), (0, 4)])
def test_a_merge_keeps_the_lowest_number_and_leaves_the_rest(est, fitted, pair, tmp_path):
    low, high = sorted(number(est, group) for group in pair)
    assert est.rename({high: "named"}).merge([high, low]) is est
    expected = np.where(fitted.labels_ == high, low, fitted.labels_)
    np.testing.assert_array_equal(est.labels_, expected)
    np.testing.assert_array_equal(est.model_.predict(X), expected)
    assert est.summary()["name"][low] == "named"
    assert est.changes_["came_from"][low] == (low, high) and est.changes_["change"][high] == "ended"
    assert_all_agree(est, X)
    updated = reopened(est, tmp_path).partial_fit(MORE)
    np.testing.assert_array_equal(updated.predict(X), expected)
    assert set(updated.changes_["change"]) == {"kept"}
    assert same_partition(est.split(low).labels_, Y)


def test_a_split_follows_the_subtree_and_the_largest_part_keeps_the_number(est):
    largest = number(est.recut(1).rename({0: "all"}), 0)
    modes = est.modes_
    assert est.split(0, 5) is est and same_partition(est.labels_, Y)
    assert number(est, 0) == largest and est.summary()["name"][largest] == "all"
    assert set(est.changes_["came_from"]) == {(0,)} and set(est.changes_["change"]) == {"split"}
    assert sorted(est.modes_[:, 0]) == sorted(modes[:, 0])
    assert_all_agree(est, X)


@pytest.mark.parametrize("n_parts", [2, 3])
@pytest.mark.parametrize("settings", [{}, {"n_clusters": 5}, {"noise_threshold": 0.95}])
def test_one_mode_is_split_by_a_finer_fit_which_updates_keep(n_parts, settings, tmp_path):
    est = jmcm.MCM(**settings).fit(X)
    before, cluster = est.labels_, number(est, 0)
    after = est.split(cluster, n_parts).labels_
    np.testing.assert_array_equal(after[Y > 0], before[Y > 0])
    parts = pd.Series(after[(Y == 0) & (after >= 0)]).value_counts()
    assert set(parts.index) == {cluster, *range(5, 4 + n_parts)}
    assert parts.min() > 8 and parts[cluster] >= parts.max() - 5
    assert_all_agree(est, X)
    est = reopened(est, tmp_path).partial_fit(MORE)
    assert set(est.changes_["change"]) == {"kept"} and est.n_clusters_ == 4 + n_parts
    now = est.predict(X)
    assert np.mean((now == after)[(Y == 0) & (now >= 0) & (after >= 0)]) > 0.85


def test_a_finer_fit_does_not_swallow_a_neighbour_that_it_overlaps():
    rows, _ = groups([[0, 0], [2.6, 0]], [280, 220], seed=2)
    est = jmcm.MCM(2).fit(rows)
    before = est.labels_
    after = est.split(0, 4).labels_
    assert est.n_clusters_ == 5 and np.mean(after[before == 1] == 1) > 0.85


@pytest.mark.parametrize("k", [None, 5])
def test_a_merge_of_far_clusters_outlasts_one_more_row_and_takes_none_between(k):
    est = jmcm.MCM(k).fit(X)
    before = est.merge([number(est, 0), number(est, 3)]).labels_
    for seen in (1, 250):
        est.partial_fit(MORE[seen > 1 : seen])
        np.testing.assert_array_equal(est.predict(X), before)
        assert_all_agree(est, np.vstack([X, MORE[:seen]]), len(X) + (seen > 1))


def test_a_finer_fit_without_the_rows_says_that_labels_cannot_follow(monkeypatch):
    monkeypatch.setattr(keeping, "_MOST_VALUES", 400)
    est = jmcm.MCM().fit(X)
    with pytest.warns(jmcm.ClusteringWarning, match="Call predict"):
        est.split(number(est, 0), 4)
    assert len(set(est.predict(X[Y == 0]))) == 4
    np.testing.assert_array_equal(est.labels_[Y > 0], est.predict(X[Y > 0]))


def test_a_recut_outlasts_updates_and_a_new_group_is_still_born(est):
    before = est.recut(3).labels_
    est.partial_fit(np.vstack([MORE, groups([[30, 30]], 50)[0]]))
    np.testing.assert_array_equal(est.predict(X), before)
    assert est.changes_["change"].to_dict() == {0: "kept", 1: "kept", 2: "kept", 5: "born"}
    assert est.recut(resolution=3).n_clusters_ > 4


def test_an_edit_leaves_the_noise_as_it_was():
    rows = X + (Y[:, None] == 0) * X  # The first group is wider, and so has a lower peak.
    est = jmcm.MCM(noise_threshold=0.9).fit(rows)
    noise = est.labels_ < 0
    np.testing.assert_array_equal(est.recut(1).predict(rows) < 0, noise)


@pytest.mark.parametrize(
    "edit, message",
    [
        (lambda est: est.split(9), "no cluster 9. The model has 0, 1, 2, 3"),
        (lambda est: est.split(4), "no cluster 4. It has ended"),
        (lambda est: est.split(-1), "no cluster -1"),
        (lambda est: est.split(True), "no cluster True"),
        (lambda est: est.split(0, 1), "'n_parts' parameter"),
        (lambda est: est.split(0, 500), "cannot be split into 500 parts"),
        (lambda est: est.merge([0, 7]), "no cluster 7"),
        (lambda est: est.merge([1, 1]), "two clusters or more"),
        (lambda est: est.merge(1), "two clusters or more"),
        (lambda est: est.rename({0: "a", "1": "b"}), "no cluster '1'"),
        (lambda est: est.rename({0: 5}), "one line of text"),
        (lambda est: est.rename({0: "a\nb"}), "one line of text"),
        (lambda est: est.rename(["a"]), "takes a dict"),
        (lambda est: est.recut(0), "at least 1"),
        (lambda est: est.recut(2, resolution=2), "Give one of them"),
        (lambda est: est.hierarchy([]), "empty list"),
    ],
)
def test_a_bad_edit_is_refused_and_changes_nothing(est, edit, message):
    state = est.merge([3, 4])._state
    with pytest.raises(ValueError, match=message):
        edit(est)
    assert est._state is state


def test_the_pictures_show_the_numbers_and_names(est):
    est.merge([0, 1]).rename({2: "$5 a_b $^", 3: "gone"}).rename({3: None})
    for picture in (
        jmcm.plot.dendrogram,
        jmcm.plot.scatter,
        jmcm.plot.landscape,
        jmcm.plot.heatmap,
    ):
        ax = picture(est)
        ax.figure.canvas.draw()
        badges = [text for text in [*ax.texts, *ax.get_yticklabels()] if text.get_bbox_patch()]
        assert sorted(text.get_text() for text in badges) == ["0", "2 $5 a_b $^", "3", "4"]
    plt.close("all")


def test_a_merge_of_far_clusters_does_not_flatten_the_dendrogram(est):
    ax = jmcm.plot.dendrogram(est.merge([number(est, 0), number(est, 2)]))
    cut, (*made, undone) = ax.lines[0].get_ydata()[0], est.tree_.separation[:4]
    assert cut == pytest.approx(min(made)) and min(made) < undone
    plt.close("all")


def test_the_levels_are_nested_and_follow_the_edits(est):
    levels = est.merge([number(est, 0), number(est, 4)]).hierarchy([5, 2, 4])
    assert levels.columns.tolist() == levels.nunique().tolist() == [2, 4, 5]
    np.testing.assert_array_equal(levels[4], est.labels_)
    for coarse, fine in ((2, 4), (4, 5)):
        assert levels.groupby(fine)[coarse].nunique().max() == 1
    usual = est.hierarchy().columns
    assert usual[0] < 4 < usual[-1] and 4 in usual


def test_the_graph_joins_neighbours_as_the_tree_judges_them(fitted):
    graph, last = fitted.cluster_graph(), fitted.merge_table().loc[3]
    pairs = graph.set_index(["cluster_a", "cluster_b"])
    in_a_row = [tuple(sorted(number(fitted, g) for g in (at, at + 1))) for at in range(4)]
    assert sorted(pairs.index) == sorted(in_a_row)
    found = pairs.loc[last["into"], last["cluster"]]
    assert found["saddle"] == last["saddle"]
    assert found["probability"] == pytest.approx(last["probability"])
    assert found["shared_rows"] == pytest.approx(fitted.tree_.overlap[3])
    heights = fitted.saddle_table()["log_density"][graph["saddle"]]
    np.testing.assert_allclose(graph["log_density"], heights)
    assert fitted.cluster_graph(1).empty and len(fitted.cluster_graph(2)) == 1


@pytest.mark.filterwarnings("ignore:The model does not hold its training rows")
@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_an_older_model_can_be_edited_and_updated(version, tmp_path):
    saved = ROOT / f"tests/io/saved/version_{version}"
    est = jmcm.load(saved.with_suffix(".jmcm"))
    rows = pd.DataFrame(json.loads(saved.with_suffix(".json").read_text())["rows"])
    est.recut(3).merge([0, 2]).rename({1: "one"}).split(1, 6)
    assert est.n_clusters_ == 7 and len(est.cluster_graph()) >= 6
    before, numbers = est.predict(rows), est.clusters_
    est = reopened(est, tmp_path).partial_fit(rows)
    assert est.clusters_.tolist() == numbers.tolist() and est.summary()["name"][1] == "one"
    assert np.mean(est.predict(rows) == before) >= 0.8
