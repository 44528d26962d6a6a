"""Checking that every answer of an estimator speaks of the same clusters."""

import numpy as np
import pandas as pd
import pytest

import jmcm


def assert_all_agree(est, X, n_earlier=0):
    """``X`` is every row seen, of which ``n_earlier`` came before the last batch."""
    labels, summary = est.predict(X), est.summary()
    numbers, sizes = np.unique(labels[labels >= 0], return_counts=True)
    np.testing.assert_array_equal(est.labels_, labels[n_earlier:])
    np.testing.assert_array_equal(est.cut(est.n_clusters_), est.labels_)
    assert est.clusters_.tolist() == summary.index.tolist() == numbers.tolist()
    assert est.n_clusters_ == est.model_.n_clusters == len(numbers) and est.model_.converged
    assert summary["size"].tolist() == pytest.approx(sizes.tolist())
    assert est.changes_["size_after"][numbers].tolist() == pytest.approx(sizes.tolist())
    shares, kept = est.predict_proba(X), labels >= 0
    assert shares.shape[1] == len(est.cluster_centers_) == len(est.exemplars_) == numbers.max() + 1
    assert np.mean(shares.argmax(axis=1)[kept] == labels[kept]) > 0.95
    assert not np.delete(shares, numbers, axis=1).any()
    modes = est.mode_table()
    assert modes["cluster"][summary["mode"]].tolist() == numbers.tolist()
    np.testing.assert_array_equal(est.cluster_centers_[numbers], est.modes_[summary["mode"]])
    for number, rows in enumerate(est.exemplars_):
        assert set(labels[rows]) == {number} & set(numbers)
    top = est.merge_table().head(len(numbers) - 1)
    assert len(numbers) == 1 or {*top["cluster"], *top["into"]} == set(numbers)
    graph = est.cluster_graph()
    assert len(numbers) == 1 or {*graph["cluster_a"], *graph["cluster_b"]} == set(numbers)


def reopened(est, folder):
    est.save(folder / "model")
    loaded = jmcm.load(folder / "model")
    np.testing.assert_array_equal(loaded.labels_, est.labels_)
    pd.testing.assert_frame_equal(loaded.changes_, est.changes_)
    pd.testing.assert_frame_equal(loaded.summary(), est.summary())
    return loaded
