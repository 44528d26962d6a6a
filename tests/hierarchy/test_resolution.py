"""Other numbers of clusters from one tree: by resolution, the finest cut, and refinement."""

import numpy as np
import pytest

import jmcm
from jmcm.hierarchy.choice import at_resolution
from tests.helpers import ari, groups, tree_with


@pytest.fixture(scope="module")
def nested():
    X, y = groups([[x + far, 0] for far in (0, 40, 80) for x in (0, 8)], 150)
    return X, y, jmcm.MCM().fit(X)


def test_a_higher_resolution_gives_more_clusters_of_the_same_tree(nested):
    _, _, est = nested
    resolutions = [1e-200, 0.1, 0.5, 1, 2, 10, 1e200]
    ks = [est.n_clusters_at(resolution) for resolution in resolutions]
    assert ks == sorted(ks) and ks[0] == 1 and ks[2] < ks[3] == est.n_clusters_
    assert 6 <= ks[-1] <= est.tree_.n_large
    for resolution, k in zip(resolutions, ks, strict=True):
        np.testing.assert_array_equal(est.cut(resolution=resolution), est.cut(k))
    np.testing.assert_array_equal(est.cut(), est.labels_)


def test_resolution_moves_the_threshold_on_the_odds():
    odds = np.array([900, 20, 3, 1 / 10, 1 / 30, 1 / 500, 1e-9])
    tree, resolutions = tree_with(odds / (1 + odds)), (0.05, 0.3, 0.5, 1, 1.5, 2, 8, 1e5)
    assert [at_resolution(tree, 4, r) for r in resolutions] == [1, 2, 3, 4, 5, 6, 7, 8]


def test_a_fit_at_a_resolution_is_that_cut_and_is_saved(circles, tmp_path):
    X = circles[0]
    plain, est = jmcm.MCM().fit(X), jmcm.MCM(resolution=2).fit(X)
    assert est.n_clusters_ > plain.n_clusters_ == 3
    np.testing.assert_array_equal(est.labels_, plain.cut(resolution=2))
    est.save(tmp_path / "model")
    loaded = jmcm.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(X), est.labels_)
    np.testing.assert_array_equal(loaded.cut(resolution=1), plain.labels_)


@pytest.mark.parametrize("resolution", [0, -1, np.nan, np.inf, "high", True])
def test_a_resolution_is_a_positive_number(nested, resolution):
    X, _, est = nested
    with pytest.raises(ValueError, match="'resolution' parameter must be a positive"):
        jmcm.MCM(resolution=resolution).fit(X)
    with pytest.raises(ValueError, match="'resolution' parameter must be a positive"):
        est.cut(resolution=resolution)


def test_k_and_a_resolution_are_refused_together(nested):
    X, _, est = nested
    with pytest.raises(ValueError, match="Give one of them"):
        jmcm.MCM(3, resolution=2).fit(X)
    with pytest.raises(ValueError, match="Give one of them"):
        est.cut(3, resolution=2)


def test_the_finest_cut_that_holds_up_is_named(nested):
    _, y, est = nested
    assert ari(y, est.cut(est.finest_k_)) > 0.97
    assert est.k_support_.query("finest")["n_clusters"].tolist() == [est.finest_k_] == [6]
    assert est.explain_k().endswith("The finest cut that holds up has 6.")


def test_the_finest_cut_of_blood_cells_has_their_types(public_data):
    X, _ = public_data.real_set("cell_pbmc3k")
    est = jmcm.MCM().fit(X)
    assert 6 <= est.finest_k_ <= 10 and est.n_clusters_at(2) > est.n_clusters_


def test_more_clusters_than_the_tree_has_refine_it():
    X, _ = groups(
        [[0, 0], [7, 0], [30, 0], [30, 9], [0, 60], [12, 60]], [300, 200, 150, 100, 60, 40]
    )
    est = jmcm.MCM().fit(X)
    finer = jmcm.MCM(est.tree_.n_large + 4).fit(X)
    assert len(finer.modes_) > len(est.modes_) and finer.n_clusters_ == est.tree_.n_large + 4
    for k in range(2, 7):
        assert ari(est.cut(k), finer.cut(k)) > 0.97


def test_giving_k_leaves_the_tree_as_it_is(nested):
    X, _, est = nested
    np.testing.assert_array_equal(jmcm.MCM(4).fit_predict(X), est.cut(4))
