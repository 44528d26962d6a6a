"""Small groups that stand apart come off before a large one is cut."""

import numpy as np
import pytest

import jmcm
from benchmarks import families
from tests.helpers import ari, groups, same_partition


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("k", [7, None])
def test_poles_are_split_off_before_a_wall_is_cut(seed, k):
    X, y = families.draw("poles_beside_a_wall", seed)
    assert ari(y, jmcm.MCM(k, random_state=seed).fit_predict(X)) > 0.95


@pytest.mark.parametrize("n_features", [2, 12])
def test_small_groups_are_split_off_before_a_ring_is_cut(n_features):
    X, y = families.draw("specks_beside_a_ring")
    noise = np.random.default_rng(0).normal(0, 0.4, (len(X), n_features - 2))
    assert same_partition(jmcm.MCM(4, standardize=False).fit_predict(np.hstack([X, noise])), y)


def test_the_fastest_galaxies_are_a_cluster(public_data):
    X = public_data.galaxies()
    assert same_partition(jmcm.MCM(3).fit_predict(X), np.digitize(X[:, 0], [12_000, 30_000]))


def test_stray_scraps_still_merge_first():
    X, y = groups([[0, 0], [4, 0], [15, 15], [-15, 10]], [1000, 1000, 2, 4])
    assert ari(y[y < 2], jmcm.MCM(2).fit_predict(X)[y < 2]) > 0.85


def test_a_deep_valley_between_large_groups_outranks_a_small_group():
    X, y = groups([[0, 0], [8, 0], [4, 40]], [1000, 1000, 15])
    est = jmcm.MCM(2).fit(X)
    assert ari(y[y < 2], est.labels_[y < 2]) > 0.99 and ari(y, est.cut(3)) > 0.99
    assert est.merge_table()["void"][1] > 15


def test_a_small_far_group_is_kept_but_the_papers_order_goes_by_loss():
    X, y = groups([[0, 0], [3.5, 0], [2, 9]], [1500, 1500, 12], spread=0.9)
    est = jmcm.MCM().fit(X)
    assert est.n_clusters_ == 3 and same_partition(est.labels_ == 2, y == 2)
    tree = jmcm.MCM(2, merge_order="loss").fit(X).tree_
    assert tree.loss[0] > tree.loss[1]
