"""The fits and densities that run wholly inside JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import KernelDensity

import jmcm
from tests.helpers import groups, two_blobs, x64


def test_a_fixed_fit_recovers_the_groups_of_many_data_sets_at_once():
    samples = np.stack([two_blobs(seed)[0] for seed in range(3)])
    fits = jax.jit(jax.vmap(lambda X: jmcm.fit_fixed_mixture(X, 2)))(samples)
    for X, centres, scales in zip(samples, np.asarray(fits.centres), fits.scales, strict=True):
        means = np.array([X[:100].mean(axis=0), X[100:].mean(axis=0)])
        np.testing.assert_allclose(centres[np.argsort(centres[:, 0])], means, atol=0.02)
        np.testing.assert_allclose(scales, (X - means.repeat(100, axis=0)).std(axis=0), rtol=0.02)


def test_a_fixed_fit_is_differentiable_in_the_data_and_the_bandwidth():
    X, _ = groups([[0, 0], [3, 1]], 10)

    def height(X, bandwidth):
        return jmcm.fit_fixed_mixture(X, 3, bandwidth, n_steps=10)(jnp.ones(2))

    with x64():
        check_grads(jax.jit(height), (X, 0.8), order=1)
    far = np.vstack([X, [1e6, 0]])
    assert np.isfinite(jax.grad(height)(far, 0.8)).all()


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.1), optax.adagrad(0.3)])
def test_refinement_moves_a_padded_mixture_to_the_rows(optimizer):
    X, _ = two_blobs()
    start = jmcm.Mixture(np.array([[1.0, 1], [7, -1]]), np.log([0.3, 0.7]), np.ones(2)).padded(4)
    refined = jmcm.refine_mixture(start, X, optimizer)
    means = [X[:100].mean(axis=0), X[100:].mean(axis=0)]
    np.testing.assert_allclose(refined.centres[:2], means, atol=0.1)
    np.testing.assert_allclose(np.exp(refined.log_weights), [0.5, 0.5, 0, 0], atol=0.03)


def test_the_kde_is_scikit_learns():
    X, _ = two_blobs()
    weights = np.arange(1.0, 201)
    expected = KernelDensity(bandwidth=0.7).fit(X, sample_weight=weights).score_samples(X[:9])
    found = jax.vmap(jmcm.kde_density(X, 0.7, sample_weight=weights))(X[:9])
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
def test_a_gaussian_mixture_is_scikit_learns(covariance_type):
    X, _ = jmcm.datasets.make_quadrimodal(random_state=0)
    fitted = GaussianMixture(3, covariance_type=covariance_type, random_state=0).fit(X)
    found = jax.vmap(jmcm.gaussian_mixture_density(fitted))(X[:9])
    np.testing.assert_allclose(found, fitted.score_samples(X[:9]), rtol=1e-4)
