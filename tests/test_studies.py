"""The paper's studies, on fewer samples than the benchmark."""

import numpy as np
import pytest

import jmcm
from benchmarks.studies import SETTINGS
from tests.helpers import ari


@pytest.mark.parametrize(
    "make, k, least",
    [(jmcm.datasets.make_circles, 3, 0.995), (jmcm.datasets.make_quadrimodal, 4, 0.85)],
)
def test_generated_studies(make, k, least):
    samples = [make(random_state=seed) for seed in range(5)]
    assert np.mean([ari(y, jmcm.MCM(k).fit_predict(X)) for X, y in samples]) >= least


@pytest.mark.parametrize(
    "name, k, least", [("olive", 3, 0.99), ("wireless", 4, 0.92), ("t4_8k", 6, 0.99)]
)
def test_real_studies(public_data, name, k, least):
    X, y = getattr(public_data, name)()
    assert public_data.ari(y, jmcm.MCM(k).fit_predict(X)) >= least


def test_real_studies_without_k(public_data):
    """The oils have areas within regions, one room has two peaks, and two penguins nearly touch."""
    scores = [
        public_data.ari(y, jmcm.MCM(random_state=seed).fit_predict(X))
        for X, y in (public_data.olive(), public_data.wireless(), public_data.penguins())
        for seed in range(3)
    ]
    assert np.mean(scores) > 0.75


def test_the_papers_mixture_gives_the_papers_figure_on_wireless(public_data):
    X, y = public_data.wireless()
    assert public_data.ari(y, jmcm.MCM(4, covariance="shared").fit_predict(X)) >= 0.92


@pytest.mark.parametrize("settings", ["paper's rules", '"aicc"'])
def test_the_papers_settings_label_wireless_from_200_rows(public_data, settings):
    (X, y), scores = public_data.wireless(), []
    for seed in range(8):
        fitted, rest = np.split(np.random.default_rng(seed).permutation(len(X)), [200])
        est = jmcm.MCM(4, **SETTINGS[settings]).fit(X[fitted])
        scores.append(ari(y[rest], est.predict(X[rest])))
    assert np.mean(scores) > 0.88


def test_the_papers_full_settings_give_its_figure_on_the_olive_oils(public_data):
    X, y = public_data.olive()
    assert ari(y, jmcm.MCM(3, **SETTINGS["paper's rules"]).fit_predict(X)) > 0.99


@pytest.mark.parametrize("name", ["sipu_spiral", "sipu_jain"])
def test_thin_shapes(public_data, name):
    X, y = public_data.labelled_set(name)
    assert public_data.ari(y, jmcm.MCM(int(y.max())).fit_predict(X)) > 0.99


def test_real_data(public_data):
    X, y = public_data.real_set("cell_zheng_sorted")
    assert public_data.ari(y, jmcm.MCM(public_data.n_classes(y)).fit_predict(X)) > 0.9


def test_the_tables_that_newcomers_try(public_data):
    X, y = public_data.penguins()
    est = jmcm.MCM().fit(X)
    assert public_data.ari(y, est.cut(3)) > 0.94
    assert jmcm.MCM().fit(public_data.shoppers()).n_clusters_ == 5


@pytest.mark.xfail(reason="The default seed joins two shapes.", raises=AssertionError)
def test_t4_8k_has_six_shapes(public_data):
    X, y = public_data.t4_8k()
    for seed in range(3):
        est = jmcm.MCM(random_state=seed).fit(X)
        assert est.n_clusters_ == 6 and public_data.ari(y, est.labels_) >= 0.99


def test_the_galaxies_have_at_least_three_groups(public_data):
    assert 3 <= jmcm.MCM().fit(public_data.galaxies()).n_clusters_ <= 7
