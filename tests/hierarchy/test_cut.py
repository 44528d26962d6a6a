"""The cut of the greatest expected adjusted Rand index, on trees whose probabilities are given."""

import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jmcm
from benchmarks import data
from jmcm.hierarchy.choice import best_k, choose_k, expected_rand
from jmcm.io.frames import k_in_words
from tests.helpers import ari, tree_with


def random_tree(rng, n_modes):
    tree = tree_with(rng.random(n_modes - 1))
    parent = rng.integers(np.arange(1, n_modes))
    return dataclasses.replace(tree, parent=parent, order=rng.permutation(n_modes))


def k_of(probability, sizes=None):
    sizes = np.ones(len(probability) + 1) if sizes is None else np.array(sizes, float)
    return best_k(tree_with(probability), sizes)


@given(st.integers(0, 10_000), st.integers(3, 12))
def test_if_the_splits_are_known_the_expected_index_is_the_true_one(seed, n_modes):
    rng = np.random.default_rng(seed)
    tree, sizes = random_tree(rng, n_modes), rng.integers(2000, 9000, n_modes)
    true_k = int(rng.integers(2, n_modes + 1))
    real = np.arange(n_modes - 1)[:, None] < true_k - 1
    rows = [tree.cut(k).repeat(sizes) for k in range(1, n_modes + 1)]
    scores = [ari(rows[true_k - 1], labels) for labels in rows]
    np.testing.assert_allclose(expected_rand(tree, sizes, real * 1.0)[:, 0], scores, atol=1e-3)
    assert best_k(dataclasses.replace(tree, probability=real[:, 0] * 1.0), sizes) == true_k


def test_the_expected_index_is_that_of_the_chances_of_each_pair():
    """Mode 2 joins mode 0 first. Mode 1 then meets either of them, by their sizes."""
    sizes, chances = np.array([0.5, 0.3, 0.2]), np.eye(3)
    chances[0, 2] = chances[2, 0] = 1 - 0.4
    for mode in (0, 2):
        chances[1, mode] = chances[mode, 1] = (1 - 0.7) * (chances[mode, ::2] @ sizes[::2]) / 0.7
    tree, pairs = tree_with([0.7, 0.4]), np.outer(sizes, sizes)
    for k, found in enumerate(expected_rand(tree, sizes, tree.probability[:, None])[:, 0], 1):
        together = np.equal.outer(tree.cut(k), tree.cut(k))
        a, b, both = (np.sum(pairs * each) for each in (together, chances, together * chances))
        assert found == pytest.approx((both - a * b) / ((a + b) / 2 - a * b), abs=1e-9)


@given(st.integers(0, 10_000), st.integers(2, 40))
def test_the_support_is_in_order_and_ignores_the_scale_of_the_weights(seed, n_modes):
    rng = np.random.default_rng(seed)
    tree, sizes = random_tree(rng, n_modes), rng.lognormal(0, 2, n_modes)
    found = choose_k(tree, sizes)
    assert found.n_clusters[0] == best_k(tree, sizes) == best_k(tree, 1e9 * sizes)
    assert found.support[0] == 1 and found.support.min() >= 0
    assert all(a >= b for a, b in itertools.pairwise(found.support))


def test_without_a_likely_split_there_is_one_group_however_many_near_ties():
    assert k_of([0.3] * 20) == k_of([]) == 1


def test_given_groups_near_ties_add_up():
    assert k_of([0.99, 0.45, 0.45, 0.45, 0.45]) > 2 == k_of([0.99, 0.02, 0.02, 0.02, 0.02])


def test_one_unlikely_split_among_hundreds_does_not_end_the_count():
    probability = np.linspace(0.999, 0.6, 500)
    probability[[100, 300]] = 0.2, 0.01
    assert k_of(probability) == 501


def test_a_rare_group_that_is_sure_keeps_its_cluster():
    sizes = [1e6, 1e6, 1e5, 30]
    assert k_of([0.99, 0.1, 0.95], sizes) == 4 and k_of([0.99, 0.1, 0.55], sizes) == 2


def test_the_cut_never_stops_just_before_a_likely_split():
    assert k_of([0.99, 0.99, 0.51, 0.51, 0.05], [1e6, 1e6, 1e6, 30, 30, 1e5]) == 5


def test_one_doubtful_split_does_not_hide_several_likely_rare_groups():
    assert k_of([0.99, 0.3, 0.7, 0.7, 0.05], [1e6, 1e6, 1e5, 90, 90, 1e5]) == 5


def test_the_finest_cut_makes_the_doubtful_splits_and_no_others():
    found = choose_k(tree_with([0.99, 0.99, 0.2, 0.001]), np.ones(5))
    assert found.n_clusters.tolist() == [3, 4]
    assert found.support[1] == pytest.approx(found.agreement[1] / found.agreement[0])


def test_the_explanation_owns_up_to_the_doubtful_splits(circles):
    fitted = circles[2]._state
    probability = np.full(len(fitted.tree.parent), 0.01)
    probability[:5] = 0.99, 0.31, 0.42, 0.8, 0.25
    tree = dataclasses.replace(fitted.tree, probability=probability)
    words = k_in_words(dataclasses.replace(fitted, tree=tree, n_clusters=5))
    assert "as low as 0.31 for the splits made, and at most 0.25" in words
    assert "under a half for 2 of the 4 made" in words


def test_topics_are_offered_above_their_documents():
    rng, documents = np.random.default_rng(0), np.arange(60).repeat(10)
    style, topic, own, chunk = (rng.normal(size=(n, 256)) for n in (1, 5, 60, 600))
    X = 0.4 * style + 0.6 * topic[documents % 5] + 0.4 * own[documents] + 0.6 * chunk
    est = jmcm.MCM().fit(X)
    assert 5 in est.k_support_["n_clusters"].tolist()
    assert data.ari(documents % 5 + 1, est.hierarchy()[5].to_numpy()) == 1
