"""The density grows where all the rows ask for it, and only there."""

import numpy as np
import pytest

import jmcm
from benchmarks import data
from jmcm.mixtures.growth import rounds
from tests.helpers import ari, groups


def n_components(est):
    return np.isfinite(est.model_.mixture.log_weights).sum()


def f1_of_rare_types(y, labels):
    return [data.best_f1(y == kind, labels) for kind in range(7, y.max() + 1)]


@pytest.fixture(scope="module")
def cells():
    return data.cell_types(400_000, rare=(400, 120, 40), n_markers=8)


def with_fewer_common_rows(cells):
    kept = (cells[1] > 6) | (np.arange(len(cells[1])) < 60_000)
    return cells[0][kept], cells[1][kept]


@pytest.fixture(scope="module")
def crowded():
    X, y = data.blobs(50_000, 350, 2, side=640)
    return X, y, jmcm.MCM().fit(X)


@pytest.mark.parametrize("seed", range(3))
def test_rare_types_get_clusters_without_k(cells, seed):
    X, y = cells
    est = jmcm.MCM(random_state=seed).fit(X)
    assert est.n_clusters_ == 9 and min(f1_of_rare_types(y, est.labels_)) > 0.95
    np.testing.assert_array_equal(est.cut(9), est.labels_)
    assert est.k_support_["n_clusters"][0] == 9


def test_rare_types_are_found_from_a_memory_map_with_weights(cells, tmp_path):
    X, y = with_fewer_common_rows(cells)
    np.save(tmp_path / "cells.npy", X)
    weights = np.random.default_rng(0).uniform(0.5, 3, len(X))
    est = jmcm.MCM().fit(np.load(tmp_path / "cells.npy", mmap_mode="r"), sample_weight=weights)
    assert est.n_clusters_ == 9 and min(f1_of_rare_types(y, est.labels_)) > 0.95


def test_a_rare_type_adds_up_over_batches(cells):
    X, y = with_fewer_common_rows(cells)
    est, order = jmcm.MCM(), np.argsort(y, kind="stable")
    for start in range(8):  # five rows of the rarest type in each
        est.partial_fit(X[order[start::8]])
    assert est.n_clusters_ == 9 and min(f1_of_rare_types(y, est.predict(X))) > 0.95
    assert est.summary()["size"].sum() == pytest.approx(len(X))


@pytest.mark.parametrize("kind", data.UNIMODAL)
def test_more_rows_of_one_group_are_still_one_cluster(kind):
    est = jmcm.MCM().fit(data.unimodal(kind, 65_000, 2, seed=0).astype(np.float32))
    assert est.n_clusters_ == 1


def test_one_gaussian_gains_no_components():
    est = jmcm.MCM().fit(data.unimodal("gaussian", 400_000, 8, seed=0).astype(np.float32))
    assert est.n_clusters_ == 1 and n_components(est) <= 8


def test_hundreds_of_groups_are_all_found(crowded):
    _, y, est = crowded
    assert ari(y, est.labels_) > 0.98 and abs(est.n_clusters_ - 350) < 7
    assert est.summary()["size"].tolist() == np.bincount(est.labels_).tolist()


def test_neighbourhoods_answer_as_the_whole_mixture_does(crowded, tmp_path):
    X, _, est = crowded
    rows, model = X[::300], est.model_
    assert est._state.neighbours.shape == (n_components(est), 32)
    whole = model.replace(index=None)
    np.testing.assert_allclose(est.score_samples(rows), whole.log_density(rows), atol=1e-3)
    np.testing.assert_allclose(est.predict_proba(rows), whole.predict_proba(rows), atol=1e-3)
    np.testing.assert_array_equal(model.predict(rows), est.labels_[::300])
    est.save(tmp_path / "model")
    np.testing.assert_array_equal(jmcm.load(tmp_path / "model").predict(X), est.labels_)


@pytest.mark.parametrize(
    "limit, value, words",
    [("MOST_COMPONENTS", 300, "300 components"), ("MOST_ROUNDS", 1, "1 round")],
)
def test_a_limit_that_ends_growth_is_reported(crowded, monkeypatch, limit, value, words):
    monkeypatch.setattr(rounds, limit, value)
    with pytest.warns(jmcm.ClusteringWarning) as caught:
        est = jmcm.MCM().fit(crowded[0])
    assert any(f"growing at the limit of {words}" in str(each.message) for each in caught)
    assert n_components(est) <= (value if limit == "MOST_COMPONENTS" else 512)


def test_a_thin_curve_is_not_halved_for_ever():
    turns = np.random.default_rng(0).uniform(0, 5, 65_000)
    est = jmcm.MCM(1).fit(np.column_stack([np.cos(turns), np.sin(turns)]).astype(np.float32))
    assert n_components(est) <= 1024


def test_a_rare_group_of_angles_is_found_across_the_seam():
    X, y = groups([[2, 2], [4.3, 2], [0, 5]], [4000, 4000, 30], spread=0.15)
    est = jmcm.MCM(period=2 * np.pi, summary_size=256).fit(X % (2 * np.pi))
    assert est.n_clusters_ == 3 and data.best_f1(y == 2, est.labels_) == 1
