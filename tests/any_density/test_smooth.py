import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jmcm
from benchmarks.newton import quadrimodal_density
from tests.helpers import ari, random_mixture, same_partition, two_blobs, x64


def assert_points(found, expected, atol):
    np.testing.assert_allclose(found[np.argsort(found[:, 0])], expected, atol=atol)


def test_the_quadrimodal_density_gives_exactly_its_critical_points():
    X, y = jmcm.datasets.make_quadrimodal(random_state=0)
    result = jmcm.cluster_density(quadrimodal_density, X)
    modes = [
        (-0.999027, -0.997202),
        (-0.962194, 1.01029),
        (0.983847, -0.976922),
        (0.993137, 1.0006),
    ]
    saddles = [
        (-0.795981, 0.373866),
        (-0.50668, 1.303442),
        (0.403875, 0.190445),
        (0.491747, -0.545226),
    ]
    assert_points(result.modes, modes, 1e-4)
    assert_points(result.saddles, saddles, 1e-4)
    assert_points(
        jmcm.find_critical_points(quadrimodal_density, X, 0), [(-0.24547, 0.622063)], 1e-4
    )
    heights = [-2.872694, -3.084506, -3.147667, -3.330397]
    np.testing.assert_allclose(result.graph.saddle_log_density, heights, atol=1e-4)
    assert ari(y, result.cut(4)) > 0.9


def mueller_brown(point):
    x, y = point[0] - jnp.array([1, 0, -0.5, -1]), point[1] - jnp.array([0, 0.5, 1.5, 1])
    a, b, c = jnp.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
    return -jnp.sum(jnp.array([-200, -100, -170, 15]) * jnp.exp(a * x**2 + b * x * y + c * y**2))


def test_the_mueller_brown_surface():
    X = np.random.default_rng(0).uniform([-1.3, -0.2], [1, 1.9], (400, 2))
    result = jmcm.cluster_density(mueller_brown, X)
    assert_points(result.modes, [(-0.558, 1.442), (-0.050, 0.467), (0.623, 0.028)], 1e-3)
    assert_points(result.saddles, [(-0.822, 0.624), (0.212, 0.293)], 1e-3)
    middle = np.abs(result.modes[:, 0]).argmin()
    assert (result.adjacency == middle).any(axis=1).all()


def test_the_search_of_a_periodic_density_stays_near_the_rows():
    X = np.random.default_rng(0).uniform(-1, 7, (100, 1))
    result = jmcm.cluster_density(lambda x: jnp.cos(x[0]), X)
    assert_points(result.modes[:2], [[0], [2 * np.pi]], 1e-4)
    assert np.abs(result.saddles).max() < 20 and result.graph.complete


def test_a_kde_clusters_and_a_constant_factor_changes_nothing():
    X, y = two_blobs()
    density = jmcm.kde_density(X, 0.6)
    plain, shifted = (jmcm.cluster_density(f, X) for f in (density, lambda x: density(x) + 30))
    assert same_partition(plain.cut(2), y) and same_partition(shifted.cut(2), y)
    np.testing.assert_allclose(shifted.tree.loss[0], plain.tree.loss[0], rtol=1e-3)


def test_scales_handle_columns_of_very_different_spread():
    X, y = two_blobs()
    units = np.array([1e-3, 1e3])
    mixture = jmcm.Mixture(np.array([[0.0, 0], [8, 0]]), np.log([0.5, 0.5]), np.ones(2))
    result = jmcm.cluster_density(lambda x: mixture(x / units), X * units, scales=units)
    assert same_partition(result.cut(2), y)


@pytest.mark.parametrize(
    "density, message",
    [
        (lambda x: -(x[0] ** 2), "flat ridge"),
        (lambda x: -((jnp.sum(x**2) - 1) ** 2), "flat ridge"),
        (lambda x: jnp.log(x[0]) - x @ x, "returned NaN at row"),
        (lambda x: jnp.where(x @ x < 0.01, jnp.nan, -x @ x), "ran into NaN"),
        (lambda x: -(x**2), "must return a scalar"),
    ],
)
def test_a_density_that_is_no_morse_function_is_named(density, message):
    X = np.random.default_rng(0).normal(size=(40, 2))
    with pytest.raises(ValueError, match=message):
        jmcm.cluster_density(density, X[np.linalg.norm(X, axis=1) > 0.2])


@pytest.fixture(scope="module")
def clustered():
    mixture, X = random_mixture(3, 2)
    return mixture, X, jmcm.cluster_density(mixture, X)


def test_critical_points_and_their_heights_are_differentiable(clustered):
    mixture, _, result = clustered
    points = np.concatenate([result.modes, result.saddles])
    with x64():
        check_grads(jax.jit(lambda m: jmcm.track_critical_points(m, points)), (mixture,), order=1)


def test_derivatives_do_not_come_from_the_steps():
    def mode(a):
        return jmcm.track_critical_points(
            lambda x: a * x[0] - jnp.exp(x[0]), [[np.log(2)]], n_steps=0
        )

    position, height = jax.jacfwd(mode)(2.0)
    np.testing.assert_allclose([position[0, 0], height[0]], [0.5, np.log(2)], rtol=1e-5)


def test_losses_in_jax_are_the_trees_and_are_differentiable(clustered):
    mixture, X, result = clustered
    assert len(result.tree.loss) >= 2
    losses = jax.jit(jmcm.merge_losses)
    np.testing.assert_allclose(losses(mixture, X, result), result.tree.loss, rtol=1e-3, atol=1e-4)
    with x64():
        check_grads(lambda m, X: losses(m, X, result), (mixture, X), order=1, eps=1e-6)


def test_gradients_of_losses_are_finite_with_padding_and_far_rows(clustered):
    mixture, X, result = clustered
    X = np.vstack([X[:-1], [1e7, -1e7]])
    gradients = jax.grad(lambda m, X: jmcm.merge_losses(m, X, result).sum(), (0, 1))(
        mixture.padded(8), X
    )
    assert all(np.isfinite(leaf).all() and np.any(leaf) for leaf in jax.tree.leaves(gradients))
