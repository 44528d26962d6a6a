import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError

import jmcm
from jmcm.density.shared import fit, path
from jmcm.morse import modes
from jmcm.pipeline import fitting, streaming
from tests.helpers import two_blobs

B, _ = two_blobs()


def spoilt(value):
    X = B.copy()
    X[[7, 30], [1, 0]] = value
    return X


@pytest.mark.parametrize(
    "X, error, message",
    [
        (spoilt(np.nan), ValueError, "NaN at row 7, column 1"),
        (spoilt(-np.inf), ValueError, "infinity at row 7, column 1"),
        (pd.DataFrame(spoilt(np.nan), columns=["a", "b"]), ValueError, "row 7, column 1 \\('b'\\)"),
        ([[1.0, 2], [3, None]], ValueError, "NaN at row 1, column 1"),
        (np.ma.masked_equal(spoilt(99), 99), ValueError, "NaN at row 7, column 1"),
        (sparse.csr_array(spoilt(np.nan)), ValueError, "NaN at row 7, column 1"),
        (B + 1j, ValueError, "Complex"),
        (B.astype(str), ValueError, "strings"),
        (pd.DataFrame({"a": [1, 2], "town": ["x", "y"]}), ValueError, "'town' holds text"),
        (B[:, 0], ValueError, "2D array"),
        (B[:0], ValueError, "0 sample"),
    ],
)
def test_bad_rows(X, error, message, blobs):
    with pytest.raises(error, match=message):
        jmcm.MCM().fit(X)
    if not isinstance(X, pd.DataFrame):
        with pytest.raises(error, match=message):
            blobs[2].predict(X)


@pytest.mark.parametrize(
    "weights, message",
    [
        (np.ones(3), "shape"),
        (np.ones((200, 2)), "shape"),
        (np.r_[np.ones(199), -1], "row 199 has -1"),
        (np.r_[np.nan, np.ones(199)], "row 0 has nan"),
        (np.zeros(200), "zero"),
        (["a"] * 200, "real numbers"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        jmcm.MCM().fit(B, sample_weight=weights)


@pytest.mark.parametrize("name", jmcm.MCM().get_params())
@pytest.mark.parametrize("value", [-1, "nonsense", np.nan])
def test_bad_parameters(name, value):
    with pytest.raises(ValueError, match=name):
        jmcm.MCM(**{name: value}).fit(B)


@pytest.mark.parametrize("k", [0, 2.5, "2"])
def test_bad_cuts(blobs, k):
    with pytest.raises(ValueError, match="n_clusters"):
        blobs[2].cut(k)


def test_the_wrong_number_of_columns(blobs):
    with pytest.raises(ValueError, match="expecting 2 features"):
        blobs[2].predict(B[:, :1])


@pytest.mark.parametrize(
    "use", [lambda e: e.predict(B), lambda e: e.cut(2), lambda e: e.summary(), jmcm.plot.dendrogram]
)
def test_use_before_fit(use):
    with pytest.raises(NotFittedError):
        use(jmcm.MCM())


def test_past_the_limit_on_dimensions():
    with pytest.raises(ValueError, match=r"limit of 32.*n_dimensions"):
        jmcm.MCM(n_dimensions=None).fit(np.random.default_rng(0).normal(size=(100, 40)))


def test_past_the_limit_on_components(monkeypatch):
    monkeypatch.setattr(path, "_MOST_ON_PATH", 30)
    with pytest.raises(ValueError, match=f"limit of {fit.MOST_COMPONENTS} components"):
        jmcm.MCM(bandwidth=0.01).fit(B)


def test_past_the_limit_on_modes(monkeypatch):
    monkeypatch.setattr(modes, "MOST_MODES", 20)
    with pytest.raises(ValueError, match="more than 20 modes"):
        jmcm.cluster_density(jmcm.kde_density(B, 0.05), B)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_an_interrupted_fit_leaves_the_earlier_one(monkeypatch, method):
    table = pd.DataFrame(B, columns=["a", "b"])
    est = jmcm.MCM(2).fit(table)
    labels = est.labels_

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "with_rows", interrupt)
    monkeypatch.setattr(streaming, "with_rows", interrupt)
    with pytest.raises(KeyboardInterrupt):
        getattr(est, method)(B[:, :1] if method == "fit" else table + 1)
    np.testing.assert_array_equal(est.predict(table), labels)
