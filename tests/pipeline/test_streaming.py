import numpy as np
import optax
import pytest

import jmcm
from tests.helpers import ari, groups, two_blobs


@pytest.mark.parametrize("k", [3, None])
def test_ten_batches_come_close_to_one_fit(k):
    X, y = jmcm.datasets.make_circles(2000, random_state=0)
    est = jmcm.MCM(k)
    for batch in np.split(np.random.default_rng(0).permutation(X), 10):
        est.partial_fit(batch)
    assert ari(y, est.predict(X)) > ari(y, jmcm.MCM(k).fit_predict(X)) - 0.02
    assert est.summary()["size"].sum() == len(X) and len(est.labels_) == 200


def test_a_group_that_first_appears_late_is_found():
    est = jmcm.MCM()
    for seed in range(9):
        est.partial_fit(two_blobs(seed)[0], optimizer=optax.sgd(0.05))
    assert est.n_clusters_ == 2
    late, y = groups([[0, 0], [8, 0], [4, 9]], [80, 80, 40], seed=9)
    assert ari(y, est.partial_fit(late).labels_) == 1


def test_an_optimizer_that_diverges_is_reported_and_does_no_harm():
    X, y = two_blobs()
    est = jmcm.MCM(2).fit(X)
    with pytest.warns(jmcm.ClusteringWarning, match="learning rate"):
        est.partial_fit(X[::10], optimizer=optax.sgd(1e4))
    assert ari(y, est.predict(X)) == 1


def test_a_column_that_starts_to_vary_is_reported():
    X, _ = two_blobs()
    est = jmcm.MCM(2).fit(X * [1, 0])
    with pytest.warns(jmcm.ClusteringWarning, match="constant in the first batch"):
        est.partial_fit(X[::10])
    assert est.model_.transform(X).shape[1] == 2


def test_a_group_that_differs_in_a_constant_column_is_born():
    X = two_blobs()[0] * [1, 0] + [0, 5]
    est = jmcm.MCM().fit(X)
    with pytest.warns(jmcm.ClusteringWarning, match="constant in the first batch|flags or codes"):
        est.partial_fit(X[:100] * [1, 0])
    assert set(est.labels_) == {2} and set(est.predict(X)) == {0, 1}
