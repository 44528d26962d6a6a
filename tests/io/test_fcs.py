"""What cytometers write: its numbers, its markers and their scales."""

import json

import numpy as np
import pytest

import jmcm
from benchmarks import data
from jmcm.io.fcs.study import read_study
from jmcm.io.fcs.writing import measured_events, write_fcs
from tests.fcs_files import fcs, panel, read, stained, steps
from tests.helpers import ari, same_partition

flowio = pytest.importorskip("flowio")

SMALL = np.array([[1, 200], [37, 0], [255, 64]])
TWO = {"FL1": SMALL[:, 0], "FL2": SMALL[:, 1]}
TRUE, KINDS = stained()
SPILL = np.array([[1, 0.3], [0.1, 1]])
NAMED_SPILL = "2,FITC-A,PE-A,1,0.3,0.1,1"
# In variable_int_example.fcs one name was blanked, and no longer matches its channel's.
UNMATCHED_MATRIX = pytest.mark.filterwarnings("ignore:.*needs other channels too. xxx")


def integers(*sizes, order="little", flags=0):
    body = b"".join(
        (int(v) | flags).to_bytes(size, order)
        for row in SMALL
        for v, size in zip(row, sizes, strict=True)
    )
    more = {"$DATATYPE": "I", "$BYTEORD": "1,2" if order == "little" else "4,3,2,1"}
    more |= {"$P1B": 8 * sizes[0], "$P2B": 8 * sizes[1], "$P1R": 1000, "$P2R": 1024}
    return fcs(TWO, more, body)


def mixed_types():
    rows = np.array([tuple(row) for row in SMALL], [("a", "<u4"), ("b", "<f8")])
    more = {"$MODE": None, "$P1DATATYPE": "I", "$P2DATATYPE": "D", "$P2B": 64}
    return fcs(TWO, more, rows.tobytes(), version="3.2")


FORMS = {
    "floats": fcs(TWO),
    "big-endian": fcs(TWO, {"$BYTEORD": "4,3,2,1"}, SMALL.astype(">f4").tobytes()),
    "middle-endian": fcs(
        TWO,
        {"$BYTEORD": "3,4,1,2"},
        SMALL.astype("<f4").view("u1").reshape(-1, 4)[:, [2, 3, 0, 1]].tobytes(),
    ),
    "doubles": fcs(TWO, {"$DATATYPE": "D", "$P1B": 64, "$P2B": 64}, SMALL.astype("<f8").tobytes()),
    "bytes": integers(1, 1),
    "24 bits": integers(3, 3),
    "24 bits, big-endian": integers(3, 3, order="big"),
    "mixed widths": integers(2, 8),
    "flags above the range": integers(2, 4, flags=0x4400),
    "3.2 with a type for each channel": mixed_types(),
    "fixed numerals": fcs(TWO, {"$DATATYPE": "A", "$P1B": 3, "$P2B": 4}, b"  1 200 37   0255  64"),
    "delimited numerals": fcs(TWO, {"$DATATYPE": "A", "$P1B": "*"}, b"1,200\r\n37\t0\n255 64"),
    "2.0 with no count": fcs(TWO, {"$TOT": None}, version="2.0"),
    "end off by one": fcs(TWO, past_end=1),
    "end short by one": fcs(TWO, past_end=-1),
    "offsets only in keywords": fcs(TWO, in_header=False),
    "wrong offsets in keywords": fcs(TWO, {"$BEGINDATA": 100, "$ENDDATA": 7000}),
    "empty keywords": fcs({"FL1|": SMALL[:, 0], "FL2|": SMALL[:, 1]}, {"LAST": ""}, mark="\\"),
    "escaped delimiters": fcs(TWO, {"$FIL": "/a//b/", "$PAR": None, "$par": 2}),
    "odd keywords": fcs(TWO, {"$TIMESTEP": "none", "$P1G": " ", "$P2G": "1,0", "$P1E": None}),
    "padding at the end": fcs(TWO) + b"00000000",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_file(form):
    events = read(FORMS[form], 0)
    assert list(events) == ["FL1", "FL2"] and events.to_numpy().tolist() == SMALL.tolist()


@pytest.mark.parametrize(
    "content, message",
    [
        (fcs(TWO)[:-9], "cut short: it should hold 3 events, but ends after 1"),
        (fcs(TWO)[:-1], "cut short: it should hold 3 events, but ends after 2"),
        (fcs(TWO)[:100], "cut short: it ends among its keywords"),
        (fcs(TWO)[:30], "cut short: it ends before"),
        (b"x,y\n1,2\n", "not an FCS file"),
        (fcs(TWO, {"$MODE": "U"}), "histograms"),
        (fcs(TWO, {"$PAR": 10**12}), "does not describe them"),
        (fcs(TWO, {"$DATATYPE": "I", "$P1B": 10}), "10 bits"),
        (fcs(TWO, {"$BYTEORD": None}), "byte order"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_named(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_count_that_the_data_has_no_room_for_is_pointed_out():
    with pytest.warns(jmcm.ClusteringWarning, match="counts 5 events, but has room for 3"):
        assert len(read(fcs(TWO, {"$TOT": 5}) + bytes(99))) == 3


def test_a_later_data_set_and_supplemental_keywords():
    length = len(fcs(TWO))
    more = {"$NEXTDATA": length + 11, "$BEGINSTEXT": length, "$ENDSTEXT": length + 10}
    content = fcs(TWO, more) + b"/$P1S/CD45/" + fcs({"FL3": [7.0]})
    assert list(read(content)) == ["CD45", "FL2"] and "data set 1 of 2" in steps(read(content))
    assert read(content, 0, data_set=2).to_dict("list") == {"FL3": [7]}
    with pytest.raises(ValueError, match="no data set 3: it holds 2"):
        read(content, data_set=3)


@pytest.mark.parametrize(
    "more",
    [
        {"$SPILLOVER": NAMED_SPILL},
        {"SPILL": NAMED_SPILL},
        {"$SPILLOVER": "2,1,2,1,0.3,0.1,1"},
        {"$SPILLOVER": "2,FITC-A,PE-A", "SPILL": NAMED_SPILL},
        {"$COMP": NAMED_SPILL},
        {"$COMP": "2,1,0.3,0.1,1"},
        {"$COMP": "2,100,30,10,100"},
        {"$COMP": "3,1,0.3,0,0.1,1,0,0,0,1"},
        {"$COMP": ",".join(map(str, [2, *np.linalg.inv(SPILL).ravel()]))},
    ],
    ids=str,
)
def test_forms_of_the_spill_matrix(more):
    content = panel(TRUE @ SPILL, more, Time=np.arange(len(TRUE)))
    np.testing.assert_allclose(read(content, 0)[["CD4", "CD8"]], TRUE, atol=0.01)
    plain = read(content, 0, compensate=False)
    np.testing.assert_allclose(plain[["CD4", "CD8"]], TRUE @ SPILL, atol=0.01)
    assert "turned off" in steps(plain)


@pytest.mark.parametrize(
    "more, why, warns",
    [
        ({"$SPILLOVER": "2,FITC-A,PE-A"}, "has no matrix", False),
        ({"$SPILLOVER": "2,APC-A,PerCP-A,1,0.3,0.1,1"}, "for other channels", False),
        ({"$SPILLOVER": "2,APC-A,PE-A,1,0.3,0.1,1"}, "other channels too: APC-A", True),
        ({"$COMP": "2,0,-30,-10,0"}, "subtracted already", False),
        ({"SPILL": "2,FITC-A,PE-A,1,0,3,0,1,1"}, "malformed", True),
        ({"SPILL": "2,FITC-A,PE-A,1,1,1,1"}, "no inverse", True),
    ],
)
def test_a_matrix_that_cannot_be_used_is_not_and_the_steps_say_why(more, why, warns, recwarn):
    events = read(panel(TRUE, more), 0)
    np.testing.assert_allclose(events, TRUE, atol=0.01)
    assert why in steps(events) and len(recwarn) == warns


@pytest.mark.parametrize("id_name", ["SampleID", "tube"])
def test_a_transformed_file_is_left_on_its_scale(id_name):
    scaled, ids = np.arcsinh(TRUE / 300), {id_name: 1000 * KINDS + 50}
    events = read(panel(scaled, {"SPILL": NAMED_SPILL}, **ids))
    np.testing.assert_allclose(events[events.attrs["markers"]], scaled, atol=1e-5)
    assert "transformed already" in steps(events) and f"{id_name} (ids)" in steps(events)


@pytest.mark.parametrize(
    "kept, dropped",
    [
        ("FL1-A FL2-H", "FL1-H FL1-W FSC-A SSC-B-H VSSC1-A BSC-H HDR-T HDR-V DOUBLET Time"),
        ("FL1_INT_LOG|CD3 FL2_Log|CD4", "FL1_INT_LIN FL2_Lin FS_INT_LIN FS_TOF SS_Log"),
        ("FL1-Area FL2-Area", "FL1-Height FL1-Width cluster UMAP1 Sample_ID File_Number"),
        ("Comp-FITC-A|CD3 Comp-PE-A|CD4", "FITC-A|CD3 PE-A|CD4"),
        ("A1-A|CD3 A2-A|BCL2 A3-A|DNAM-1 A4-A|CD14+L/D", "A5-A|Live/Dead A6-A A7-A|blank AF-A"),
        ("A1-A|GFP A2-A A3-A", "A1-W"),
        ("FL1-A|CD4 FL2-H|CD8 FL3-A|CD3", "FL2-A FL1-H FL4-A"),
        ("A1-A|CD4 A2-A|CD3 Comp-A3-A", "A3-A|CD8 Comp-A4-A A4-A|Viability"),
        (
            "A1-A|DNA-PK A2-A|H-2~Ld A3-A|PI~3-kinase A4-A|HLA-BC A5-A|H2-Ld~PE A6-A|DEAD-box",
            "B1-A|PI B2-A|LD~Aqua B3-A|DNA~content B4-A|LD_eF780 B5-A|Dead~cells B6-A|LD~APC-Cy7",
        ),
        ("A1-A|Viability A2-A|DNA", "FSC-A"),
        (
            "Nd142Di|142Nd_CD19 Cd111Di|111Cd_HLA-DR Pt198Di|IgM",
            "Pd102Di|CD45 In113Di|BC7 Ce140Di|140Ce Ir191Di|191Ir Pt195Di|195Pt_Cisplatin "
            "Gd157Di|157Gd Xe131Di|131Xe BCKG190Di|190BCKG Event_length Center bc_separation_dist",
        ),
        ("CD45(In115)Dd CD3(Er170)Dd", "DNA-1(Ir191)Dd (La139)Dd Cell_length beadDist"),
    ],
)
def test_markers_are_chosen_as_a_cytometrist_would(kept, dropped):
    titles, rng = [*dropped.split(), *kept.split()], np.random.default_rng(0)
    events = read(fcs({title.replace("~", " "): rng.lognormal(5, 1, 50) for title in titles}))
    n_dropped = len(dropped.split())
    assert events.attrs["markers"] == list(events)[n_dropped:]
    assert all(name in events.attrs["steps"][-1] for name in list(events)[:n_dropped])


def test_the_types_of_version_3_2_and_constant_channels():
    types = ["Unmixed Fluorescence"] * 3 + ["Raw Fluorescence", "Forward Scatter", "Index"]
    values = np.random.default_rng(0).lognormal(5, 1, (6, 50)) * (np.arange(6) != 2)[:, None]
    more = {f"$P{at}TYPE": kind for at, kind in enumerate(types, 1)} | {"$P1ANALYTE": "CD3"}
    events = read(fcs(dict(zip("abcdef", values, strict=True)), more, version="3.2"))
    assert events.attrs["markers"] == ["CD3", "b"]


@pytest.mark.parametrize("noise", [0.4, 40, 800])
def test_a_cofactor_suits_the_negative_cells_at_any_full_scale(noise):
    values = stained(4000, noise)[0] * [1, 5]
    cofactors = read(panel(values)).attrs["reading"]["cofactors"]
    np.testing.assert_allclose([cofactors["CD4"], cofactors["CD8"] / 5], 3.4 * noise, rtol=0.2)


@pytest.mark.parametrize(
    "names",
    [("In115Di", "Er170Di"), ("CD45(In115)Dd", "CD3(Er170)Dd"), ("115In_CD45", "170Er_CD3")],
)
def test_ion_counts_get_the_cofactor_5(names):
    counts = np.abs(TRUE)
    np.testing.assert_allclose(
        read(fcs(dict(zip(names, counts.T, strict=True)))), np.arcsinh(counts / 5), 1e-5
    )


def test_log_amplified_channels_stay_logarithmic_unless_a_cofactor_is_given():
    more = {"$DATATYPE": "I", "$P1E": "4,0", "$P2E": "4,0.1", "$P1R": 256, "$P2R": 256}
    content = fcs(TWO, more, SMALL.astype("<u4").tobytes())
    decades = SMALL * 4 / 256
    np.testing.assert_allclose(
        np.diff(read(content), axis=0), np.diff(decades, axis=0) * np.log(10), atol=0.01
    )
    np.testing.assert_allclose(read(content, 150), np.arcsinh(10**decades * [1, 0.1] / 150))


@pytest.mark.parametrize("brightest", [900, 5681, 300_000])
def test_floats_are_linear_whatever_amplifier_they_came_from(brightest):
    values = np.array([1.5, 37, brightest])
    assert read(fcs({"FL1": values}, {"$P1E": "4.07918,1"}), 0)["FL1"].tolist() == values.tolist()


def test_floats_that_hold_decades_are_made_linear():
    events = read(fcs({"YEL-HLog": [0, 1, 3.0]}, {"$P1E": "4,1"}), 0)
    np.testing.assert_allclose(events["YEL-HLog"], [1, 10, 1000])


def test_each_keyword_is_decoded_by_itself():
    content = fcs({"FL1|IFNγ": [1.0], "FL2|5 ?m": [2.0]}).replace(b"?", "µ".encode("latin-1"))
    assert list(read(content)) == ["IFNγ", "5 µm"]


def written_again(content, path):
    events, *described = measured_events(read_study([("a", content)], None, None, None, {}).samples)
    write_fcs(
        events.assign(**{f"cluster_{path.name}": np.arange(len(events)) % 3}), *described, path
    )
    before, after = read(content), jmcm.read_fcs(path)
    assert list(after)[:-1] == list(before) and after.attrs["markers"] == before.attrs["markers"]
    np.testing.assert_allclose(after[list(before)], before, rtol=1e-5, atol=1e-4)
    assert flowio.FlowData(str(path)).event_count == len(before)
    return path.read_bytes()


@UNMATCHED_MATRIX
def test_every_public_file_reads_back_as_it_was(public_data, tmp_path):
    paths = [path for path in (public_data.folder() / "fcs").iterdir() if path.suffix != ".md"]
    assert len(paths) >= 10
    for path in paths:
        written_again(written_again(path.read_bytes(), tmp_path / "a"), tmp_path / "b")


def test_amplifiers_and_types_survive_writing(tmp_path):
    counts = np.random.default_rng(0).integers(1024, size=(50, 4))
    more = {"$DATATYPE": "I", "$P1E": "4,0", "$P2E": "4,0.1", "$P3TYPE": "Side Scatter"}
    more |= {f"$P{at}R": 1024 for at in range(1, 5)}
    content = fcs(dict(zip("abcd", counts.T, strict=True)), more, counts.astype("<u4").tobytes())
    assert b"/$P3TYPE/Side Scatter/" in written_again(content, tmp_path / "a")
    assert read(content).attrs["markers"] == ["a", "b", "d"]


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
