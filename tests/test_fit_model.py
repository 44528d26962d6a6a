"""The whole fit under JAX's transformations. Tests share a few shapes, as each compiles."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcm
from jmcm.device.programs import Effort, compiler_options
from jmcm.traced import summarising
from jmcm.traced.merging import inherited_numbers
from tests.helpers import ari, compilations, groups, same_partition

CORNERS = np.array([[0, 0], [9, 0], [0, 9], [9, 9], [20, 0], [20, 9]])
KEY, ONES, MOST = jax.random.key(0), np.ones(240), 4
quickly = functools.partial(jax.jit, compiler_options=compiler_options(Effort.LOW))


def corners(which, seed=0):
    return groups(CORNERS[list(which)], 240 // len(which), seed)


def fit(X, weights=ONES, key=KEY, init=None):
    return jmcm.fit_model(key, X, sample_weight=weights, max_clusters=MOST, init=init)


def shapes(tree):
    return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_it_counts_the_groups_in_a_model_of_one_shape(k, caplog):
    first, (X, y) = fit(corners([0, 1])[0]), corners(range(k), seed=k)
    with compilations(caplog) as compiled:
        model = fit(X, key=jax.random.key(k))
    assert not [name for name in compiled if "_fit" in name] and shapes(model) == shapes(first)
    assert model.n_clusters == k and model.converged and same_partition(model.predict(X), y)
    assert model.n_clusters.dtype == jnp.int32 and model.converged.dtype == bool
    shares = np.asarray(model.predict_proba(X))
    assert shares.shape == (240, MOST) and not shares[:, k:].any()
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-5)


@pytest.mark.parametrize("scale, offset", [(1e-12, 0), (1e12, 0), (1, 1e4)])
def test_rows_may_have_any_scale_and_the_density_is_in_their_units(scale, offset):
    X, y = corners(range(3))
    plain, moved = fit(X), fit(X * scale + offset)
    assert moved.converged and same_partition(moved.predict(X * scale + offset), y)
    expected = plain.log_density(X).mean() - 2 * np.log(scale)
    assert float(moved.log_density(X * scale + offset).mean()) == pytest.approx(
        float(expected), abs=0.1
    )
    assert float(plain.log_density(X).mean()) == pytest.approx(
        -np.log(3 * 2 * np.pi * np.e), abs=0.15
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_row_shows_in_converged_unless_it_has_no_weight(bad):
    X, y = corners(range(3))
    X[5, 1] = bad
    model = fit(X)
    assert not model.converged and model.predict(X)[5] == -1
    assert same_partition(np.delete(model.predict(X), 5), np.delete(y, 5))
    assert fit(X, ONES * (np.arange(240) != 5)).converged
    assert not fit(corners(range(3))[0], np.where(np.arange(240) == 5, -1.0, 1)).converged


@pytest.mark.parametrize(
    "X, weights", [(np.full((240, 2), np.nan), ONES), (np.eye(240, 2), 0 * ONES)]
)
def test_with_no_usable_row_there_is_still_a_model(X, weights):
    model = fit(X, weights)
    assert not model.converged and np.isfinite(model.predict_log_proba(np.ones((3, 2)))).all()


def test_equal_rows_are_one_cluster_and_copies_make_none():
    model = fit(np.full((240, 2), 3.0))
    assert model.n_clusters == 1 and model.converged
    assert fit(np.repeat(corners([0])[0][:60], 4, axis=0)).n_clusters == 1


def test_too_many_clusters_show_in_converged():
    X, y = corners(range(6))
    model = fit(X)
    assert model.n_clusters == MOST and not model.converged
    assert len(set(zip(y, model.predict(X).tolist(), strict=True))) == 6


def test_weights_shape_the_density():
    X, y = corners(range(3))
    model = fit(X, np.array([0.0, 1, 3])[y])
    assert model.n_clusters == 2
    assert np.mean(model.sample(KEY, 4000)[:, 1] > 4.5) == pytest.approx(0.75, abs=0.03)


def test_many_data_sets_are_fitted_at_once_and_no_gradient_flows_through_a_fit():
    sets = [groups(2 * CORNERS[:k], 240 // k) for k in (2, 3, 4)]
    keys = jax.random.split(KEY, 3)

    def loss(X, key):
        model = jmcm.fit_model(key, X, n_components=8, max_clusters=MOST)
        return model.log_density(X).sum(), model

    rows = np.stack([X for X, _ in sets])
    slopes, models = quickly(jax.vmap(jax.grad(loss, has_aux=True)))(rows, keys)
    assert models.n_clusters.tolist() == [2, 3, 4] and models.mixture.centres.shape == (3, 8, 2)
    for (X, y), slope, place in zip(sets, slopes, range(3), strict=True):
        model = jax.tree.map(lambda leaf, place=place: leaf[place], models)
        assert same_partition(model.predict(X), y)
        expected = jax.grad(lambda X, model=model: model.log_density(X).sum())(X)
        np.testing.assert_allclose(slope, expected, atol=1e-3)


def test_a_model_is_the_carry_of_a_scan_and_clusters_keep_their_numbers():
    # The groups drift, a third appears, the first goes, and a batch is spoilt.
    steps = [[0, 1], [0, 1], [0, 1, 4], [1, 4], [1, 4], [1, 4]]
    rows = np.stack([corners(which, seed)[0] + 0.3 * seed for seed, which in enumerate(steps)])
    rows[4, 0, 0] = np.nan

    def refresh(model, step):
        model = fit(step[0], key=step[1], init=model)
        return model, (model.predict(CORNERS + 1.0), model.n_clusters, model.converged)

    first = fit(rows[0])
    run = quickly(lambda model: jax.lax.scan(refresh, model, (rows, jax.random.split(KEY, 6))))
    labels, counts, converged = run(first)[1]
    assert counts.tolist() == [2, 2, 3, 2, 2, 2]
    assert converged.tolist() == [True] * 4 + [False, True]
    before = first.predict(CORNERS + 1.0)
    assert set(labels[:3, 0].tolist()) == {int(before[0])}
    assert set(labels[:, 1].tolist()) == {int(before[1])} and set(labels[2:, 4].tolist()) == {2}


def test_an_estimators_model_is_a_start_and_a_large_newcomer_takes_no_ones_number():
    old = jmcm.MCM(2).fit(corners([0, 1])[0])
    X, y = groups(CORNERS[[0, 1, 4]], [40, 30, 170])
    model = jmcm.fit_model(KEY, X, 3, init=old.model_)
    assert model.converged and model.predict_proba(X).shape == (240, 3)
    np.testing.assert_array_equal(model.predict(X), np.where(y < 2, old.predict(X), 2))


def test_numbers_follow_the_most_weight_and_new_clusters_take_the_lowest_free():
    new, old = np.array([0, 0, 1, 2, 3]), np.array([3, 1, 3, -1, 9])
    assert inherited_numbers(new, old, np.array([5.0, 1, 2, 9, 9]), 4, 5).tolist() == [3, 0, 1, 2]


def test_sixty_four_columns_are_taken_as_they_are():
    X, y = groups(20 * np.eye(3, 64), [120, 80, 50])
    model = jmcm.fit_model(KEY, X, 3, n_components=4)
    assert model.mixture.centres.shape == (4, 64)
    assert model.converged and ari(y, model.predict(X)) == 1


def test_many_rows_are_sampled_by_their_weights():
    X, y = groups(CORNERS[:2], 15_000)
    sampled = quickly(summarising.summarise)(X, np.array([1.0, 4])[y], np.uint32(0))
    weights = np.asarray(sampled.points.weights)
    assert len(weights) == summarising.MOST_POINTS and weights.min() > 0
    assert weights[sampled.rows[:, 0] > 4.5].sum() == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(
    "changes, error, message",
    [
        ({"X": np.zeros(9)}, ValueError, "must be a matrix"),
        ({"X": np.zeros((0, 2))}, ValueError, "must be a matrix"),
        ({"X": np.zeros((9, 65))}, ValueError, "up to 64"),
        ({"key": 0}, ValueError, "one JAX key"),
        ({"key": np.zeros((9, 2))}, ValueError, "one JAX key"),
        ({"n_clusters": 0}, ValueError, "n_clusters"),
        ({"n_clusters": 10}, ValueError, "9 rows"),
        ({"n_clusters": 3, "n_components": 2}, ValueError, "2 components"),
        ({"max_clusters": 2.5}, ValueError, "max_clusters"),
        ({"sample_weight": np.ones(3)}, ValueError, "sample_weight has shape"),
        ({"init": jmcm.MCM()}, TypeError, "init must be a Model"),
    ],
)
def test_bad_arguments_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        jmcm.fit_model(**{"key": KEY, "X": np.zeros((9, 2))} | changes)
