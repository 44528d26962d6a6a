import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jmcm
from jmcm.io import archive
from tests.helpers import python, two_blobs

SAVED = Path(__file__).parent / "saved"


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
    assert loaded.partial_fit(table[:20]).summary()["size"].sum() == 220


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


def test_a_failed_save_leaves_the_old_file(blobs, tmp_path, monkeypatch):
    (tmp_path / "model").write_text("old")

    def full_disk(*_, **__):
        raise OSError("No space left")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        blobs[2].save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
