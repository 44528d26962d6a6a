"""Rows that are compared by direction, and that climb before they are projected."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import normalize

import jmcm
from benchmarks import data
from jmcm.pipeline import anchors
from jmcm.rows import sample
from tests.helpers import ari, groups, same_partition


@pytest.fixture(scope="module")
def faces():
    """Photos of 40 people, a fit of 30 of them, and the rows that it has not seen."""
    X, y = data.faces(40, 20, 40)
    seen = (y <= 30) & (np.arange(len(y)) % 3 > 0)
    return X[seen], y[seen], jmcm.MCM().fit(X[seen]), X[~seen], y[~seen]


def test_new_photos_get_the_labels_of_their_person(faces):
    X, y, est, new, who = faces
    assert est.metric_ == "cosine" and same_partition(est.labels_, y)
    np.testing.assert_array_equal(est.predict(X), est.labels_)
    labels = np.append(est.labels_, est.predict(new[who <= 30]))
    assert same_partition(labels, np.append(y, who[who <= 30]))
    assert np.mean(est.predict_proba(X).argmax(axis=1) == est.labels_) == 1


@pytest.mark.parametrize("form", [(300, 4, 4), (50, 5, 30, 512)], ids=str)
def test_a_crowd_has_a_cluster_for_each_person(form):
    X, y = data.faces(*form)
    est = jmcm.MCM().fit(X)
    assert ari(y, est.labels_) > 0.98 and abs(est.n_clusters_ / form[0] - 1) < 0.03


def test_a_few_photos_count_beside_hundreds():
    (X, y), (many, who) = data.faces(8, 4, 4), data.faces(12, 150, 150)
    assert same_partition(jmcm.MCM().fit_predict(np.vstack([X, many])), np.append(y, 8 + who))


def test_anchors_are_doubled_while_groups_are_missed_or_else_that_is_reported(monkeypatch):
    monkeypatch.setattr(anchors, "_USUAL_WORK", 1 << 20)
    monkeypatch.setattr(anchors, "_FEWEST_ANCHORS", 1024)
    monkeypatch.setattr(sample, "_USUAL_ROWS", 1024)
    est = jmcm.MCM(summary_size=1024)
    X, y = data.faces(30, 100, 100)
    assert same_partition(est.fit_predict(X), y) and len(est._fitted.summary.points) == 1024
    assert est.summary()["size"].sum() == len(X)
    X, y = data.faces(300, 10, 10)
    assert ari(y, est.fit_predict(X)) > 0.98 and abs(est.n_clusters_ / 300 - 1) < 0.03
    assert len(est._fitted.summary.points) > 1024
    monkeypatch.setattr(anchors, "_MOST_WORK", 1 << 20)
    with pytest.warns(jmcm.ClusteringWarning, match="small groups were probably missed"):
        est.fit(X)


def test_cosine_ignores_length_and_the_metric_can_be_overruled(faces):
    X, y, est, _, _ = faces
    lengths = np.random.default_rng(0).lognormal(0, 1, (len(X), 1))
    assert jmcm.MCM(1).fit(X * lengths).metric_ == "cosine"
    assert same_partition(jmcm.MCM(metric="cosine").fit_predict(X * lengths), y)
    for scaled in (X * lengths, X * np.float32(1e30), X.astype(float) * 1e-200):
        np.testing.assert_array_equal(est.predict(scaled), est.labels_)
    for plain in ({"metric": "euclidean"}, {"standardize": True}, {"bandwidth": 0.1}):
        assert jmcm.MCM(1, **plain).fit(X[:40]).metric_ == "euclidean"


def test_cosine_in_few_columns_finds_rays():
    directions, y = groups(8 * np.eye(3), 100)
    X = directions * np.random.default_rng(0).lognormal(0, 2, (300, 1))
    est = jmcm.MCM(metric="cosine").fit(X)
    assert same_partition(est.labels_, y) and same_partition(est.model_.predict(X), y)
    assert sorted(est.cluster_centers_.argmax(axis=1)) == [0, 1, 2]
    assert same_partition(est.partial_fit(X * 2).labels_, y)


@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"metric": "manhattan"}, "'metric' parameter must be"),
        ({"metric": "cosine", "standardize": True}, "cannot go with"),
        ({"metric": "cosine", "period": 1.0}, "cannot go with"),
        ({"metric": "cosine", "n_dimensions": None}, "past the limit"),
    ],
)
def test_settings_that_cannot_go_together_are_refused(parameters, message, faces):
    with pytest.raises(ValueError, match=message):
        jmcm.MCM(**parameters).fit(faces[0])


@pytest.mark.parametrize("X", [np.zeros((30, 40)), np.ones((30, 40)), np.eye(40)[:1], np.eye(40)])
def test_rows_with_nothing_to_find_are_one_cluster(X):
    est = jmcm.MCM(metric="cosine").fit(X)
    assert est.n_clusters_ == 1 and np.isfinite(est.modes_).all()
    assert np.isfinite(est.outlier_score(X)).all()


def test_centres_are_vectors_that_a_search_can_use(faces):
    X, _, est, _, _ = faces
    for vectors in (est.cluster_centers_, est.modes_, est.saddles_):
        np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1, atol=1e-3)
    np.testing.assert_array_equal((X @ est.cluster_centers_.T).argmax(axis=1), est.labels_)
    np.testing.assert_array_equal(est.predict(est.cluster_centers_), np.arange(30))
    assert est.mode_table().shape[1] == est.saddle_table().shape[1] - 2 == 3 + X.shape[1]


def test_the_model_runs_under_jit_vmap_and_grad(faces):
    X, _, est, _, _ = faces
    model = est.model_
    np.testing.assert_array_equal(jax.jit(jmcm.Model.predict)(model, X), est.labels_)
    np.testing.assert_array_equal(jax.vmap(model.predict)(X[:9]), est.labels_[:9])
    np.testing.assert_allclose(model.predict_proba(X[:9]), est.predict_proba(X[:9]), atol=1e-4)
    assert model.predict(X[0].copy() * np.nan) == -1

    row, step = jnp.asarray(X[0] + X[1]), np.random.default_rng(0).normal(size=X.shape[1]) * 1e-4
    slope = jax.jit(jax.jacrev(model.transform))(row) @ step
    change = (model.transform(row + step) - model.transform(row - step)) / 2
    np.testing.assert_allclose(slope, change, atol=0.02 * np.abs(change).max())
    rows = jnp.vstack([row, X[:2], 0 * row])
    gradients = jax.grad(lambda *both: jmcm.Model.predict_proba(*both).max(axis=1).sum(), (0, 1))(
        model, rows
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    assert np.abs(gradients[1][0]).max() > 0


def test_a_saved_model_and_a_memory_map_of_float16_give_the_same_labels(faces, tmp_path):
    X, y, est, new, _ = faces
    est.save(tmp_path / "model")
    for copy in (jmcm.load(tmp_path / "model"), pickle.loads(pickle.dumps(est))):
        for method in ("predict", "predict_proba", "outlier_score", "split_p_values"):
            np.testing.assert_array_equal(getattr(copy, method)(new), getattr(est, method)(new))
        np.testing.assert_array_equal(copy.modes_, est.modes_)
    np.save(tmp_path / "rows.npy", X.astype(np.float16))
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    np.testing.assert_array_equal(est.predict(mapped), est.labels_)
    assert same_partition(jmcm.MCM().fit_predict(mapped), y)
    assert same_partition(jmcm.MCM().fit_predict(jnp.asarray(X, jnp.bfloat16)), y)


def test_a_stranger_is_an_outlier_and_can_be_refused(faces):
    X, _, est, new, who = faces
    scores = est.outlier_score(new)
    assert scores[who > 30].min() > 0.999 and 0.3 < np.median(scores[who <= 30]) < 0.7
    for threshold in (0.999, "auto"):
        wary = jmcm.MCM(noise_threshold=threshold).fit(X)
        assert np.mean((wary.predict(new) == -1) == (who > 30)) > 0.98
        np.testing.assert_array_equal(wary.predict(X), wary.labels_)


def test_a_euclidean_fit_sees_what_its_axes_leave_out():
    rng = np.random.default_rng(0)
    spreads = np.where(np.arange(60) < 16, 3, 1)
    X, usual, odd = rng.normal(size=(3, 1000, 60)) * spreads
    odd[:, 16:] *= 2
    est = jmcm.MCM(n_dimensions=16).fit(X)
    assert est.metric_ == "euclidean" and np.mean(est.outlier_score(odd) > 0.99) > 0.98
    quantiles = np.quantile(est.outlier_score(usual), [0.5, 0.9])
    np.testing.assert_allclose(quantiles, [0.5, 0.9], atol=0.1)


def test_a_later_batch_may_bring_new_people(faces):
    X, y, _, new, who = faces
    est = jmcm.MCM(noise_threshold=0.9999).partial_fit(X).partial_fit(new)
    assert est.n_clusters_ == 40 and len(est.labels_) == len(new)
    assert ari(np.append(est.predict(X), est.labels_), np.append(y, who)) > 0.98
    assert est.summary()[["size", "noise"]].to_numpy().sum() == pytest.approx(len(X) + len(new))


def test_weights_count_as_copies(faces):
    X, y, _, _, _ = faces
    weights = np.arange(len(X)) % 3
    weighted = jmcm.MCM().fit(X, sample_weight=weights)
    copied = jmcm.MCM().fit(np.repeat(X, weights, axis=0))
    np.testing.assert_array_equal(weighted.predict(X), copied.predict(X))
    assert same_partition(weighted.labels_, y)


@pytest.mark.parametrize(
    "kind, metric, n_features, unit",
    [
        ("gaussian", "auto", 64, True),
        ("gaussian", "auto", 256, False),
        ("uniform", "cosine", 64, True),
        ("student", "auto", 64, True),
        ("rectified", "cosine", 256, False),
        ("skewed", "cosine", 64, True),
        ("decaying", "auto", 256, False),
        ("off-centre", "cosine", 256, False),
    ],
)
def test_a_shapeless_cloud_is_one_cluster(kind, metric, n_features, unit):
    X = data.cloud(kind, 3000 if kind == "gaussian" else 1000, n_features, unit, seed=0)
    assert jmcm.MCM(metric=metric).fit(X).n_clusters_ == 1


def test_the_spikes_of_skewed_columns_are_not_groups():
    est = jmcm.MCM().fit(np.random.default_rng(0).poisson(0.2, (3000, 64)))
    assert est.n_clusters_ == 1 and not est._fitted.summary.climbed


def test_the_ends_of_one_long_cloud_are_not_clusters_but_two_clouds_are():
    X = np.random.default_rng(0).normal(size=(4000, 64)) / np.sqrt(np.arange(1, 65))
    assert jmcm.MCM().fit(normalize(X)).n_clusters_ == 1
    X[:, 0] += np.tile([-3, 3], 2000)
    assert ari(jmcm.MCM().fit_predict(normalize(X)), np.arange(4000) % 2) > 0.9


def test_p_values_tell_groups_from_the_lumps_that_the_climb_makes():
    fitted, fresh = np.split(data.faces(10, 200, 200)[0], 2)
    est = jmcm.MCM(24).fit(fitted)
    assert est._fitted.summary.climbed and est.n_clusters_ == 24
    assert jmcm.MCM().fit(fitted).split_p_values(fresh)[:9].max() < 1e-3
    # Past 10 clusters a person is cut up, and none of those cuts is real.
    assert np.mean(est.split_p_values(fresh)[9:23] < 0.05) <= 0.1


def test_unseen_topics_rank_as_outliers(public_data):
    X, y = public_data.real_set("embed_stackoverflow")
    seen = (y <= 10) & (np.arange(len(y)) % 3 > 0)
    assert roc_auc_score(y[~seen] > 10, jmcm.MCM().fit(X[seen]).outlier_score(X[~seen])) > 0.88


def test_real_intents(public_data):
    X, y = public_data.real_set("embed_clinc150")
    est = jmcm.MCM(150).fit(X)
    assert ari(y, est.labels_) > 0.66
    np.testing.assert_array_equal(est.predict(X), est.labels_)
    np.testing.assert_array_equal(est.predict(X[:100]), est.labels_[:100])


@pytest.mark.parametrize("name", ["cell_pbmc3k", "cyto_samusik01_2k", "science_spikes_hc1"])
def test_other_wide_data_is_not_taken_for_embeddings(name, public_data):
    assert jmcm.MCM(1).fit(public_data.real_set(name)[0]).metric_ == "euclidean"
