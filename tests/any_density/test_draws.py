import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcm
from benchmarks import lennard_jones
from tests.helpers import groups, same_partition

X, Y = groups([[-1, 2, 3], [1, 2, 3]], 40, spread=0.2)
DRAWS = {"sign": X[:, 0], "weights": jnp.asarray(X[:, 1:]).reshape(80, 1, 2)}


def of_a_draw(draw):
    return -5 * (draw["sign"] ** 2 - 1) ** 2 - jnp.sum(
        (draw["weights"][0] - jnp.array([2, 3])) ** 2
    )


def of_a_row(x):
    return of_a_draw({"sign": x[0], "weights": x[None, 1:]})


def test_draws_may_be_a_pytree_and_modes_come_back_as_one():
    result = jmcm.cluster_density(of_a_draw, DRAWS, random_state=jax.random.key(3))
    modes = result.unflatten(result.modes)
    np.testing.assert_allclose(np.sort(modes["sign"]), [-1, 1], atol=1e-3)
    np.testing.assert_allclose(modes["weights"], [[[2, 3]]] * 2, atol=1e-3)
    assert same_partition(result.cut(2), Y)
    losses = jax.jit(lambda draws, result: jmcm.merge_losses(of_a_draw, draws, result))
    np.testing.assert_allclose(losses(DRAWS, result), result.tree.loss, rtol=1e-3)


def test_chains_are_joined_in_order():
    result = jmcm.cluster_density(of_a_row, X.reshape(4, 20, 3), sample_weight=np.ones((4, 20)))
    assert same_partition(result.cut(2), Y)


@pytest.mark.parametrize(
    "draws, message",
    [
        (DRAWS | {"short": np.zeros(3)}, "one entry for each draw"),
        (DRAWS | {"z": np.zeros(80, int)}, r"X\['z'\] holds int"),
    ],
)
def test_unusable_draws_are_named(draws, message):
    with pytest.raises(ValueError, match=message):
        jmcm.cluster_density(of_a_draw, draws)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.jit(lambda rows: jmcm.cluster_density(of_a_row, rows))(X),
        lambda: jax.jit(lambda: jmcm.find_modes(of_a_row, X))(),
        lambda: jax.grad(lambda a: jmcm.cluster_density(lambda x: a * of_a_row(x), X))(1.0),
        lambda: jax.jit(jmcm.MCM().fit_predict)(X),
    ],
)
def test_a_search_under_a_transformation_says_what_to_do(call):
    with pytest.raises(TypeError, match="cannot be called under jit"):
        call()


def test_walks_find_saddles_in_fifteen_dimensions():
    density, rows = lennard_jones.minus_energy, lennard_jones.loose_clusters(60)
    saddles = jmcm.find_critical_points(density, rows, index=14)
    curvatures = np.linalg.eigvalsh(jax.vmap(jax.hessian(density))(saddles))
    assert np.all(np.sum(curvatures < 0, axis=1) == 14)
    energies = lennard_jones.distinct(saddles)
    assert len(energies) >= 4 and energies[0] == pytest.approx(-15.445, abs=1e-3)
