import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import root
from scipy.sparse.csgraph import connected_components

import jmcm
from jmcm.core.landscape import find_landscape, plan_landscape
from jmcm.device.engine import Engine
from jmcm.device.programs import launch
from jmcm.mixtures.graph import graph_of
from jmcm.morse import ascent, graph, saddles
from jmcm.morse.objective import flow_limits, modal_em_limits
from tests.helpers import log_mixture, mixture_derivatives, random_mixture, two_blobs

seeds = st.integers(0, 10_000)


def critical_points_on_a_grid(mixture):
    """Return the points of each index, from the cells in which every slope changes sign."""
    d = len(mixture.scales)
    ticks = np.linspace(-9, 9, 451 if d == 2 else 3001)
    grid = np.stack(np.meshgrid(*[ticks] * d, indexing="ij"), axis=-1)
    slopes = np.reshape(np.gradient(log_mixture(mixture, grid)), (d, *grid.shape[:-1]))
    windows = np.lib.stride_tricks.sliding_window_view(slopes, (2,) * d, tuple(range(1, d + 1)))
    corners = windows.reshape(*windows.shape[: d + 1], -1)
    found = {index: [] for index in range(d + 1)}
    for cell in np.argwhere(np.all((corners.min(-1) <= 0) & (corners.max(-1) >= 0), axis=0)):
        solved = root(lambda x: mixture_derivatives(mixture, x), grid[tuple(cell)], jac=True)
        points = found[np.sum(np.linalg.eigvalsh(mixture_derivatives(mixture, solved.x)[1]) < 0)]
        if solved.success and all(np.linalg.norm(solved.x - other) > 1e-4 for other in points):
            points.append(solved.x)
    return {index: np.reshape(points, (-1, d)) for index, points in found.items()}


def assert_same_points(found, expected):
    assert len(found) == len(expected)
    for point in expected:
        assert np.linalg.norm(found - point, axis=1).min() < 2e-3


@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.parametrize("seed", range(8))
def test_modes_and_saddles_match_a_dense_grid(seed, n_features):
    mixture, X = random_mixture(seed, n_features)
    expected = critical_points_on_a_grid(mixture)
    assert_same_points(jmcm.cluster_density(mixture, X).modes, expected[n_features])
    assert_same_points(
        jmcm.find_critical_points(mixture, X, n_features - 1), expected[n_features - 1]
    )


def test_the_estimator_finds_the_grids_modes_and_saddles():
    X, _ = jmcm.datasets.make_quadrimodal(400, random_state=1)
    est = jmcm.MCM(2, bandwidth=0.4, standardize=True, decorrelate=False).fit(X)
    expected = critical_points_on_a_grid(jmcm.fit_mixture(X, 0.4))
    assert_same_points(est.modes_, expected[2])
    assert len(est.saddles_) >= len(est.modes_) - 1
    for saddle in est.saddles_:
        assert np.linalg.norm(expected[1] - saddle, axis=1).min() < 2e-3


@given(seeds, st.sampled_from([1, 2]))
def test_saddles_have_one_rising_axis_lie_below_their_modes_and_connect_them(seed, n_features):
    mixture, X = random_mixture(seed, n_features)
    result = jmcm.cluster_density(mixture, X)
    for saddle, pair in zip(result.saddles, result.adjacency, strict=True):
        gradient, hessian = mixture_derivatives(mixture, saddle)
        assert np.abs(gradient).max() < 1e-3
        assert np.sum(np.linalg.eigvalsh(hessian) < 0) == n_features - 1
        assert np.all(log_mixture(mixture, saddle) < log_mixture(mixture, result.modes[pair]))
    links = np.eye(len(result.modes))
    links[tuple(result.adjacency.T)] = 1
    assert connected_components(links, directed=False)[0] == 1


@jax.jit
@jax.vmap
def _heights_on_the_way(mixture, limits, point):
    def step(state, _):
        state = ascent.step_up(
            limits, state, ascent._survey(mixture, ascent.next_point(limits, state))
        )
        return state, mixture(state.point)

    return jax.lax.scan(step, ascent.start_climb(limits, point), length=60)[1]


@given(seeds, st.sampled_from([modal_em_limits(1.0), modal_em_limits(0.3), flow_limits(1.0)]))
def test_ascent_never_lowers_the_density(seed, limits):
    mixture, X = random_mixture(seed, 2)
    shared = jax.tree.map(lambda leaf: np.stack([leaf] * len(X)), (mixture.scaled(), limits))
    heights = np.asarray(_heights_on_the_way(*shared, 1.5 * X))
    assert np.diff(heights).min() > -1e-5
    assert np.mean(heights[:, -1] - heights[:, 0]) > 0.5


@pytest.mark.parametrize("step_size, agreement", [(None, 0.995), (0.2, 0.99), (1.0, 0.97)])
def test_ascent_ends_where_the_gradient_flow_does(step_size, agreement):
    matches = []
    for seed in range(3):
        mixture, X = random_mixture(seed, 2)
        points, centres = X / mixture.scales, mixture.scaled().centres
        for _ in range(2500):
            shares = np.exp(mixture.log_weights - 0.5 * ((points[:, None] - centres) ** 2).sum(-1))
            points += 0.04 * (shares @ centres / shares.sum(axis=1, keepdims=True) - points)
        basins = jmcm.find_modes(mixture, X, step_size=step_size)
        gaps = np.linalg.norm(basins.modes[:, None] / mixture.scales - points, axis=2)
        matches.append(gaps.argmin(axis=0) == basins.row_modes)
    assert np.mean(matches) >= agreement


def test_a_row_that_starts_on_a_saddle_still_reaches_a_mode():
    mixture = jmcm.Mixture(np.array([[-2.0, 0], [2, 0]]), np.log([0.5, 0.5]), np.ones(2))
    basins = jmcm.find_modes(mixture, np.array([[0.0, 0], [0, 1], [2, 0]]))
    assert np.all(np.abs(basins.modes[:, 0]) > 1.9)


def test_the_high_way_through_other_basins_is_found_beside_a_low_one():
    # Three modes in a line, each of which also meets a fourth, far lower down.
    centres = np.array([[0.0, 0], [4, 0], [8.5, 0], [4, 7]])
    whiteners = np.array([np.eye(2)] * 3 + [np.diag([0.2, 2])])
    mixture = jmcm.LocalMixture(centres, np.log(np.full(4, 0.25)), whiteners)
    mixture = mixture.padded(64)
    plan = plan_landscape(None, 64, 2, indexed=False)
    given = Engine.local(1).share((mixture, None, modal_em_limits(1.0), 2))
    landscape = jax.device_get(launch(find_landscape, (plan,), plan.effort, *given))
    found = graph_of(landscape, mixture.take(slice(4)), np.arange(4)).graph
    assert not found.bridged.any() and np.sum(np.abs(found.saddles[:, 1]) < 1e-3) == 2


@pytest.mark.parametrize("seed", range(3))
def test_modes_that_the_first_searches_leave_apart_are_searched_between(public_data, seed):
    est = jmcm.MCM(2, random_state=seed).fit(public_data.labelled_set("fcps_atom")[0])
    assert est.graph_.complete and not est.graph_.bridged.any()


def test_modes_with_no_saddle_found_are_bridged_and_marked(monkeypatch):
    monkeypatch.setattr(saddles, "converged", lambda search: search.outcome < 0)
    monkeypatch.setattr(saddles, "MOST_STARTS", 512)
    X, y = two_blobs()
    with pytest.warns(jmcm.ClusteringWarning, match="bridged"):
        est = jmcm.MCM(2, bandwidth=1.2).fit(X)
    assert est.graph_.bridged.tolist() == [True] and not est.graph_.complete
    assert 3 < est.saddles_[0, 0] < 5 and len(set(zip(y, est.labels_, strict=True))) == 2


def test_a_search_that_hits_its_cap_warns(blobs):
    capped = blobs[2].graph_.replace(complete=False)
    with pytest.warns(jmcm.ClusteringWarning, match="cap"):
        graph.warn_if_incomplete(capped)
