import os
import pickle
import warnings
from unittest import mock

import jax.numpy as jnp
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.base import clone
from sklearn.metrics import silhouette_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jmcm
from tests.helpers import groups, same_partition

# Beside array-api-compat, which anndata brings, scikit-learn 1.6 will not import this without it.
with mock.patch.dict(os.environ, SCIPY_ARRAY_API="1"):
    from sklearn.utils.estimator_checks import parametrize_with_checks

# tests/pipeline/test_sparse.py does what these two would.
NOT_A_CLASSIFIER = dict.fromkeys(
    ("check_estimator_sparse_array", "check_estimator_sparse_matrix"),
    "they take any estimator with predict_proba for a classifier",
)


@parametrize_with_checks([jmcm.MCM()], expected_failed_checks=lambda _: NOT_A_CLASSIFIER)
def test_estimator_checks(estimator, check):
    with warnings.catch_warnings():
        # Some checks ask noise for more clusters than it has.
        warnings.simplefilter("ignore", jmcm.ClusteringWarning)
        check(estimator)


def test_in_a_pipeline_and_a_grid_search(blobs):
    X, y, _ = blobs
    pipeline = make_pipeline(StandardScaler(), jmcm.MCM(2))
    assert same_partition(clone(pipeline).fit_predict(X), y)
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(jmcm.MCM(1), {"bandwidth": [1.0, 9.0]}, cv=folds).fit(X)
    assert search.best_params_ == {"bandwidth": 1.0}


def test_a_grid_search_over_k_needs_the_scorer_that_the_guide_names():
    def silhouette(est, X, y=None):
        return silhouette_score(X, est.predict(X))

    X = groups([[0, 0], [8, 0], [4, 7]], 70)[0]
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(jmcm.MCM(), {"n_clusters": [2, 3]}, scoring=silhouette, cv=folds).fit(X)
    assert search.best_params_ == {"n_clusters": 3}


def test_pickle_and_joblib(blobs, tmp_path):
    X, _, est = blobs
    joblib.dump(est, tmp_path / "model.joblib")
    for copy in (pickle.loads(pickle.dumps(est)), joblib.load(tmp_path / "model.joblib", "r")):
        np.testing.assert_array_equal(copy.predict(X), est.labels_)


def memory_map(X, folder):
    np.save(folder / "rows.npy", X.astype(np.float32))
    return np.load(folder / "rows.npy", mmap_mode="r")


@pytest.mark.parametrize(
    "convert",
    [
        lambda X, _: X.tolist(),
        lambda X, _: np.round(100 * X).astype(np.int16),
        lambda X, _: X.astype(np.float16),
        lambda X, _: X.astype(object),
        lambda X, _: jnp.asarray(X),
        lambda X, _: jnp.asarray(X, jnp.bfloat16),
        lambda X, _: pd.DataFrame(X).convert_dtypes(),
        memory_map,
    ],
)
def test_kinds_of_input(blobs, tmp_path, convert):
    X, y, _ = blobs
    rows = convert(X, tmp_path)
    assert same_partition(jmcm.MCM(2).fit(rows).predict(rows), y)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_feature_names_are_kept_and_checked(blobs, frame):
    X, y, _ = blobs
    table = frame({"a": X[:, 0], "b": X[:, 1]})
    est = jmcm.MCM(2).fit(table)
    assert est.feature_names_in_.tolist() == ["a", "b"] and "at_b" in est.summary()
    assert same_partition(est.predict(table), y)
    with pytest.raises(ValueError, match="same order"):
        est.predict(table[["b", "a"]])


def test_gaps_in_any_container_and_under_any_setting_of_scikit_learn(blobs):
    X, y, _ = blobs
    table = pd.DataFrame(X, columns=["a", "b"]).astype(object)
    table.loc[::20, "b"] = pd.NA
    for rows in (table, table.to_numpy()):
        with sklearn.config_context(transform_output="polars"):
            assert same_partition(jmcm.MCM(2, allow_missing=True).fit_predict(rows), y)
        with pytest.raises(ValueError, match="allow_missing=True"):
            jmcm.MCM(2).fit(rows)


def test_a_score_takes_weights_and_so_a_pipeline_can_route_them(blobs):
    X, _, est = blobs
    first = np.arange(len(X)) < 9
    assert est.score(X, sample_weight=first) == pytest.approx(est.score(X[first]))
    with sklearn.config_context(enable_metadata_routing=True):
        assert make_pipeline(jmcm.MCM(2)).fit(X).score(X) == pytest.approx(est.score(X))


def test_polars_arrays_and_lazy_frames_are_read_and_lists_are_named(blobs):
    X, y, est = blobs
    table = pl.DataFrame({"v": X})
    for rows in (table, table.lazy(), table["v"]):
        np.testing.assert_array_equal(jmcm.MCM(2).fit_predict(rows), est.labels_)
    for frame in (pl.DataFrame, pd.DataFrame):
        with pytest.raises(ValueError, match="Column 'v' holds a list in each cell"):
            jmcm.MCM().fit(frame({"v": X.tolist(), "y": y}))
