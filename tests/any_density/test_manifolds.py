import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcm
from tests.helpers import ari

RNG = np.random.default_rng(0)
TURN = 2 * np.pi


def dihedrals(x):
    return jnp.cos(3 * x[0]) + jnp.cos(2 * x[1])


def cubic(x):
    return 3 * jnp.sum(x**4)


def on_sphere(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize("low", [0, -np.pi])
def test_a_torus_has_an_euler_characteristic_of_zero(low):
    X = RNG.uniform(low, low + TURN, (300, 2))
    counts = [len(jmcm.find_critical_points(dihedrals, X, i, period=TURN)) for i in range(3)]
    result = jmcm.cluster_density(dihedrals, X, period=TURN)
    assert counts == [6, 12, 6] and (len(result.modes), len(result.saddles)) == (6, 12)
    assert result.graph.complete and np.abs(result.modes - low - np.pi).max() < np.pi + 1e-4
    losses = jmcm.merge_losses(dihedrals, X, result)
    np.testing.assert_allclose(losses, result.tree.loss, rtol=1e-3)


def test_a_sphere_has_an_euler_characteristic_of_two():
    X = on_sphere(RNG.normal(size=(300, 3)))
    counts = [len(jmcm.find_critical_points(cubic, X, i, sphere=True)) for i in range(3)]
    basins = jmcm.find_modes(cubic, X, sphere=True)
    graph = jmcm.find_saddles(cubic, X, basins, sphere=True)
    assert counts == [8, 12, 6] and (len(graph.modes), len(graph.saddles)) == (6, 12)
    np.testing.assert_allclose(np.abs(graph.modes).max(axis=1), 1, atol=1e-4)
    np.testing.assert_allclose(graph.saddle_log_density, 1.5, atol=1e-4)
    assert np.mean(np.abs(basins.modes[basins.row_modes]).argmax(1) == np.abs(X).argmax(1)) > 0.98
    result = jmcm.cluster_density(cubic, X, sphere=True)
    np.testing.assert_allclose(jmcm.merge_losses(cubic, X, result), result.tree.loss, rtol=1e-3)


def test_a_cylinder_asks_the_density_only_within_the_rows_window():
    def density(x):
        return jnp.where(x[0] < 0, jnp.nan, jnp.cos(x[0] * TURN / 24) - (x[1] ** 2 - 1) ** 2)

    X = RNG.uniform([0, -1.5], [24, 1.5], (200, 2))
    assert len(jmcm.cluster_density(density, X, period=[24, None]).modes) == 2


@pytest.mark.parametrize("k", [3, None])
def test_the_estimator_joins_groups_across_the_seam(k, tmp_path):
    y = np.repeat([0, 1, 2], 200)
    X = np.array([[0, 0], [180, 0], [359, 9]])[y] + RNG.normal(0, [18, 1], (600, 2))
    X[:, 0] %= 360
    est = jmcm.MCM(k, period=[360, None]).fit(X)
    assert est.n_clusters_ == 3 and ari(y, est.labels_) > 0.99
    assert np.all((est.modes_[:, 0] >= 0) & (est.modes_[:, 0] <= 360))
    est.save(tmp_path / "model")
    turned = X + np.array([720, 0])
    np.testing.assert_array_equal(jmcm.load(tmp_path / "model").predict(turned), est.labels_)
    np.testing.assert_array_equal(jax.jit(jmcm.Model.predict)(est.model_, turned), est.labels_)
    grid = np.stack(np.meshgrid(np.arange(0.0, 360, 4), np.arange(-6, 15, 0.25)), -1).reshape(-1, 2)
    assert np.exp(est.score_samples(grid)).sum() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"period": [1, 2, 3]}, "3 entries"),
        ({"period": -1}, "positive number"),
        ({"sphere": True}, "rows of length 1"),
        ({"sphere": True, "period": 1}, "no scales or period"),
    ],
)
def test_a_wrong_manifold_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jmcm.cluster_density(dihedrals, RNG.uniform(2, 3, (9, 2)), **options)


def test_the_papers_mixture_has_no_period():
    with pytest.raises(ValueError, match="period needs local"):
        jmcm.MCM(period=1, covariance="shared").fit(RNG.uniform(size=(9, 2)))
