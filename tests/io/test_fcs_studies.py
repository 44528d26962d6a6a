"""Whole files from cytometers, lists of them, and their models."""

import json

import numpy as np
import pytest

import jmcm
from benchmarks import data
from tests.fcs_files import (
    KINDS,
    NAMED_SPILL,
    SPILL,
    TRUE,
    UNMATCHED_MATRIX,
    fcs,
    panel,
    read,
    stained,
)
from tests.helpers import ari, same_partition

flowio = pytest.importorskip("flowio")


def test_spectral_intensities_give_their_six_types():
    X, y = data.spectral_cells(8000)
    events = read(fcs({f"F{at}-A": column for at, column in enumerate(X.T)}))
    est = jmcm.MCM().fit(events)
    assert est.n_clusters_ == 6 and ari(y, est.labels_) > 0.99


def test_a_list_is_matched_by_name_and_has_one_scale(tmp_path):
    other = stained(noise=300, seed=1)[0]
    (tmp_path / "a").write_bytes(panel(TRUE @ SPILL, {"SPILL": NAMED_SPILL}))
    channels = {"APC-A|CD19": other[:, 0], "PE-A|cd8": other[:, 1], "FITC-A|CD4": other[:, 0]}
    (tmp_path / "b").write_bytes(fcs(channels))
    with pytest.warns(jmcm.ClusteringWarning) as caught:
        events = jmcm.read_fcs([tmp_path / "a", tmp_path / "b"])
    assert "not in every file, and were left out: CD19" in str(caught[0].message)
    assert "b was not compensated, unlike the other files" in str(caught[1].message)
    assert events.attrs["markers"] == ["CD4", "CD8"]
    assert events["file"].tolist() == [str(tmp_path / name) for name in "ab" for _ in TRUE]
    cofactor = events.attrs["reading"]["cofactors"]["CD8"]
    np.testing.assert_allclose(
        cofactor * np.sinh(events["CD8"]), np.r_[TRUE[:, 1], other[:, 1]], atol=0.01
    )
    assert json.loads(json.dumps(events.attrs)) == events.attrs  # as to_parquet needs
    for files, message in (([], "empty"), ([tmp_path / "a"] * 2, "more than once")):
        with pytest.raises(ValueError, match=message):
            jmcm.read_fcs(files)


def test_a_model_takes_the_next_file_to_its_own_scales(tmp_path):
    events, noisier = (
        read(panel(TRUE)),
        panel(TRUE + np.random.default_rng(0).normal(0, 300, TRUE.shape)),
    )
    jmcm.MCM(2).fit(events[events.attrs["markers"]]).save(tmp_path / "model")
    est = jmcm.load(tmp_path / "model")
    alike, afresh = read(noisier, like=est), read(noisier)
    assert alike.attrs["reading"]["cofactors"] == events.attrs["reading"]["cofactors"]
    assert afresh.attrs["reading"]["cofactors"]["CD4"] > 2 * est.reading_["cofactors"]["CD4"]
    np.testing.assert_allclose(est.score_samples(afresh), est.score_samples(alike), atol=1e-3)
    assert same_partition(est.predict(alike), KINDS)
    with pytest.warns(jmcm.ClusteringWarning, match="scaled or compensated otherwise"):
        est.predict(read(noisier, 5))
    with pytest.warns(jmcm.ClusteringWarning, match="transformed already, unlike the model's"):
        read(panel(np.arcsinh(TRUE / 150)), like=est)
    with pytest.raises(ValueError, match="channels that file 1 lacks: CD8"):
        read(fcs({"FITC-A|CD4": TRUE[:, 0]}), like=est)
    with pytest.raises(ValueError, match="like=estimator"):
        est.predict(read(panel(TRUE, **{"APC-A|CD3": TRUE[:, 0]})))


@pytest.mark.parametrize(
    "name, shape, markers",
    [
        ("macsquant_3.1.fcs", (10_000, 19), ["V2-A", "Y2-A", "B1-A"]),
        ("macsquant_3.0.fcs", (10_000, 16), ["V2-A", "Y2-A", "B1-A"]),
        ("calibur.B08", (10_000, 8), ["FL1-H", "FL2-H", "FL3-H", "FL4-H"]),
        ("coulter.lmd", (18_110, 8), ["FL1 Log", "FL2 Log", "FL3 Log"]),
        ("cytek_xp5.fcs", (23_126, 8), ["FL1", "FL2", "FL3", "FL4 red", "FL5 red"]),
        ("data1.fcs", (13_367, 8), ["CD4 FITC", "CD8 B PE", "CD3 PerCP", "CD8 APC"]),
        ("variable_int_example.fcs", (2, 26), 15),
        ("cytof_raw.fcs", (5000, 67), 35),
        ("aurora_1.fcs", (1000, 43), 31),
    ],
)
@UNMATCHED_MATRIX
def test_cytometers_own_files(public_data, name, shape, markers):
    events = jmcm.read_fcs(public_data.folder() / "fcs" / name)
    found = events.attrs["markers"]
    assert events.shape == shape and markers in (found, len(found))


@pytest.mark.parametrize("name", ["fcs/data1.fcs", "fcs/macsquant_3.0.fcs", "small/68983.fcs"])
def test_linear_values_are_those_of_flowio(public_data, name):
    content = (public_data.folder() / name).read_bytes()
    theirs = flowio.FlowData(str(public_data.folder() / name)).as_array()
    np.testing.assert_allclose(read(content, 0, compensate=False), theirs)


def test_spectral_negatives_have_one_peak(public_data):
    paths = [public_data.folder() / f"fcs/aurora_{n}.fcs" for n in (1, 2)]
    for cofactor, one_peak in ((None, True), (150, False)):
        events = jmcm.read_fcs(paths, cofactor)
        for name in ("CCR4", "CD39", "CXCR5", "Va7.2", "CD16"):
            side = events[name][events[name] < 0].median()
            at_zero, at_side = (np.sum(abs(events[name] - at) < -side / 4) for at in (0, side))
            assert (at_zero > 0.8 * at_side) == one_peak, name


def test_cytotoxic_cells_of_a_log_amplified_file_hold_up(public_data):
    path = public_data.folder() / "fcs/data1.fcs"
    events, gate = jmcm.read_fcs(path), data.cytotoxic_cells(jmcm.read_fcs(path, 0))
    est = jmcm.MCM().fit(events[events.attrs["markers"]])
    assert data.best_f1(gate, est.cut(5)) > 0.8
