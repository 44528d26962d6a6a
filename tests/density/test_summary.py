import numpy as np
import pytest

import jmcm
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.projection import Projector
from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.pipeline.anchors import sample_rows
from jmcm.pipeline.fitting import summarise_in
from jmcm.pipeline.settings import FitContext, Settings
from jmcm.rows.sample import draw_sample
from jmcm.rows.source import Source
from tests.helpers import ari, groups


@pytest.fixture(scope="module")
def large():
    X, y = groups([[0, 0], [8, 0], [4, 14]], [150_000, 149_970, 30])
    return X, y, jmcm.MCM(3).fit(X)


def test_the_summary_keeps_the_weight_mean_and_variance_of_all_rows(large):
    X, _, est = large
    summary, points = est._state.summary, est._state.frame.to_working(X)
    assert 8000 < len(summary.points) <= 8192
    assert summary.weights.sum() == pytest.approx(len(X))
    mean = np.average(summary.points, axis=0, weights=summary.weights)
    variance = np.average((summary.points - mean) ** 2, axis=0, weights=summary.weights)
    np.testing.assert_allclose(mean, points.mean(axis=0), atol=0.015)
    np.testing.assert_allclose(variance, points.var(axis=0), rtol=0.02)


def test_many_rows_may_come_in_any_order_and_as_weights(large):
    X = large[0][::10]
    weights = np.random.default_rng(0).integers(1, 3, len(X))
    repeated = np.random.default_rng(1).permutation(np.repeat(X, weights, axis=0))
    first, second = jmcm.MCM(2).fit(X, sample_weight=weights), jmcm.MCM(2).fit(repeated)
    np.testing.assert_allclose(first.modes_, second.modes_, atol=1e-3)


def test_one_row_in_ten_thousand_keeps_its_own_cluster(large):
    _, y, est = large
    assert ari(y, est.labels_) > 0.999
    assert np.sum(est.labels_ == est.labels_[-1]) == 30


def test_losses_are_those_of_every_row(large):
    X, _, est = large
    split = len(est.tree_.loss[: est.tree_.n_occupied - 1]) - 1
    inside = est.cut(split + 2) == split + 1
    level = est.graph_.saddle_log_density[est.tree_.saddle[split]]
    expected = np.maximum(est.score_samples(X[inside]) - level, 0).sum()
    assert est.tree_.loss[split] == pytest.approx(expected, rel=1e-3, abs=1e-3)
    assert est.summary()["size"].sum() == len(X)


@pytest.mark.parametrize("kind", ["normal", "uniform"])
def test_a_summary_makes_no_clusters(kind):
    X = getattr(np.random.default_rng(0), kind)(size=(60_000, 2))
    assert jmcm.MCM(summary_size=1024).fit(X).n_clusters_ == 1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("form", ["weight", "copies"])
def test_a_heavy_row_is_always_kept(form, seed):
    X = groups([[0, 0], [8, 0]], 100_000)[0]
    weights = np.ones(len(X))
    weights[[5, 150_000]] = 100_000, 2000
    rows = (X, weights) if form == "weight" else (np.repeat(X, weights.astype(int), axis=0), None)
    source, frame = Source(*rows), Frame.identity(2)
    with Engine.local().working() as engine:
        context = FitContext(Settings(), engine, Hosts(), np.random.default_rng(seed))
        summary = summarise_in(
            Projector(source, frame, engine), sample_rows(source, context), context
        )
    heaviest = np.argsort(-summary.weights)[:2]
    assert summary.weights[heaviest].tolist() == [100_000, 2000]
    np.testing.assert_allclose(summary.points[heaviest], X[[5, 150_000]], atol=1e-6)
    assert summary.weights.sum() == pytest.approx(weights.sum())


def test_many_rows_are_pooled_only_with_their_copies():
    # The low words of the last two are those of the two zeros in float32.
    values = np.array([[-0.0, 1], [0.0, 1], [2.0**21, 1], [2.0**21 + 1, 1]])
    sample = draw_sample(Source(np.tile(values, (2500, 1))), 8192, 0, Engine.local(), Hosts())
    assert sample.rows.tolist() == values[1:].tolist()
    assert sample.weights.tolist() == [5000, 2500, 2500]
