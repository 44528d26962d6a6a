"""Many files in one command, and a model's memory of how they were read."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jmcm
from jmcm.io.tabular.names import aligned
from tests.fcs_files import fcs, panel, stained
from tests.helpers import ROOT, same_partition, two_blobs

flowio = pytest.importorskip("flowio")

X, Y = two_blobs()
TABLE = pd.DataFrame({"note": "007", "x": X[:, 0], "y": X[:, 1]})
TRUE, KINDS = stained(200)
SPILL = {"SPILL": "2,FITC-A,PE-A,1,0.3,0.1,1", "$CYT": "a/b"}
MEASURED = TRUE @ np.array([[1, 0.3], [0.1, 1]])


def test_tables_are_matched_by_name_and_counted_by_file(run):
    order = np.r_[0:70, 100:130, 70:100, 130:200]
    TABLE.iloc[order[:100]].assign(extra=X[:100, 1]).to_csv("a.csv", index=False)
    TABLE.iloc[order[100:], ::-1].rename(columns={"x": "X "}).to_csv(
        "b.csv", sep=";", decimal=",", index=False
    )
    status, _, err = run("fit a.csv b.csv -k 2 -o o.csv --counts counts.csv --save model")
    out, counts = pd.read_csv("o.csv", dtype={"note": str}), pd.read_csv("counts.csv")
    assert status == 0 and list(out) == ["note", "x", "y", "extra", "file", "cluster"]
    assert out["file"].tolist() == ["a.csv"] * 100 + ["b.csv"] * 100 and set(out["note"]) == {"007"}
    assert same_partition(out["cluster"], Y[order])
    first = counts[counts["cluster"] == out["cluster"][0]]
    assert first[["file", "count", "share"]].to_numpy().tolist() == [
        ["a.csv", 70, 0.7],
        ["b.csv", 30, 0.3],
    ]
    assert "b.csv has no numbers in extra" in err and "70 (70.0%)" in err and "batch" not in err
    for name in ("p.parquet", "p.xlsx"):
        assert run(f"predict model a.csv b.csv -o {name}")[0] == 0
        again = (pd.read_parquet if name == "p.parquet" else pd.read_excel)(name)
        assert (
            again[["file", "cluster"]].to_numpy().tolist()
            == out[["file", "cluster"]].to_numpy().tolist()
        )
        np.testing.assert_allclose(again["x"].astype(float), X[order, 0])


@pytest.mark.parametrize(
    "name, other, match",
    [
        ("CD4+ cells", "CD4- cells", False),
        ("CD4+CD8-", "CD4+CD8+", False),
        ("price ($)", "price (€)", False),
        ("age < 5", "age > 5", False),
        ("HLA-DR+", "hla dr+", True),
        ("CD4", "CD4+", True),
    ],
)
def test_names_that_differ_in_a_sign_are_different_columns(name, other, match):
    assert aligned([[name], [other]]) == [[name], [name if match else other]]


def test_a_cluster_from_one_file_is_pointed_out(run):
    TABLE[:50].to_csv("a.csv", index=False)
    TABLE[50:].to_csv("b.csv", index=False)
    err = run("fit a.csv b.csv -k 2")[2]
    assert "batch effect" in err and err.count("(100% from b.csv)") == 1 and "from a.csv" not in err


def test_a_large_file_or_a_few_rows_are_no_batch_effect():
    files = ["large"] * 1000 + ["small"] * 20
    counts = jmcm.cluster_counts([0] * 497 + [1] * 500 + [2] * 3 + [0, 1] * 9 + [-1] * 2, files)
    assert counts["count"].tolist() == [0, 497, 500, 3, 2, 9, 9, 0]
    np.testing.assert_allclose(counts.groupby("file")["share"].sum(), 1)


@pytest.mark.parametrize(
    "command, message",
    [
        ("fit a.csv bad.csv", "bad.csv: In row 2 (line 3), column 'x' holds 'oops'"),
        ("fit a.csv ./a.csv", "more than once"),
        ("fit a.csv other.csv", "that all the files share"),
        ("fit a.csv other.csv --columns x", "other.csv: The table lacks: x"),
        ("fit a.csv a.fcs", "cannot go with other kinds"),
        ("fit a.fcs short.fcs", "short.fcs is cut short: it should hold 200 events"),
        ("fit a.csv other.csv -o other.csv", "already an input"),
        ("fit a.csv --counts c.fcs", "Cannot write"),
    ],
)
def test_a_mistake_names_its_file(run, command, message):
    TABLE.to_csv("a.csv", index=False)
    Path("bad.csv").write_text("x,y\n1,2\noops,3\n5,1\n")
    Path("other.csv").write_text("u,v\n1,2\n4,3\n")
    Path("a.fcs").write_bytes(panel(TRUE))
    Path("short.fcs").write_bytes(panel(TRUE)[:-100])
    status, out, err = run(command)
    assert status == 1 and not out and err.count("\n") == 1 and message in err


@pytest.mark.parametrize(
    "flags", ["", "--cofactor 1000", "--cofactor 0", "--no-compensate", "--columns FITC-A,PE-A,l/d"]
)
def test_predict_reads_a_file_as_the_fit_did(run, flags):
    viability = {"APC-A|l/d": np.random.default_rng(1).normal(0, 100, 200)}
    Path("a.fcs").write_bytes(panel(MEASURED, SPILL, **viability))
    # Scales that were estimated from these events alone would differ.
    some = np.flatnonzero(TRUE.min(axis=1) > -40)
    Path("b.fcs").write_bytes(
        panel(MEASURED[some], SPILL, **{k: v[some] for k, v in viability.items()})
    )
    err = run(f"fit a.fcs -k 2 --save model -o a.csv {flags}")[2]
    assert ("put back: l/d" in err) == ("--columns" in flags)
    status, _, err = run("predict model b.fcs -o b.csv")
    assert status == 0 and "warning" not in err
    pd.testing.assert_frame_equal(
        pd.read_csv("b.csv"), pd.read_csv("a.csv").iloc[some].reset_index(drop=True)
    )
    assert "fitted on other scales" in run("predict model b.fcs --cofactor 7")[2]


def test_a_model_of_an_earlier_release_reads_fcs_as_that_did(run):
    saved = ROOT / "tests/io/saved"
    expected = json.loads((saved / "version_2.json").read_text())
    rows = pd.DataFrame(expected["rows"])
    linear = dict(
        zip(["FL1-A|a", "FL1-H|b", "FL1-W|c"], 150 * np.sinh(rows.to_numpy().T), strict=True)
    )
    Path("a.fcs").write_bytes(fcs(linear, {"$COMP": "3,1,0.5,0,0,1,0,0,0,1"}))
    jmcm.load(saved / "version_2.jmcm").save("again")
    for model in (saved / "version_2.jmcm", "again"):
        assert run(f"predict {model} a.fcs -o o.csv")[0] == 0
        out = pd.read_csv("o.csv")
        np.testing.assert_allclose(out[list(rows)], rows, atol=1e-5)
        assert out["cluster"].tolist() == expected["predict"]
    est, events = jmcm.load("again"), jmcm.read_fcs("a.fcs", compensate=False)
    np.testing.assert_allclose(est.score_samples(events), expected["score_samples"], atol=1e-2)


def test_a_model_remembers_what_marks_a_missing_value(run):
    TABLE.assign(y=TABLE["y"].mask(TABLE.index == 3, -999)).to_csv("a.csv", index=False)
    fitted = run("fit a.csv -k 2 --missing -999 --save model")
    again = run("predict model a.csv")
    assert again[1] == fitted[1] and "1 row with missing values got a cluster" in again[2]


def test_fcs_output_keeps_the_measurements_and_adds_channels(run):
    Path("a.fcs").write_bytes(panel(MEASURED[::2], SPILL))
    Path("b.fcs").write_bytes(panel(MEASURED[1::2], SPILL))
    assert run("fit a.fcs b.fcs -k 2 -o o.fcs --save model")[0] == 0
    out, order = flowio.FlowData("o.fcs"), np.r_[0:200:2, 1:200:2]
    assert out.pnn_labels == ["FITC-A", "PE-A", "file", "cluster"] and out.pns_labels[0] == "CD4"
    assert out.text["spillover"] == "2,FITC-A,PE-A,1.0,0.3,0.1,1.0"
    assert (out.text["cyt"], out.text["jmcm_file_2"]) == ("a/b", "b.fcs")
    values = out.as_array()
    np.testing.assert_array_equal(values[:, :2], MEASURED[order].astype(np.float32))
    assert values[:, 2].tolist() == [1] * 100 + [2] * 100 and same_partition(
        values[:, 3], KINDS[order]
    )
    assert jmcm.read_fcs("o.fcs").attrs["markers"] == ["CD4", "CD8"]

    Path("b.fcs").write_bytes(panel(TRUE[1::2]))
    assert run("predict model a.fcs b.fcs -o o.fcs")[0] == 0
    out = flowio.FlowData("o.fcs")
    assert "spillover" not in out.text and "spill" not in out.text
    np.testing.assert_allclose(out.as_array()[:, :2], TRUE[order], atol=0.01)


def test_a_table_can_be_written_as_fcs(run):
    TABLE.assign(note="a").to_csv("a.csv", index=False)
    assert "not written: note" in run("fit a.csv -k 2 -o o.fcs")[2]
    values = flowio.FlowData("o.fcs").as_array()
    np.testing.assert_allclose(values[:, :2], X, rtol=1e-6)
    assert same_partition(values[:, 2], Y)


def test_a_files_name_is_never_a_formula(run):
    TABLE[::2].to_csv("=3+3.csv", index=False)
    TABLE[1::2].to_csv("@b.csv", index=False)
    assert run("fit =3+3.csv @b.csv -k 2 -o o.csv --counts counts.tsv")[0] == 0
    for table in (pd.read_csv("o.csv"), pd.read_csv("counts.tsv", sep="\t")):
        assert set(table["file"]) == {"./=3+3.csv", "./@b.csv"}


@pytest.mark.parametrize("layout", ["records", "columns", "values", "lines"])
def test_json_is_named(run, layout):
    lines = layout == "lines"
    TABLE.to_json("a.txt", orient="records" if lines else layout, lines=lines)
    status, _, err = run("fit a.txt")
    assert status == 1 and "a.txt is JSON" in err
