"""The fitted probability that decides the merges."""

import numpy as np
import pytest
from scipy.special import logit

import jmcm
from benchmarks.cases import CASES
from jmcm.hierarchy import merge
from jmcm.hierarchy.rule import RULE_FILE, Rule, calibrated
from jmcm.lasting import structure
from tests.helpers import ROOT, ari, groups


@pytest.mark.parametrize("name", ["square", "body_mass", "directions", "lognormal"])
def test_one_population_is_one_cluster(name):
    assert jmcm.MCM().fit(CASES[name](0)[0]).n_clusters_ == 1


@pytest.mark.parametrize(
    "name", ["forty_equal", "two_telling_columns", "open_cluster", "spikes", "loops"]
)
def test_plain_groups_are_found(name):
    X, y = CASES[name](0)
    assert ari(y, jmcm.MCM().fit_predict(X)) > 0.9


def test_the_probability_comes_first_and_makes_the_cut(circles):
    est = circles[2]
    table = est.merge_table()
    assert table.columns[3] == "probability" and table["probability"].between(0, 1).all()
    assert table["probability"][:2].min() > 0.5 > table["probability"][2]
    assert f"as low as {table['probability'][:2].min():.2f} for the splits made" in est.explain_k()


def test_the_probability_rises_with_the_gap():
    fits = [jmcm.MCM(2).fit(groups([[0, 0], [gap, 0]], 300)[0]) for gap in (0, 3.5, 9)]
    none, near, far = (est.tree_.probability[0] for est in fits)
    assert none < 0.2 < near <= far and far > 0.95


def test_splits_are_judged_among_groups_only_once_one_shows_that_there_are_some(monkeypatch):
    """These rules give every link the same two outputs."""
    X = groups([[0, 0], [9, 0], [0, 9]], 200)[0]
    for in_doubt, among_groups, stated in (0.2, 0.9, 0.2), (0.5, 0.9, 0.9):
        rule = Rule((), np.zeros((2, 0)), (logit([[[in_doubt, among_groups]]]),))
        for module in merge, structure:
            monkeypatch.setattr(module, "calibrated", lambda rule=rule: rule)
        est = jmcm.MCM().fit(X)
        assert est.n_clusters_ == (1 if stated == in_doubt else est.tree_.n_large)
        np.testing.assert_allclose(est.tree_.probability, stated)
        np.testing.assert_allclose(est.cluster_graph(3)["probability"], stated)


def test_the_papers_order_needs_the_rule_only_to_choose_k(monkeypatch):
    X, y = groups([[0, 0], [9, 0], [0, 9]], 200)
    free = jmcm.MCM(merge_order="loss").fit(X)
    monkeypatch.setattr(merge, "calibrated", lambda: pytest.fail("The rule was consulted."))
    told = jmcm.MCM(3, merge_order="loss").fit(X)
    assert ari(y, told.labels_) == ari(y, free.labels_) == 1
    assert told.merge_table()["probability"].isna().all()


def test_the_rule_is_small_and_its_inputs_are_documented():
    method = (ROOT / "docs/method.md").read_text()
    names = {name.removeprefix("small_").removeprefix("large_") for name in calibrated().names}
    assert RULE_FILE.stat().st_size < 32_000 and all(f"`{name}`" in method for name in names)
