import jax
import numpy as np
import pytest

import jmcm
from tests.helpers import groups, same_partition

X, _ = jmcm.datasets.make_quadrimodal(200, random_state=0)


def assert_same_fit(first, second):
    np.testing.assert_allclose(first.modes_, second.modes_, atol=1e-6)
    np.testing.assert_allclose(first.linkage_, second.linkage_, rtol=1e-6, atol=1e-9)


def test_the_same_seed_gives_the_same_result_and_changes_no_setting():
    before = dict(jax.config.values)
    assert_same_fit(*(jmcm.MCM(4, random_state=7).fit(X) for _ in range(2)))
    assert dict(jax.config.values) == before


def test_the_order_of_the_rows_does_not_matter():
    order = np.random.default_rng(0).permutation(len(X))
    np.testing.assert_array_equal(
        jmcm.MCM(4).fit_predict(X[order]), jmcm.MCM(4).fit_predict(X)[order]
    )


def test_integer_weights_are_repeats_and_zero_is_removal():
    weights = np.random.default_rng(0).integers(0, 4, len(X))
    weighted = jmcm.MCM(4).fit(X, sample_weight=weights)
    repeated = jmcm.MCM(4).fit(np.repeat(X, weights, axis=0))
    assert_same_fit(weighted, repeated)
    np.testing.assert_array_equal(np.repeat(weighted.labels_, weights), repeated.labels_)


def test_the_scale_of_the_weights_does_not_change_the_clusters():
    small = jmcm.MCM(4).fit(X, sample_weight=np.full(len(X), 1e-3))
    assert same_partition(small.labels_, jmcm.MCM(4).fit_predict(X))


def test_a_prediction_does_not_depend_on_its_batch(circles):
    est = circles[2]
    rows = np.random.default_rng(0).uniform(-6, 6, (9000, 2))
    whole = est.predict(rows, len(est.modes_) // 2)
    pieces = [est.predict(part, len(est.modes_) // 2) for part in np.split(rows, [1, 8, 700, 5000])]
    np.testing.assert_array_equal(np.concatenate(pieces), whole)


def test_predict_is_cut_at_every_k(circles):
    X, _, est = circles
    np.testing.assert_array_equal(est.cut(3), est.labels_)
    for k in range(1, est.tree_.n_occupied + 1):
        labels = est.cut(k)
        np.testing.assert_array_equal(est.predict(X, n_clusters=k), labels)
        assert np.unique(labels).tolist() == list(range(k))
        assert len(set(zip(labels, est.cut(max(k - 1, 1)), strict=True))) == k
    with pytest.warns(jmcm.ClusteringWarning, match="Asked for 5000"):
        assert est.cut(5000).max() + 1 == est.tree_.n_occupied


def test_a_new_row_goes_to_its_basin_and_not_to_the_nearest_mode():
    rng = np.random.default_rng(0)
    rows = np.concatenate([rng.normal(0, 3, 2000), rng.normal(13, 0.7, 500)])[:, None]
    est = jmcm.MCM(2, bandwidth=1.5, unskew=False).fit(rows)
    grid = np.linspace(-5, 15, 400)[:, None]
    valley = est.saddles_[est.tree_.saddle[0], 0]
    labels = est.predict(grid)
    nearest = est.tree_.cut(2)[np.abs(grid - est.modes_.T).argmin(axis=1)]
    clear = np.abs(grid[:, 0] - valley) > 0.1
    assert same_partition(labels[clear], grid[clear, 0] > valley)
    assert np.any(labels[clear] != nearest[clear])


@pytest.mark.parametrize("distance", [1e3, 1e8, 1e30, 1e200])
def test_a_far_row_gets_a_label_and_a_finite_density(blobs, distance):
    est, rows = blobs[2], [[-distance, 0], [distance, 0]]
    assert est.predict(rows).tolist() == est.labels_[[0, -1]].tolist()
    assert np.isfinite(est.score_samples(rows)).all()
    np.testing.assert_allclose(est.predict_proba(rows).sum(axis=1), 1)
    assert est.outlier_score(rows).tolist() == [1, 1]


@pytest.mark.parametrize("direction", [[1, 0], [0, 1], [0.8, 0.6]])
def test_a_far_row_goes_to_the_group_that_it_is_beside(direction):
    centres = np.outer([-10, 0, 10], direction)
    X, _ = groups(centres, 300)
    est, across = jmcm.MCM(3).fit(X), np.array([-direction[1], direction[0]])
    rows = np.concatenate([centres + distance * across for distance in (12, -12, 25)])
    expected = np.tile(est.predict(centres), 3)
    for labels in (est.predict(rows), est.model_.predict(rows), est.predict_proba(rows).argmax(1)):
        np.testing.assert_array_equal(labels, expected)


def test_the_library_works_under_strict_promotion():
    (rows, y), key = groups([[0, 0], [8, 0]], 60), jax.random.key(0)
    with jax.numpy_dtype_promotion("strict"):
        est = jmcm.MCM(noise_threshold=0.99999).fit(rows).partial_fit(rows[::6])
        assert len(est.summary()) == 2 and est.sample(key, 3, 1).shape == (3, 2)
        density = jmcm.kde_density(rows, 1.0)
        assert same_partition(jmcm.cluster_density(density, rows).cut(2), y)
        for model in (est.model_, jmcm.fit_model(key, rows, 2)):
            assert same_partition(jax.jit(jmcm.Model.predict)(model, rows), y)
            slopes = jax.grad(lambda m: m.predict_log_proba(rows)[:, 0].sum())(model)
            assert np.isfinite(slopes.mixture.centres).all()
            assert np.isfinite(jax.grad(model.mixture)(model.transform(rows[0]))).all()
        mixture = jmcm.refine_mixture(jmcm.fit_fixed_mixture(rows, 2), rows, n_steps=2)
        assert np.isfinite(mixture(rows[0])) and np.isfinite(density(rows[0]))
        assert jax.config.jax_numpy_dtype_promotion == "strict"


def test_the_library_is_clean_under_debug_nans():
    rows, y = groups([[0, 0], [8, 0]], 60)
    with jax.debug_nans():
        est = jmcm.MCM(noise_threshold=0.99999).fit(rows).partial_fit(rows[::6])
        assert same_partition(est.predict_proba(rows).argmax(axis=1), y)
        assert same_partition(jmcm.cluster_density(jmcm.kde_density(rows, 1.0), rows).cut(2), y)
