import numpy as np
import pytest

import jmcm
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
