"""Compensation, the choice of markers, and their scales."""

import numpy as np
import pytest

from tests.fcs_files import (
    KINDS,
    NAMED_SPILL,
    SMALL,
    SPILL,
    TRUE,
    TWO,
    fcs,
    panel,
    read,
    stained,
    steps,
)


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
