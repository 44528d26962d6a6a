import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jmcm
from tests.helpers import ROOT, compilations, groups, x64


def test_the_model_answers_as_the_estimator_does(circles):
    X, _, est = circles
    answer = jax.jit(lambda m, X: (m.predict(X), m.predict_proba(X), m.log_density(X)))
    labels, shares, heights = answer(est.model_, X)
    assert isinstance(labels, jax.Array)
    np.testing.assert_array_equal(labels, est.labels_)
    np.testing.assert_allclose(shares, est.predict_proba(X), atol=1e-4)
    np.testing.assert_allclose(heights, est.score_samples(X), atol=1e-4)


def test_the_model_passes_through_vmap_scan_and_export(blobs):
    X, _, est = blobs
    model, batches = est.model_, jnp.asarray(X).reshape(4, 50, 2)
    expected = est.labels_.reshape(4, 50)
    np.testing.assert_array_equal(jax.vmap(model.predict)(batches), expected)
    _, scanned = jax.lax.scan(
        lambda carried, rows: (carried, carried.predict(rows)), model, batches
    )
    np.testing.assert_array_equal(scanned, expected)
    exported = jax.export.export(jax.jit(lambda rows: model.predict(rows)))(batches)
    np.testing.assert_array_equal(exported.call(batches), expected)


def test_jax_arrays_stay_on_their_device(blobs):
    X, _, est = blobs
    model, rows = jax.device_put((est.model_, X))
    predict = jax.jit(jmcm.Model.predict)
    with jax.transfer_guard("disallow"):
        assert predict(model, rows).devices() == rows.devices()


@pytest.mark.parametrize("method", [jmcm.Model.log_density, jmcm.Model.predict_proba])
def test_gradients_in_the_rows_and_the_parameters(blobs, method):
    model = jax.tree.map(np.array, blobs[2].model_)  # JAX remembers the old arrays as float32
    rows = np.array([[3.8, 0.3], [4.3, -1.0], [0.5, 0.5]])
    with x64():
        function = jax.jit(lambda mixture, rows: method(model.replace(mixture=mixture), rows))
        check_grads(function, (model.mixture, rows), order=1)
    far = np.vstack([rows, [1e8, 0], [-1e20, 1e20]])
    gradients = jax.jit(jax.grad(lambda m, X: method(m, X)[..., 0].sum(), (0, 1)))(
        blobs[2].model_, far
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_eager_calls_compile_once_and_a_model_prints_briefly(blobs, caplog):
    X, _, est = blobs
    est.model_.predict(X)
    with compilations(caplog) as compiled:
        est.model_.predict(X + 1)
    assert compiled == [] and len(repr(est.model_)) < 250


def test_a_row_that_is_not_finite_gets_no_label(blobs):
    labels = blobs[2].model_.predict(np.array([[np.nan, 0], [0, np.inf], [0, 0]]))
    assert labels.tolist() == [-1, -1, blobs[2].labels_[0]]


def test_the_wrong_number_of_columns_is_refused(blobs):
    with pytest.raises(ValueError, match="expects 2 features"):
        blobs[2].model_.predict(np.zeros((4, 3)))


def test_log_probabilities_are_finite_and_so_is_the_gradient_of_an_entropy(blobs):
    X, _, est = blobs
    rows = np.vstack([X, [[-4, 0], [1e8, 0]]])
    model = jmcm.MCM(2).fit(X + [60, 0] * (X[:, :1] > 4)).model_

    def entropy(model, rows):
        logs = model.predict_log_proba(rows)
        return -jnp.sum(jnp.exp(logs) * logs)

    assert not model.predict_proba(rows).min() and -1e6 < model.predict_log_proba(rows).min() < -200
    for each in (model, est.model_):
        slopes = jax.jit(jax.grad(entropy, (0, 1)))(each, rows)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert np.abs(slopes[1]).max() > 0


@pytest.mark.parametrize("temperature", [1, 0.25, 8.0])
def test_a_temperature_is_a_power_of_the_probabilities(blobs, temperature):
    rows, est = np.array([[3.8, 0.3], [4.3, -1.0], [3, 0.5]]), blobs[2]
    powers = est.predict_proba(rows) ** (1 / temperature)
    expected = np.log(powers / powers.sum(axis=1, keepdims=True))
    traced = jax.jit(jmcm.Model.predict_log_proba)(est.model_, rows, temperature)
    for found in (est.predict_log_proba(rows, temperature), traced):
        np.testing.assert_allclose(found, expected, atol=1e-3)
    for answerer in (est, est.model_):
        with pytest.raises(ValueError, match="temperature"):
            answerer.predict_log_proba(rows, -temperature)


@pytest.mark.parametrize("settings", [{}, {"bandwidth": 30.0}], ids=["local", "the paper's"])
def test_samples_follow_the_density_in_the_units_of_the_rows(settings):
    X, y = groups([[0, 0], [8, 0]], [300, 100])
    X = X * [100, 10] + [5, -70]
    est, key = jmcm.MCM(2, **settings).fit(X), jax.random.key(0)
    drawn = est.sample(key, 4000)
    np.testing.assert_allclose(
        jax.jit(est.model_.sample, static_argnums=1)(key, 4000), drawn, atol=0.01
    )
    np.testing.assert_allclose((drawn.mean(axis=0) - X.mean(axis=0)) / X.std(axis=0), 0, atol=0.06)
    np.testing.assert_allclose(drawn.std(axis=0), X.std(axis=0), rtol=0.1)
    small = est.labels_[-1]
    assert np.mean(est.predict(est.sample(1, 500, small)) == small) > 0.99
    each = jax.vmap(lambda cluster: est.model_.sample(key, 200, cluster))(jnp.array([small, 2]))
    assert abs(each[0, :, 0].mean() - X[y == 1, 0].mean()) < 30 and np.isnan(each[1]).all()
    for answerer in (est, est.model_):
        with pytest.raises(ValueError, match="no cluster 2"):
            answerer.sample(key, 5, 2)
        with pytest.raises(ValueError, match="whole number"):
            answerer.sample(key, -1)


@pytest.mark.parametrize("kind", ["periods", "climbed", "neighbourhoods"])
def test_every_kind_of_saved_model_gives_samples_and_log_probabilities(kind):
    est = jmcm.load(ROOT / f"tests/io/saved/version_3_{kind}.jmcm")
    model, key = est.model_, jax.random.key(0)
    assert model.n_clusters == est.n_clusters_ and model.converged
    for rows in (est.sample(key, 40, 1), np.asarray(model.sample(key, 40, 1))):
        assert np.mean(est.predict(rows) == 1) > 0.9
    logs = est.predict_log_proba(rows)
    assert logs.min() > -1e20
    np.testing.assert_allclose(model.predict_log_proba(rows), logs, rtol=1e-2, atol=1e-2)
    np.testing.assert_allclose(np.exp(logs), est.predict_proba(rows), atol=1e-4)


def test_a_step_that_takes_a_refitted_or_loaded_model_is_traced_once(tmp_path):
    traces = []
    step = jax.jit(lambda model, X: traces.append(X) or model.predict_log_proba(X))
    models = []
    for seed, make in enumerate([jmcm.datasets.make_circles, jmcm.datasets.make_quadrimodal] * 2):
        est = jmcm.MCM(3).fit(make(500 + 50 * seed, random_state=seed)[0])
        models.append(est.model_)
    est.save(tmp_path / "model")
    for model in (*models, jmcm.load(tmp_path / "model").model_):
        step(model, np.zeros((4, 2)))
    assert len(traces) == 1
    assert len({np.isfinite(model.mixture.log_weights).sum() for model in models}) > 1


def test_no_method_holds_a_large_batch_against_every_component(mapped):
    est, rows = mapped[2], jax.ShapeDtypeStruct((1_000_000, 8), np.float32)
    calls = {
        "predict": jmcm.Model.predict,
        "predict_log_proba": jmcm.Model.predict_log_proba,
        "gradient": jax.grad(lambda model, X: model.log_density(X).sum(), (0, 1)),
        "map": lambda _, X: est.map_(X),
        "sample": lambda model, X: model.sample(jax.random.key(0), len(X)),
    }
    with x64(False):
        for name, call in calls.items():
            program = jax.jit(call).lower(est.model_, rows).compile()
            assert program.memory_analysis().temp_size_in_bytes < 300e6, name


def test_a_batch_that_is_taken_in_turns_gets_the_same_answers_and_gradients(blobs):
    X, _, est = blobs
    picks = np.random.default_rng(0).integers(len(X), size=70_001)  # three turns, and padding
    model, many = est.model_, X[picks]
    np.testing.assert_array_equal(model.predict(many), est.labels_[picks])
    slopes = jax.jit(jax.grad(lambda rows: model.log_density(rows).sum()))
    np.testing.assert_allclose(slopes(many), np.asarray(slopes(X))[picks], atol=1e-4)


def test_a_model_is_exported_for_any_count_of_rows(blobs):
    X, _, est = blobs
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), np.float32)
    exported = jax.export.export(jax.jit(est.model_.predict))(rows)
    np.testing.assert_array_equal(exported.call(X.astype(np.float32)), est.labels_)
