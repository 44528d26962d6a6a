import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jmcm
from tests.helpers import log_mixture, mixture_derivatives, random_mixture, x64


@pytest.mark.parametrize("n_features", [1, 2, 40])
def test_value_and_derivatives_match_closed_forms(n_features):
    mixture, rows = random_mixture(0, n_features)
    gradient, hessian = mixture_derivatives(mixture, rows[0])
    found = jax.jit(lambda x: (mixture(x), jax.grad(mixture)(x), jax.hessian(mixture)(x)))(rows[0])
    np.testing.assert_allclose(found[0], log_mixture(mixture, rows[0]), rtol=1e-5)
    np.testing.assert_allclose(found[1], gradient, atol=1e-4)
    np.testing.assert_allclose(found[2], hessian, atol=1e-4)


def test_gradients_in_every_parameter():
    mixture, rows = random_mixture(1, 2)
    with x64():
        check_grads(jax.jit(jmcm.Mixture.__call__), (mixture, rows[0]), order=2)


def test_padding_changes_nothing_and_far_rows_stay_finite():
    mixture, rows = random_mixture(2, 2)
    padded = mixture.padded(16)
    np.testing.assert_allclose(padded(rows[0]), mixture(rows[0]), rtol=1e-6)
    for point in (rows[0], np.array([1e6, -1e6]), np.array([1e30, 0])):
        gradients = jax.grad(jmcm.Mixture.__call__, (0, 1))(padded, jnp.asarray(point))
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_a_step_is_exact_far_from_the_origin():
    mixture = jmcm.Mixture(np.array([[1000.0], [1001.0]]), np.log([0.5, 0.5]), np.ones(1))
    point = np.array([1000.25])
    expected = mixture_derivatives(mixture, point)[0]
    np.testing.assert_allclose(jax.grad(mixture)(point), expected, atol=5e-4)
