import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import jmcm
from jmcm.io import archive
from tests.helpers import SAVED, python, two_blobs


def test_a_loaded_model_answers_as_the_saved_one(tmp_path):
    table = pd.DataFrame(two_blobs()[0], columns=["größe", "b"])
    est = jmcm.MCM(np.int64(2), noise_threshold=0.99).fit(table)
    est.save(tmp_path / "model")
    loaded = jmcm.load(tmp_path / "model")
    assert loaded.get_params() == est.get_params() and vars(loaded).keys() == vars(est).keys()
    for method in ("predict", "predict_proba", "score_samples", "outlier_score"):
        np.testing.assert_array_equal(getattr(loaded, method)(table), getattr(est, method)(table))
    for method in ("summary", "merge_table", "mode_table", "saddle_table"):
        pd.testing.assert_frame_equal(getattr(loaded, method)(), getattr(est, method)())
    assert loaded.partial_fit(table[:20]).summary()[["size", "noise"]].to_numpy().sum() == 220


def test_a_model_loads_in_a_process_with_other_devices_and_precision(circles, tmp_path):
    X, _, est = circles
    est.save(tmp_path / "model")
    code = (
        "import sys, jmcm; est = jmcm.load(sys.argv[1]);"
        "X, _ = jmcm.datasets.make_circles(random_state=0);"
        "print([est.predict(X).tolist(), est.cut(9).tolist()])"
    )
    other = {
        "JAX_ENABLE_X64": str(est.model_.transform(X).dtype == "float32"),
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "3",
    }
    answer = json.loads(python("-c", code, tmp_path / "model", **other))
    assert answer == [est.labels_.tolist(), est.cut(9).tolist()]


@pytest.mark.parametrize("version", range(1, archive.FORMAT_VERSION + 1))
def test_a_file_of_every_format_version_opens(version):
    est = jmcm.load(SAVED / f"version_{version}.jmcm")
    expected = json.loads((SAVED / f"version_{version}.json").read_text())
    rows = pd.DataFrame(expected["rows"])
    assert est.predict(rows).tolist() == expected["predict"]
    assert est.cut(3).tolist() == expected["cut"]
    np.testing.assert_allclose(est.score_samples(rows), expected["score_samples"], atol=1e-3)
    np.testing.assert_allclose(est.linkage_, expected["linkage"])
    np.testing.assert_allclose(est.modes_, expected["modes"])
    np.testing.assert_allclose(est.tree_.probability, expected.get("probability", np.nan))


@pytest.mark.parametrize(
    "name, ks",
    [
        ("1", [1, 1, 2, 3, 4]),
        ("2", [1, 2, 4, 5, 5]),
        ("3_neighbourhoods", [41, 198, 286, 286, 286]),
    ],
)
def test_an_older_model_keeps_its_cuts_at_every_resolution(name, ks, tmp_path):
    jmcm.load(SAVED / f"version_{name}.jmcm").save(tmp_path / "again")
    est = jmcm.load(tmp_path / "again")
    assert [est.n_clusters_at(resolution) for resolution in (0.1, 0.5, 1, 2, 10)] == ks
    assert est.merge_table()["probability"].isna().all() and "probab" not in est.explain_k()


def test_an_edited_and_updated_model_of_version_4_opens():
    est = jmcm.load(SAVED / "version_4_edited.jmcm")
    expected = json.loads((SAVED / "version_4_edited.json").read_text())
    assert est.predict(expected["rows"]).tolist() == expected["predict"]
    assert est.changes_[["cluster", "name", "change"]].to_numpy().tolist() == expected["changes"]
    assert [rows.tolist() for rows in est.exemplars_] == expected["exemplars"]
    assert est.summary()["size"].tolist() == expected["sizes"]


@pytest.mark.parametrize(
    "member, change, message",
    [
        ("roster/numbers", lambda a: np.minimum(a, 0), "two clusters have one number"),
        ("roster/numbers", lambda a: a + 99, "out of range"),
        ("roster/names", lambda a: np.zeros(len(a)), "holds float"),
        ("changes/origins", lambda a: 0 * a + 2, "not there"),
        ("densest/modes", lambda a: a - 1, "out of range"),
        ("waiting/scores", lambda a: a[:, 1:], "disagrees"),
        ("charts", lambda a: a[..., 1:], "charts do not fit"),
    ],
)
def test_inconsistent_edits_and_maps_are_refused(tmp_path, member, change, message):
    kept = SAVED / f"version_4_{'mapped' if member == 'charts' else 'edited'}.jmcm"
    (tmp_path / "model").write_bytes(rewritten(kept, member, change))
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        jmcm.load(tmp_path / "model")


def test_an_embedding_of_version_3_opens():
    est = jmcm.load(SAVED / "version_3_embedding.jmcm")
    expected = json.loads((SAVED / "version_3_embedding.json").read_text())
    assert est.metric_ == "cosine" and est.predict(expected["rows"]).tolist() == expected["predict"]
    np.testing.assert_allclose(
        est.model_.transform(expected["rows"]), expected["points"], atol=1e-3
    )
    np.testing.assert_allclose(est.outlier_score(expected["rows"]), expected["outliers"], atol=1e-3)


@pytest.mark.parametrize("kind", ["neighbourhoods", "periods", "climbed"])
def test_every_kind_of_model_of_version_3_answers_as_it_did(kind):
    est = jmcm.load(SAVED / f"version_3_{kind}.jmcm")
    expected = json.loads((SAVED / f"version_3_{kind}.json").read_text())
    rows = np.array(expected["rows"])
    assert est.predict(rows).tolist() == est.model_.predict(rows).tolist() == expected["predict"]
    assert est.n_clusters_ == expected["n_clusters"]
    assert np.bincount(est.cut(3)).tolist() == expected["sizes"]
    for name, found in (
        ("score_samples", est.score_samples(rows)),
        ("certainty", est.predict_proba(rows).max(axis=1)),
        ("outliers", est.outlier_score(rows)),
    ):
        np.testing.assert_allclose(found, expected[name], atol=2e-3)


def test_how_the_input_was_read_opens_and_is_checked(tmp_path):
    est = jmcm.load(SAVED / "version_3.jmcm")
    assert est.reading_["cofactors"] == {"a": 5, "b": 0, "c": 2700} and est.reading_["compensate"]
    for change in ({"cofactors": {"a": -1}}, {"markers": "a"}, {"colour": 1}):
        with (
            zipfile.ZipFile(SAVED / "version_3.jmcm") as kept,
            zipfile.ZipFile(tmp_path / "model", "w") as new,
        ):
            header = json.loads(kept.read("jmcm.json"))
            new.writestr("jmcm.json", json.dumps(header | {"reading": est.reading_ | change}))
            for name in kept.namelist()[1:]:
                new.writestr(name, kept.read(name))
        with pytest.raises(ValueError, match=r"damaged .reading does not"):
            jmcm.load(tmp_path / "model")


def test_the_fields_are_those_of_the_current_version(blobs, tmp_path):
    blobs[2].save(tmp_path / "model")
    with (
        zipfile.ZipFile(tmp_path / "model") as new,
        zipfile.ZipFile(SAVED / f"version_{archive.FORMAT_VERSION}.jmcm") as kept,
    ):
        assert new.namelist() == kept.namelist(), "a change of fields needs a new format version"


def test_damaged_foreign_and_newer_files_are_named(blobs, tmp_path):
    path = tmp_path / "model"
    blobs[2].save(path)
    whole = path.read_bytes()
    for content, message in [
        (whole[: len(whole) // 2], "truncated or damaged"),
        (whole[:3000] + bytes(200) + whole[3200:], "truncated or damaged"),
        (b"", "not a jmcm model"),
        (b"x,y\n1,2\n", "not a jmcm model"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            jmcm.load(path)
    np.savez(tmp_path / "other.npz", a=1)
    with pytest.raises(ValueError, match="not a jmcm model"):
        jmcm.load(tmp_path / "other.npz")
    with zipfile.ZipFile(path, "w") as newer:
        newer.writestr("jmcm.json", '{"format_version": 99}')
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        jmcm.load(path)


def rewritten(path, member, change):
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    changed = change(np.load(io.BytesIO(members[f"{member}.npy"])))
    if not isinstance(changed, bytes):
        np.save(buffer := io.BytesIO(), changed)
        changed = buffer.getvalue()
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as file:
        for name, content in (members | {f"{member}.npy": changed}).items():
            file.writestr(name, content)
    return copy.getvalue()


def a_terabyte(_):
    header = {"descr": "<i2", "fortran_order": False, "shape": (1 << 39,)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


@pytest.mark.parametrize("version", range(1, archive.FORMAT_VERSION + 1))
@pytest.mark.parametrize(
    "member, change, message",
    [
        ("mixture/centres", lambda a: a[:-1], "disagrees"),
        ("mixture/centres", lambda a: a * np.nan, "not finite"),
        ("mixture/log_weights", lambda a: a + 3, "sum to one"),
        ("frame/forward", lambda a: 0 * a, "not inverses"),
        ("component_modes", lambda a: a + 5000, "out of range"),
        ("component_modes", lambda a: a + 0.5, "holds float"),
        ("tree/parent", lambda a: a + 1, "out of range"),
        ("tree/saddle", lambda a: a[::-1], "does not follow"),
        ("n_clusters", lambda a: 0 * a, "out of range"),
        ("row_modes", a_terabyte, "not as long as its shape"),
    ],
)
def test_an_inconsistent_file_is_refused(tmp_path, version, member, change, message):
    (tmp_path / "model").write_bytes(rewritten(SAVED / f"version_{version}.jmcm", member, change))
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        jmcm.load(tmp_path / "model")


def test_a_model_of_version_1_can_be_saved_again_and_updated(tmp_path):
    est = jmcm.load(SAVED / "version_1.jmcm")
    rows = pd.DataFrame(json.loads((SAVED / "version_1.json").read_text())["rows"])
    est.save(tmp_path / "model")
    np.testing.assert_array_equal(jmcm.load(tmp_path / "model").predict(rows), est.predict(rows))
    before = est.summary()["size"].sum()
    after = est.partial_fit(rows[:3]).summary()
    assert after["size"].sum() + after["noise"].sum() == pytest.approx(before + 3)


def test_a_failed_save_leaves_the_old_file(blobs, tmp_path, monkeypatch):
    (tmp_path / "model").write_text("old")

    def full_disk(*_, **__):
        raise OSError("No space left")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        blobs[2].save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
