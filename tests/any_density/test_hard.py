"""Densities as JAX users have them: changing, ill-conditioned, kinked or unbounded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcm
from jmcm.any_density.tracing import trace
from tests.helpers import ari, compilations, groups, same_partition

RNG = np.random.default_rng(0)
WELLS = np.linspace(-1.4, 1.4, 40)[:, None]


def assert_heights_are_true(density, result):
    graph = result.graph
    found = jax.jit(jax.vmap(lambda x: density(x)))(np.vstack([graph.modes, graph.saddles]))
    heights = np.append(graph.mode_log_density, graph.saddle_log_density)
    np.testing.assert_allclose(found, heights, rtol=1e-4, atol=5e-3)


def test_a_function_is_seen_with_its_current_values(caplog):
    held = {"number": 1.0, "array": jnp.zeros(1)}

    def density(x):
        return -jnp.sum(((x - held["array"]) ** 2 - held["number"]) ** 2)

    def top():
        return jmcm.find_modes(density, WELLS).modes.max()

    assert top() == pytest.approx(1, abs=1e-3)
    held["array"] = held["array"] + 0.25
    with compilations(caplog) as compiled:
        assert top() == pytest.approx(1.25, abs=1e-3)
    assert compiled == []
    held["number"] = 0.25
    assert top() == pytest.approx(0.75, abs=1e-3)


def test_a_flax_model_is_seen_after_an_update():
    nnx = pytest.importorskip("flax.nnx")
    layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0), kernel_init=nnx.initializers.ones)

    def density(x):
        return -jnp.sum(layer(x) ** 2)

    assert jmcm.find_modes(density, WELLS).modes[0, 0] == pytest.approx(0, abs=1e-3)
    layer.bias[...] = jnp.full(1, 0.5, layer.bias[...].dtype)
    assert jmcm.find_modes(density, WELLS).modes[0, 0] == pytest.approx(-0.5, abs=1e-3)


def test_a_bound_method_compiles_once(caplog):
    distributions = pytest.importorskip("numpyro.distributions")
    normal = distributions.Normal(jnp.ones(1), jnp.ones(1)).to_event(1)
    jmcm.cluster_density(normal.log_prob, WELLS)
    with compilations(caplog) as compiled:
        assert jmcm.cluster_density(normal.log_prob, WELLS).modes.round(3).tolist() == [[1]]
    assert compiled == []


def test_the_callers_products_run_at_full_precision():
    matrix = jnp.eye(3)
    inner = jax.jit(lambda x: jnp.tanh(matrix @ x))
    inner(jnp.ones(3))
    density, _ = trace(lambda x: -(inner(x) @ x), 3)
    text = jax.jit(jax.hessian(lambda x: density(x))).lower(jnp.ones(3)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def gaussian(whitener, mean, x):
    return -0.5 * jnp.sum((whitener @ (x - mean)) ** 2)


TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


@pytest.mark.parametrize(
    "root",
    [
        np.diag([1e-2, 1e2]),
        TURN @ np.diag([1e-2, 1e2]),
        np.linalg.cholesky([[1, 0.9999], [0.9999, 1]]),
    ],
    ids=["unequal", "unequal and turned", "correlated"],
)
def test_an_ill_conditioned_gaussian_has_one_mode(root):
    mean = np.array([3.0, -2.0])
    density = jax.tree_util.Partial(gaussian, np.linalg.inv(root), mean)
    result = jmcm.cluster_density(density, mean + RNG.normal(size=(200, 2)) @ root.T)
    assert (
        len(result.modes) == 1
        and np.abs(np.linalg.solve(root, result.modes[0] - mean)).max() < 0.05
    )
    assert_heights_are_true(density, result)


def test_a_regression_on_uncentred_predictors_has_one_mode():
    design = np.column_stack([np.ones(100), RNG.normal(2000, 5, 100), RNG.normal(170, 9, 100)])
    y = design @ [-50, 0.03, 0.2] + RNG.normal(size=100)
    best, root = np.linalg.lstsq(design, y)[0], np.linalg.cholesky(np.linalg.inv(design.T @ design))

    def density(beta):
        return -0.5 * jnp.sum((y - design @ beta) ** 2)

    result = jmcm.cluster_density(density, best + RNG.normal(size=(300, 3)) @ root.T)
    assert (
        len(result.modes) == 1 and np.abs(np.linalg.solve(root, result.modes[0] - best)).max() < 0.1
    )
    assert_heights_are_true(density, result)


@pytest.mark.parametrize("d", [2, 10])
def test_neals_funnel_has_one_mode_in_its_neck(d):
    def density(z):
        return -(z[0] ** 2) / 18 - 0.5 * jnp.sum(z[1:] ** 2) * jnp.exp(-z[0]) - (d - 1) * z[0] / 2

    neck = RNG.normal(0, 3, (200, 1))
    draws = np.hstack([neck, np.exp(neck / 2) * RNG.normal(size=(200, d - 1))])
    result = jmcm.cluster_density(density, draws)
    np.testing.assert_allclose(result.modes, [[-4.5 * (d - 1)] + [0] * (d - 1)], atol=0.1)
    assert_heights_are_true(density, result)
    assert result.row_modes.tolist() == [0] * 200


@pytest.mark.parametrize("centres", [[[-2.0], [2]], [[-2.0, 0], [2, 0]], [[-2.0, -1], [2, 1]]])
def test_a_laplace_mixture_has_kinks_for_modes(centres):
    centres = np.array(centres)

    def density(x):
        return jax.nn.logsumexp(-jnp.abs(x[None, :] - centres).sum(axis=1))

    y = np.arange(120) % 2
    X = centres[y] + RNG.laplace(size=(120, centres.shape[1]))
    result = jmcm.cluster_density(density, X)
    np.testing.assert_allclose(np.sort(result.modes, axis=0), centres, atol=2e-3)
    assert result.graph.mode_kinks.all() and not result.graph.bridged.any()
    assert result.graph.saddle_log_density[0] == pytest.approx(
        float(density(0 * centres[0])), abs=0.03
    )
    assert ari(y, result.cut(2)) > 0.6
    assert_heights_are_true(density, result)


def test_a_pass_on_a_kink_is_marked():
    centres = np.array([[-2.0, 0], [2, 1]])

    def density(x):
        return -0.5 * jnp.sum((x[None, :] - centres) ** 2, axis=1).min()

    X, y = groups(centres, 50, spread=0.5)
    result = jmcm.cluster_density(density, X)
    np.testing.assert_allclose(result.saddles, [[0, 0.5]], atol=0.05)
    assert result.graph.saddle_kinks.tolist() == [True] and not result.graph.mode_kinks.any()
    assert same_partition(result.cut(2), y) and not result.graph.bridged.any()


@pytest.mark.parametrize("spline", [False, True])
@jax.numpy_rank_promotion("allow")
def test_a_normalising_flow_gives_checked_modes(spline):
    flows = pytest.importorskip("flowjax.flows")
    import equinox
    from flowjax.bijections import RationalQuadraticSpline
    from flowjax.distributions import Normal, VmapMixture

    base = VmapMixture(equinox.filter_vmap(Normal)(jnp.array([[-2.0, 0], [2, 0]])), jnp.ones(2))
    transformer = RationalQuadraticSpline(knots=4, interval=4) if spline else None
    flow = flows.masked_autoregressive_flow(
        jax.random.key(0), base_dist=base, transformer=transformer, flow_layers=1, nn_width=8
    )
    result = jmcm.cluster_density(
        flow.log_prob, jax.jit(lambda key: flow.sample(key, (100,)))(jax.random.key(1))
    )
    assert len(result.modes) >= 2 and not result.graph.bridged.any() and result.row_modes.min() >= 0
    around = result.modes[:, None] + 1e-3 * RNG.normal(size=(50, 2))
    assert np.all(
        jax.jit(lambda x: flow.log_prob(x))(around).max(axis=1)
        < result.graph.mode_log_density + 1e-3
    )
    assert_heights_are_true(flow.log_prob, result)


def test_one_unbounded_mode_costs_only_its_own_rows():
    def density(x):
        bumps = -0.5 * (x[0] - jnp.array([-12.0, -6, 4])) ** 2
        return jax.nn.logsumexp(bumps - jnp.array([0, 0, 0.5]) * jnp.log(jnp.abs(x[0] - 4)))

    X, y = groups([[-12], [-6], [4]], 30, spread=0.6)
    with pytest.warns(jmcm.ClusteringWarning, match="30 of 90 rows reach no mode"):
        result = jmcm.cluster_density(density, X)
    assert same_partition(result.cut(2), y) and result.cut(2)[-1] == -1


def well(shift, x):
    return -4 * jnp.sum(((x - shift) ** 2 - 1) ** 2)


@pytest.mark.parametrize("shift", [0.45, 0.8])
def test_losses_follow_a_density_that_has_moved_far(shift):
    result = jmcm.cluster_density(jax.tree_util.Partial(well, 0.0), WELLS)
    moved = jmcm.merge_losses(jax.tree_util.Partial(well, shift), WELLS + shift, result)
    np.testing.assert_allclose(moved, result.tree.loss, rtol=1e-3)


def test_a_saddle_that_is_lost_gives_nan_and_a_status_under_jit():
    result = jmcm.cluster_density(jax.tree_util.Partial(well, 0.0), WELLS)

    @jax.jit
    def follow(shift):
        density = jax.tree_util.Partial(well, shift)
        tracked = jmcm.track_critical_points(density, result.saddles, index=0, return_status=True)
        return *jmcm.merge_losses(density, WELLS + shift, result, return_status=True), *tracked

    loss, known, points, heights, found = follow(1.5)
    assert np.isnan([loss[0], points[0, 0], heights[0]]).all() and not (known[0] or found[0])
    _, known, points, _, found = follow(0.8)
    assert known[0] and found[0] and points[0, 0] == pytest.approx(0.8, abs=1e-4)


def test_eager_tracking_compiles_once(caplog):
    def track(shift):
        return jmcm.track_critical_points(jax.tree_util.Partial(well, shift), [[1.0]])[0]

    track(0.1)
    with compilations(caplog) as compiled:
        found = track(0.2)
    assert compiled == [] and found[0, 0] == pytest.approx(1.2)
