import numpy as np
import pandas as pd
import pytest

import jmcm
from benchmarks import families
from benchmarks.data import UNIMODAL, unimodal
from tests.helpers import ari, groups


@pytest.mark.parametrize("kind", UNIMODAL)
@pytest.mark.parametrize("n_rows, n_features", [(200, 1), (200, 2), (1000, 2), (200, 3)])
def test_one_group_is_one_cluster(kind, n_rows, n_features):
    assert jmcm.MCM().fit(unimodal(kind, n_rows, n_features, seed=0)).n_clusters_ == 1


@pytest.mark.parametrize("sizes", [[100, 100], [300, 100, 40], [60] * 6])
def test_separate_groups_are_counted(sizes):
    X, y = groups([[0, 0], [9, 0], [0, 9], [9, 9], [18, 0], [18, 9]][: len(sizes)], sizes)
    assert ari(y, jmcm.MCM().fit_predict(X)) == 1


@pytest.mark.parametrize("seed", [1, 2, 59])
def test_the_circles_are_three_despite_chance_gaps(seed):
    X, y = jmcm.datasets.make_circles(random_state=seed)
    assert ari(y, jmcm.MCM().fit_predict(X)) > 0.99


def test_auto_goes_finer_until_there_are_enough_modes(blobs):
    assert len(np.unique(jmcm.MCM(12).fit_predict(blobs[0]))) == 12


@pytest.mark.parametrize("seed", range(3))
def test_unequal_weights_and_repeats_make_no_clusters(seed):
    rng, (X, y) = np.random.default_rng(seed), groups([[0, 0], [9, 0]], 400, seed)
    weights, copies = rng.lognormal(5, 1.2, 800), rng.geometric(0.3, 400)
    assert jmcm.MCM().fit(X[:400], sample_weight=weights[:400]).n_clusters_ == 1
    assert jmcm.MCM().fit(np.repeat(X[:400], copies, axis=0)).n_clusters_ == 1
    assert ari(y, jmcm.MCM().fit_predict(X, sample_weight=weights)) == 1


def test_copies_on_a_lattice_are_evidence():
    X, y = groups([[0], [14]], 500, spread=3)
    assert ari(y, jmcm.MCM().fit_predict(X.round())) > 0.9


def test_one_value_that_most_rows_share_is_one_more_cluster():
    X, y = groups([[0, 0], [12, 0], [0, 12]], [300, 300, 3000])
    X[y == 2] = [0, 12]
    assert ari(y, jmcm.MCM().fit_predict(X)) == 1


def test_many_tiny_groups_across_voids():
    X, y = groups(np.arange(30)[:, None] * 100, 8)
    assert ari(y, jmcm.MCM().fit_predict(X)) == 1


def test_a_small_distinct_group_is_kept_beside_large_ones():
    X, y = groups([[0, 0], [10, 0], [5, 20]], [1000, 800, 25])
    assert ari(y, jmcm.MCM().fit_predict(X)) == 1


def test_a_shallow_valley_counts_if_the_rows_confirm_it():
    assert jmcm.MCM().fit(groups([[0, 0], [3.2, 0]], 2000)[0]).n_clusters_ == 2


def test_groups_within_groups_are_both_supported():
    X, _ = groups([[x + far, 0] for far in (0, 40, 80) for x in (0, 7)], 150)
    est = jmcm.MCM().fit(X)
    assert {3, 6} <= set(est.k_support_["n_clusters"]) and est.n_clusters_ in (3, 6)
    assert est.k_support_.iloc[0][["n_clusters", "support"]].tolist() == [est.n_clusters_, 1]
    assert (
        est.explain_k().startswith(f"{est.n_clusters_} clusters; ")
        and "also supported" in est.explain_k()
    )


def test_columns_of_flags_that_make_clusters_are_named():
    X, _ = groups([[0, 0], [12, 0]], 300)
    flags = np.eye(3)[np.random.default_rng(0).integers(3, size=600)]
    table = pd.DataFrame(np.hstack([X, flags]), columns=["x", "y", "red", "green", "blue"])
    with pytest.warns(jmcm.ClusteringWarning, match="columns 'red', 'green', 'blue'"):
        jmcm.MCM(6).fit(table)


@pytest.mark.parametrize("seed", range(3))
def test_a_background_adds_no_cluster(seed):
    assert jmcm.MCM().fit(families.draw("spots_in_background", seed)[0]).n_clusters_ == 6


def test_auto_marks_a_diffuse_background_as_noise(tmp_path):
    X, y = families.draw("spots_in_background")
    est = jmcm.MCM(noise_threshold="auto").fit(X)
    noise = est.labels_ < 0
    assert noise[y == 0].mean() > 0.9 and noise[y > 0].mean() < 0.05
    assert not est.probabilities_[noise].any()
    est.save(tmp_path / "model")
    np.testing.assert_array_equal(jmcm.load(tmp_path / "model").predict(X), est.labels_)


@pytest.mark.parametrize("centres", [[[0]], [[0, 0]], [[0, 0], [8, 0], [0, 8]]])
def test_auto_leaves_clean_groups_alone(centres):
    X, _ = groups(centres, 300)
    assert np.mean(jmcm.MCM(noise_threshold="auto").fit_predict(X) < 0) < 0.01
