"""The paper's studies, on fewer samples than the benchmark."""

import numpy as np
import pytest

import jmcm
from tests.helpers import ari


@pytest.mark.parametrize(
    "make, k, least",
    [(jmcm.datasets.make_circles, 3, 0.995), (jmcm.datasets.make_quadrimodal, 4, 0.85)],
)
def test_generated_studies(make, k, least):
    samples = [make(random_state=seed) for seed in range(5)]
    assert np.mean([ari(y, jmcm.MCM(k).fit_predict(X)) for X, y in samples]) >= least


@pytest.mark.parametrize(
    "name, k, least", [("olive", 3, 0.99), ("wireless", 4, 0.87), ("t4_8k", 6, 0.99)]
)
@pytest.mark.parametrize("given", [True, False])
def test_real_studies(public_data, name, k, least, given):
    X, y = getattr(public_data, name)()
    est = jmcm.MCM(k if given else None).fit(X)
    assert est.n_clusters_ == k
    assert public_data.ari(y, est.labels_) >= least


@pytest.mark.slow
def test_the_papers_mixture_gives_the_papers_figure_on_wireless(public_data):
    X, y = public_data.wireless()
    assert public_data.ari(y, jmcm.MCM(4, covariance="shared").fit_predict(X)) >= 0.92


@pytest.mark.parametrize("name", ["sipu_spiral", "sipu_jain", "fcps_wingnut"])
def test_thin_shapes(public_data, name):
    X, y = public_data.labelled_set(name)
    assert public_data.ari(y, jmcm.MCM(int(y.max())).fit_predict(X)) > 0.99


@pytest.mark.parametrize("name, least", [("cell_zheng_sorted", 0.9), ("cyto_multicenter", 0.95)])
@pytest.mark.slow
def test_real_data(public_data, name, least):
    X, y = public_data.real_set(name)
    assert public_data.ari(y, jmcm.MCM(public_data.n_classes(y)).fit_predict(X)) > least


def test_the_tables_that_newcomers_try(public_data):
    X, y = public_data.penguins()
    est = jmcm.MCM().fit(X)
    assert est.n_clusters_ == 3 and public_data.ari(y, est.labels_) > 0.94
    assert jmcm.MCM().fit(public_data.shoppers()).n_clusters_ == 5
    assert 3 <= jmcm.MCM().fit(public_data.galaxies()).n_clusters_ <= 7
