import numpy as np
import pytest
from sklearn.decomposition import PCA

import jmcm
from tests.helpers import ari, groups


def test_skewed_columns_are_straightened_and_the_density_still_integrates_to_one():
    X, y = groups([[0, 0], [2.5, 0], [0, 2.5]], 200, spread=0.4)
    est = jmcm.MCM(3).fit(np.exp(X))
    assert est.model_.frame.warp.bent.any() and ari(y, est.labels_) > 0.98
    ticks = np.sinh(np.linspace(-2, 6, 300))
    density = np.exp(est.score_samples(np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)))
    total = np.trapezoid(np.trapezoid(density.reshape(300, 300), ticks), ticks)
    assert total == pytest.approx(1, abs=0.01)


def test_many_columns_are_reduced_inside_the_model():
    X, y = groups(np.random.default_rng(3).normal(0, 1.5, (3, 60)), 150)
    est = jmcm.MCM().fit(X[::2])
    assert est.model_.mixture.centres.shape[1] == 16
    assert est.modes_.shape[1] == 60
    assert ari(y[1::2], est.predict(X[1::2])) == 1


def test_rows_too_wide_for_a_matrix_of_columns_by_columns():
    y = np.arange(40) % 2
    X = np.random.default_rng(0).normal(size=(40, 70_000)) + 0.5 * y[:, None]
    assert ari(y, jmcm.MCM(2).fit_predict(X)) == 1


def test_the_number_of_dimensions_can_be_set():
    X, y = groups([[0, 0, 0], [6, 6, 6]], 100)
    est = jmcm.MCM(2, n_dimensions=1).fit(X)
    assert est.model_.transform(X).shape == (200, 1) and ari(y, est.labels_) == 1


def principal_components(n_columns=30):
    X, y = groups(np.random.default_rng(0).normal(0, 1.2, (3, n_columns)), 150)
    return PCA().fit_transform(X), y


def test_principal_components_keep_their_unit():
    scores, y = principal_components()
    assert ari(y, jmcm.MCM(3).fit_predict(scores)) > 0.99
    assert ari(y, jmcm.MCM(3, standardize=False).fit_predict(scores[:, ::-1])) > 0.99


@pytest.mark.parametrize("standardize, alike", [("auto", False), (True, False), (False, True)])
def test_a_tables_columns_are_standardised_unless_the_user_says_no(standardize, alike):
    X = groups([[0, 0], [8, 8]], 100)[0] * [1, 3]
    frame = jmcm.MCM(2, standardize=standardize, decorrelate=False).fit(X).model_.frame
    assert np.isclose(*np.diag(frame.forward)) == alike


@pytest.mark.parametrize("units", [np.geomspace(1e3, 1e-3, 8), np.r_[1e4, np.ones(7)]])
def test_rescaling_a_plain_tables_columns_changes_nothing(units):
    X, _ = groups(np.random.default_rng(1).normal(0, 1.5, (4, 8)), 80)
    np.testing.assert_array_equal(jmcm.MCM(4).fit_predict(X * units), jmcm.MCM(4).fit_predict(X))


def test_a_rare_flag_is_not_taken_for_coarse_rounding():
    rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], 300)
    flags = np.eye(900, 6)
    X = np.hstack(
        [rng.normal(9 * np.eye(3)[y]).repeat(4, axis=1) + rng.normal(size=(900, 12)), flags]
    )
    est = jmcm.MCM().fit(X / X.std(axis=0))
    assert ari(y, est.labels_) > 0.95
