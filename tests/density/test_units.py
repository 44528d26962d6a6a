"""Changes to a table that must never lose a clear clustering."""

import numpy as np
import pandas as pd
import pytest

import jmcm
from tests.helpers import ari, groups

SEEDS = pytest.mark.parametrize("seed", range(2))


def ring(seed, n_rows, n_columns, n_groups, gap):
    """Groups round a circle in two columns, with ``gap`` deviations between neighbours."""
    centres, turns = np.zeros((n_groups, n_columns)), np.exp(2j * np.pi / n_groups)
    places = turns ** np.arange(n_groups) * gap / abs(turns - 1)
    centres[:, 0], centres[:, 1] = places.real, places.imag
    return groups(centres, np.bincount(np.arange(n_rows) % n_groups), seed)


def in_mixed_units(seed, n_rows, n_columns):
    """Four groups that only the six columns of small numbers tell apart."""
    rng, centres = np.random.default_rng([seed, n_columns]), np.zeros((4, n_columns))
    centres[:, :6] = 7 * np.linalg.qr(rng.normal(size=(6, 4)))[0].T
    X, y = groups(centres, np.bincount(np.arange(n_rows) % 4), seed)
    return X * np.append(np.full(6, 0.05), rng.uniform(5, 15, n_columns - 6)), y


def assert_found(X, y, seed):
    est = jmcm.MCM(random_state=seed).fit(X)
    assert est.n_clusters_ == y.max() + 1 and ari(y, est.labels_) > 0.95


@pytest.mark.parametrize("seed, n_columns", [(0, 10), (1, 64)])
def test_groups_move_apart(n_columns, seed):
    for gap in (7, 10, 40, 1000):
        assert_found(*ring(seed, 1000, n_columns, 5, gap), seed)


@pytest.mark.parametrize("seed, n_columns", [(0, 10), (1, 40)])
def test_a_far_group_does_not_hide_a_near_pair(n_columns, seed):
    for far in (100, 3000):
        assert_found(*groups(np.outer([0, 10, far], np.eye(n_columns)[0]), 333, seed), seed)


@pytest.mark.parametrize("seed, n_columns", [(0, 16), (1, 17), (2, 32), (3, 33)])
def test_columns_in_mixed_units_cross_16_and_32(n_columns, seed):
    assert_found(*in_mixed_units(seed, 1000, n_columns), seed)


@pytest.mark.parametrize("seed, n_columns", [(0, 16), (1, 17), (2, 32), (3, 33)])
def test_columns_in_one_unit_cross_16_and_32(n_columns, seed):
    assert_found(*ring(seed, 1000, n_columns, 4, 10), seed)


@pytest.mark.parametrize("seed, n_columns", [(0, 16), (1, 32), (2, 5)])
def test_a_copied_or_constant_column_changes_no_label(n_columns, seed):
    X, y = in_mixed_units(seed, 1000, n_columns) if n_columns > 6 else ring(seed, 1000, 5, 4, 9)
    est = jmcm.MCM(random_state=seed)
    labels = est.fit_predict(X)
    assert ari(y, labels) > 0.95
    for extra in (X[:, -1], 32 - 1.8 * X[:, 0], np.full(len(X), 2024.0)):
        assert ari(labels, est.fit_predict(np.column_stack([X, extra]))) == 1


@pytest.mark.parametrize("seed, n_rows", [(0, 8192), (1, 8193)])
def test_rows_cross_8192(n_rows, seed):
    assert_found(*in_mixed_units(seed, n_rows, 17), seed)
    assert_found(*ring(seed, n_rows, 20, 5, 12), seed)


@pytest.mark.parametrize(
    "seed, code, n_columns, count",
    [(0, -9999, 10, 15), (1, 999, 10, 60), (2, -999_999, 10, 15), (3, -9999, 40, 15)],
)
def test_a_code_for_missing_is_named_and_hides_no_group(code, n_columns, count, seed):
    X, y = ring(seed, 1000, n_columns, 3, 8)
    coded = np.random.default_rng(seed).permutation(len(X))[:count]
    X[coded, 0] = code
    with pytest.warns(jmcm.ClusteringWarning, match=f"column 'c0', {code} looks like a code"):
        labels = jmcm.MCM(random_state=seed).fit_predict(pd.DataFrame(X).add_prefix("c"))
    assert ari(np.delete(y, coded), np.delete(labels, coded)) > 0.95


def test_nines_among_the_measurements_are_no_code():
    X, y = groups([[90, 0], [97, 8]], 500)
    assert_found(np.minimum(X, 99), y, 0)


@SEEDS
def test_half_precision_keeps_a_column_that_varies_little(seed):
    X, y = groups([[1010], [1015]], 300, seed, spread=0.4)
    X = np.column_stack([X, np.random.default_rng(seed + 9).normal(20, 3, len(X))])
    assert_found(X.astype(np.float16), y, seed)


@SEEDS
@pytest.mark.parametrize(("dtype", "size"), [(float, 1), (float, 1e5), (np.float32, 10)])
def test_a_difference_that_should_be_zero_is_no_column(seed, dtype, size):
    X, y = groups([[0, 0], [8, 0]], 100, seed)
    parts = np.random.default_rng(seed + 9).uniform(0, size, (200, 2)).astype(dtype)
    balance = parts.sum(axis=1) - parts[:, 0] - parts[:, 1]
    X = np.column_stack([X * size, balance]).astype(dtype)
    est = jmcm.MCM(random_state=seed).fit(X)
    assert balance.any() and ari(y, est.labels_) == 1
    np.testing.assert_array_equal(
        est.score_samples(X * [1, 1, 0]), est.score_samples(X * [1, 1, 1])
    )
    assert ari(y, est.partial_fit(X[::10]).predict(X)) == 1


@pytest.mark.parametrize("unit", [1e-19, 1.0])
def test_counts_beside_huge_numbers_are_no_rounding_errors(unit):
    X, y = groups([[0, 0], [12, 0]], 100)
    X = (np.column_stack([X[:, 0].round() * unit, X[:, 1] * 1e9])).astype(np.float32)
    assert_found(X, y, 0)
