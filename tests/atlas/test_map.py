import copy
import dataclasses
import json
import pickle

import jax
import numpy as np
import pytest
from sklearn.manifold import trustworthiness
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

import jmcm
from benchmarks import data
from jmcm.atlas.learning import _principal_charts
from jmcm.density import neighbourhoods
from tests.helpers import SAVED, compilations, corners_of_a_simplex, groups


def agreement(places, labels, new_places, new_labels):
    return KNeighborsClassifier(1).fit(places, labels).score(new_places, new_labels)


def unmapped(est, **changes):
    other = copy.copy(est)
    other._fitted = dataclasses.replace(est._state, charts=None, **changes)
    return other


def farthest_move(before, after, labels):
    """Return it for the clusters' medians, as a share of the map's width."""
    moves = [np.median((after - before)[labels == label], axis=0) for label in set(labels)]
    return np.linalg.norm(moves, axis=1).max() / np.ptp(before, axis=0).max()


def test_groups_that_no_plane_parts_are_apart_for_new_rows_too(mapped):
    X, y, est = mapped
    new, truth = corners_of_a_simplex(seed=1)
    assert agreement(est.to_map(), y, places := est.to_map(new), truth) > 0.99
    assert trustworthiness(new, places, n_neighbors=10) > 0.93
    np.testing.assert_allclose(est.to_map(), est.to_map(X), atol=1e-2)


def test_the_map_is_seeded_and_owes_nothing_to_the_cut(mapped):
    est = mapped[2]
    np.testing.assert_array_equal(unmapped(est).recut(2).to_map(), est.to_map())
    assert not np.allclose(unmapped(est).set_params(random_state=1).to_map(), est.to_map())


def test_the_map_is_saved_and_pickled_and_a_new_fit_forgets_it(mapped, tmp_path):
    X, _, est = mapped
    est.save(tmp_path / "model")
    for other in (jmcm.load(tmp_path / "model"), pickle.loads(pickle.dumps(est))):
        np.testing.assert_array_equal(other.set_params(random_state=5).to_map(X), est.to_map(X))
    assert other.fit(X)._state.charts is None


def test_a_saved_map_places_rows_where_it_did():
    expected = json.loads((SAVED / "version_4_mapped.json").read_text())
    est = jmcm.load(SAVED / "version_4_mapped.jmcm")
    np.testing.assert_allclose(est.to_map(expected["rows"]), expected["places"], atol=1e-2)


def test_the_pytree_works_under_jit_vmap_and_grad_even_on_first_use(mapped):
    X, _, est = mapped
    rows, fresh = X[::50], unmapped(est)
    for places in (jax.jit(lambda x: fresh.map_(x))(rows), jax.vmap(est.map_)(rows)):
        np.testing.assert_allclose(places, est.to_map(rows), atol=1e-2)
    of_map, of_row = jax.jit(jax.grad(lambda f, x: f(x)[0], (0, 1)))(est.map_, X[0])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(of_map))
    steps = 0.01 * np.eye(8)
    slopes = (est.to_map(X[0] + steps) - est.to_map(X[0] - steps))[:, 0] / 0.02
    np.testing.assert_allclose(of_row, slopes, atol=0.05 * np.abs(slopes).max())
    with pytest.raises(ValueError, match="expects 8 features"):
        est.map_(X[:, :3])


def test_far_rows_stay_on_the_map(mapped):
    X, _, est = mapped
    far = est.to_map(X[:20] * np.geomspace(10, 1e30, 20)[:, None])
    assert np.abs(far).max() < 3 * np.abs(est.to_map()).max()


def test_rows_with_gaps_are_placed_unless_too_little_is_left(mapped):
    X, y, est = mapped
    gappy = np.where(np.arange(8) == (y[:, None] + 1) % 8, np.nan, X)[::10]
    gappy[0, 1:] = np.nan
    with pytest.warns(jmcm.ClusteringWarning, match="to place 1 of the rows, which got NaN"):
        places = copy.copy(est).set_params(allow_missing=True).to_map(gappy)
    assert np.isnan(places[0]).all() and agreement(est.to_map(), y, places[1:], y[10::10]) > 0.95
    with pytest.raises(ValueError, match="NaN at row 0"):
        est.to_map(gappy)


@pytest.mark.parametrize("n_columns", [1, 2])
def test_one_or_two_columns_are_their_own_map(blobs, n_columns):
    X = blobs[0][:, :n_columns]
    est, expected = jmcm.MCM().fit(X), np.pad(X, [(0, 0), (0, 2 - n_columns)])
    np.testing.assert_array_equal(est.to_map(X), expected)
    for places in (est.to_map(), est.map_(X)):
        np.testing.assert_allclose(places, expected, atol=1e-4)


def test_a_principal_axis_whose_entries_cancel_is_not_lost():
    points = np.array([[2.0, 2], [-2, -2], [1, -1], [-1, 1]])
    charts = _principal_charts(jmcm.LocalMixture.spheres(points), points)
    np.testing.assert_allclose(np.ptp(charts[..., -1], axis=0), [2 * 2**0.5, 2**0.5])


def test_rows_that_are_all_alike_have_one_place():
    places = jmcm.MCM().fit(np.ones((5, 3))).to_map()
    assert np.isfinite(places).all() and not np.ptp(places, axis=0).any()


@pytest.mark.parametrize("name", ["1", "3_periods", "3_climbed"])
def test_an_older_model_gets_a_map_but_needs_its_rows(name):
    est = jmcm.load(SAVED / f"version_{name}.jmcm")
    if est._names():
        del est.feature_names_in_
    rows = est._state.user_rows(est._state.frame.to_user(est._state.summary.points))
    rows = rows[est.predict(rows) >= 0]
    places, labels = est.to_map(rows), est.predict(rows)
    assert agreement(places[::2], labels[::2], places[1::2], labels[1::2]) > 0.95
    np.testing.assert_allclose(est.to_map(rows + est._state.periods), places, atol=1e-2)
    with pytest.raises(ValueError, match=r"does not hold its training rows.*Give them as X"):
        est.to_map()


def test_a_rare_group_that_the_summary_missed_has_a_place_of_its_own(mapped):
    X, y, est = mapped
    summary, rare = est._state.summary, y == 0
    kept = est.predict(est._state.frame.to_user(summary.points)) != est.labels_[0]
    fewer = {name: getattr(summary, name)[kept] for name in ("points", "weights", "counts")}
    places = unmapped(est, summary=dataclasses.replace(summary, **fewer)).to_map(X)
    assert agreement(places[::2], y[::2], places[1::2][rare[1::2]], y[1::2][rare[1::2]]) > 0.95


def test_many_clusters_stay_apart_when_rows_meet_only_near_components(monkeypatch):
    monkeypatch.setattr(neighbourhoods, "MOST_DENSE", 32)
    X, y = data.blobs(1000, 45, 8)
    est = jmcm.MCM().fit(X)
    places = est.to_map()
    assert est._state.neighbours.size
    assert agreement(places[::2], y[::2], places[1::2], y[1::2]) > 0.97


@pytest.mark.parametrize("update", ["partial_fit", "fit"])
def test_old_clusters_stay_where_they_were_and_a_new_one_finds_room(mapped, update):
    X, y, est = mapped
    late, before = groups(np.full((1, 8), -5), 100)[0], est.to_map(X)
    both, labels = np.vstack([X, late]), np.append(y, np.full(100, 8))
    est = copy.copy(est).set_params(warm_start=True, random_state=3)
    after = getattr(est, update)(both if update == "fit" else late).to_map(both)
    assert est.n_clusters_ == 9 and farthest_move(before, after[: len(X)], y) < 0.05
    assert agreement(after[::2], labels[::2], after[1::2], labels[1::2]) > 0.99
    assert farthest_move(before, unmapped(est).to_map(X), y) > 0.1


def test_topics_stay_where_they_were_after_a_new_climb():
    X, y = data.topics(12)
    est = jmcm.MCM().fit(early := X[y < 12])
    before, density = est.to_map(), est._state.mixture
    est.partial_fit(early[::50])  # These only wait.
    np.testing.assert_allclose(est.to_map(early), before, atol=1e-2)
    assert est.partial_fit(X[y == 12])._state.mixture is not density
    assert farthest_move(before, est.to_map(early), y[y < 12]) < 0.05


def test_edits_leave_the_map_and_a_finer_fit_follows_it(mapped):
    _, y, est = mapped
    before, est = est.to_map(), copy.copy(est)
    np.testing.assert_array_equal(est.merge([0, 1]).rename({2: "b"}).to_map(), before)
    assert len(est.split(2, 6)._state.charts) > len(mapped[2]._state.charts)
    assert farthest_move(before, est.to_map(), y) < 0.05


def test_a_notebook_shows_a_summary_without_a_map_or_a_program(mapped, caplog):
    est = unmapped(mapped[2]).rename({1: "<b>&"})
    with compilations(caplog) as programs:
        shown = est._repr_mimebundle_()["text/html"]
        estimator_html_repr(make_pipeline(est))
        assert "to_map" in dir(est)
    assert programs == [] and est._state.charts is None and shown == est._repr_html_()
    assert "Fitted on 480 rows × 8 columns. 8 clusters" in shown and "1 &lt;b&gt;&amp;" in shown
    assert "Fitted on" not in jmcm.MCM()._repr_html_()
