"""Shortcuts to the nearest centres give the answers of a full search."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jmcm
from jmcm.density.centres import Centres
from jmcm.device.engine import Engine
from jmcm.device.extremes import greatest_positions


@pytest.mark.parametrize("n_features, spread", [(2, 1), (6, 1), (6, 30), (24, 1e3)])
def test_shortlists_find_the_nearest_centre_whether_or_not_they_hold_it(n_features, spread):
    rng, engine = np.random.default_rng(0), Engine.local(1)
    centres = rng.uniform(0, 100, (3000, n_features))
    centres[1::50] = centres[::50]  # of two copies, the first is the nearest
    points = centres[rng.integers(3000, size=1001)] + rng.normal(0, spread, (1001, n_features))
    mixture = jmcm.LocalMixture(centres, np.zeros(3000), np.tile(np.eye(n_features), (3000, 1, 1)))
    quick, cost = Centres.of(mixture, 4096).for_many_rows(3000, engine)
    quick, points = engine.share((quick, points))
    distances = cdist(points, centres)
    found = np.asarray(jax.jit(jax.vmap(quick.nearest))(points))
    np.testing.assert_allclose(distances[np.arange(1001), found], distances.min(axis=1), rtol=1e-4)
    assert cost < 4096 and not np.any(found % 50 == 1)
    sure = np.mean(jax.vmap(quick.shortlists.nearest)(points)[1])
    assert sure > 0.95 if spread == 1 else sure < 0.5


@pytest.mark.parametrize("length", [64, 300, 4096])
def test_the_greatest_values_are_found_even_side_by_side(length):
    scattered = np.random.default_rng(0).permutation(length).astype(np.float32)
    for values in (scattered, np.sort(scattered), scattered * 1e-30, scattered * 1e30):
        found = greatest_positions(jax.numpy.asarray(values), 16, values.max())
        np.testing.assert_array_equal(found, np.argsort(-values)[:16])


@pytest.mark.parametrize("value", [1 + 1e-6, 1, 0, -np.inf])
def test_of_equal_values_the_first_are_found(value):
    found = greatest_positions(jax.numpy.full(4096, value, np.float32), 21, 1)
    np.testing.assert_array_equal(found, np.arange(21))
