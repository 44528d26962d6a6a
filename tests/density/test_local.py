"""The mixture with a covariance for each component."""

import functools

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import jmcm
from benchmarks import data, families
from jmcm.core.em import Options
from jmcm.mixtures import fitter
from tests.helpers import ari, groups, x64


def random_mixture(d, count=3):
    rng = np.random.default_rng(d)
    whiteners = np.tril(rng.normal(0, 0.3, (count, d, d)), -1) + np.eye(d) * rng.uniform(
        0.5, 2, (count, 1, d)
    )
    return jmcm.LocalMixture(
        rng.normal(size=(count, d)), np.log(rng.dirichlet(np.ones(count))), whiteners
    )


@pytest.mark.parametrize("d", [1, 2, 6])
def test_value_and_derivatives_match_closed_forms(d):
    mixture, x = random_mixture(d), np.full(d, 0.3)
    components = list(zip(mixture.centres, mixture.covariances, strict=True))
    logs = mixture.log_weights + [multivariate_normal(*c).logpdf(x) for c in components]
    shares, precisions = np.exp(logs - logsumexp(logs)), np.linalg.inv(mixture.covariances)
    pulls = np.einsum("lij,lj->li", precisions, mixture.centres - x)
    gradient = shares @ pulls
    hessian = (
        pulls.T * shares @ pulls
        - np.outer(gradient, gradient)
        - np.tensordot(shares, precisions, 1)
    )
    found = jax.jit(lambda m, x: (m(x), jax.grad(m)(x), jax.hessian(m)(x)))(mixture.padded(5), x)
    for value, expected in zip(found, (logsumexp(logs), gradient, hessian), strict=True):
        np.testing.assert_allclose(value, expected, atol=1e-4)


@pytest.mark.parametrize("d", [2, 4])
def test_gradients_in_every_parameter(d):
    with x64():
        check_grads(jax.jit(jmcm.LocalMixture.__call__), (random_mixture(d), np.ones(d)), order=1)


def test_modes_and_saddles_are_critical_points_of_the_right_index(circles):
    est = circles[2]
    density = est.model_.mixture
    points = est.model_.transform(np.vstack([est.modes_, est.saddles_]))
    slopes, hessians = jax.jit(jax.vmap(lambda x: (jax.grad(density)(x), jax.hessian(density)(x))))(
        points
    )
    assert np.abs(np.linalg.solve(hessians, slopes[..., None])).max() < 1e-3
    indices = np.sum(np.linalg.eigvalsh(hessians) < 0, axis=1)
    assert indices.tolist() == [2] * len(est.modes_) + [1] * len(est.saddles_)


def test_auto_shares_a_covariance_only_between_equal_groups():
    X, y = groups([[0, 0], [9, 0], [0, 9], [9, 9]], 200)
    unequal = X * np.where(y == 0, 0.2, 1)[:, None]
    for rows, covariance, shared in (
        (X, "auto", True),
        (X, "local", False),
        (unequal, "auto", False),
    ):
        est = jmcm.MCM(4, covariance=covariance).fit(rows)
        assert est.bandwidth_path_.query("chosen")["shared"].item() == shared
        assert ari(y, est.labels_) > 0.99
    assert jmcm.MCM(4).fit(X).bandwidth_ == pytest.approx(1, abs=0.06)


def test_the_path_has_the_likelihood_of_the_rows(circles):
    X, _, est = circles
    chosen = est.bandwidth_path_.query("chosen").iloc[0]
    assert chosen["log_likelihood"] == pytest.approx(est.score_samples(X).sum(), rel=1e-3)
    assert chosen["bandwidth"] == pytest.approx(est.bandwidth_)


def test_without_decorrelate_covariances_are_diagonal(circles):
    covariances = jmcm.MCM(3, decorrelate=False).fit(circles[0]).model_.mixture.covariances
    assert not covariances[:, 0, 1].any() and circles[2].model_.mixture.covariances[:, 0, 1].all()


def test_a_bandwidth_contradicts_local_covariances(blobs):
    with pytest.raises(ValueError, match="paper's mixture"):
        jmcm.MCM(covariance="local", bandwidth=1).fit(blobs[0])


def test_an_unconverged_fit_warns(monkeypatch, blobs):
    monkeypatch.setattr(fitter, "Options", functools.partial(Options, settled=-1.0))
    with pytest.warns(jmcm.ClusteringWarning, match="still improving"):
        jmcm.MCM(2).fit(blobs[0])


@pytest.mark.parametrize("name", families.FAMILIES)
def test_groups_of_unequal_width_and_shape(name):
    X, y = families.draw(name)
    est = jmcm.MCM().fit(X)
    assert est.n_clusters_ == y.max() and data.ari(y, est.labels_) > 0.95


def test_the_tree_does_not_depend_on_k(circles):
    X, _, est = circles
    for k in (None, 2, 7):
        np.testing.assert_array_equal(jmcm.MCM(k).fit(X).linkage_, est.linkage_)


@pytest.mark.parametrize("d", [1, 3, 6, 10])
@pytest.mark.parametrize("count", [3, 40])
def test_every_layout_of_the_density_gives_the_same_answers(d, count):
    mixture, points = random_mixture(d, count), np.random.default_rng(0).normal(size=(5, d))
    components = list(zip(mixture.centres, mixture.covariances, strict=True))
    logs = np.array([multivariate_normal(*c).logpdf(points) for c in components]).T
    logs += mixture.log_weights

    def answers(density):
        return density.log_joints(points.T).T, *jax.vmap(density.survey)(points)

    plain, expanded = map(jax.jit(answers), (mixture.gaussians(), mixture.gaussians().expanded()))
    np.testing.assert_allclose(plain[0], logs, rtol=1e-4, atol=1e-4)
    for ours, theirs in zip(expanded, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)
    pooled = np.tensordot(softmax(logs, axis=1), np.linalg.inv(mixture.covariances), 1)
    np.testing.assert_allclose(np.einsum("nij,nj->ni", pooled, plain[3]), plain[2], atol=1e-3)
