import datetime
import importlib
import io
import os
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jmcm
from benchmarks import data
from jmcm.cli import startup
from jmcm.cli.main import main
from tests.helpers import ari, groups, python, same_partition, two_blobs

X, Y = two_blobs()
TABLE = pd.DataFrame({"note": ["=1+1", "007", "NA", "a, b"] * 50, "x": X[:, 0], "y": X[:, 1]})


@pytest.fixture
def run(run):
    TABLE.to_csv("in.csv", index=False)
    return run


def parsed(text):
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def test_fit_writes_the_table_unchanged_with_its_clusters(run, tmp_path):
    status, out, err = run("fit in.csv")
    assert status == 0 and "Used 2 columns: x, y. Passed through: note." in err
    assert [line.rsplit(",", 1)[0] for line in out.splitlines()] == (
        tmp_path / "in.csv"
    ).read_text().splitlines()
    assert same_partition(parsed(out)["cluster"], Y)


def test_standard_input_and_the_choice_of_columns(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TABLE.to_csv().encode())))
    assert "Used 1 column: x." in run("fit - --columns 3,Y --exclude y")[2]


def test_predict_matches_columns_by_name(run, tmp_path):
    fitted = run("fit in.csv -k 2 --save model --plots pictures -q")
    assert "Used" not in fitted[2] and len(list((tmp_path / "pictures").glob("*.png"))) == 6
    TABLE.assign(extra=1)[["y", "extra", "x"]].to_csv("new.tsv", sep="\t", index=False)
    assert parsed(run("predict model new.tsv")[1])["cluster"].equals(parsed(fitted[1])["cluster"])
    assert set(parsed(run("predict model new.tsv -k 1")[1])["cluster"]) == {"0"}
    TABLE[["x"]].to_csv("short.csv", index=False)
    assert "lacks: y" in run("predict model short.csv")[2]


def test_predict_takes_a_model_that_was_fitted_on_an_array(run, blobs):
    blobs[2].save("model")
    _, out, err = run("predict model in.csv")
    assert same_partition(parsed(out)["cluster"], Y) and "by their order" in err


def test_rows_with_missing_values_keep_their_place(run):
    TABLE.assign(x=TABLE["x"].mask(TABLE.index.isin([3, 150]))).to_csv("in.csv", index=False)
    _, out, err = run("fit in.csv -k 2")
    clusters = parsed(out)["cluster"]
    assert clusters.index[clusters == ""].tolist() == [3, 150] and "2 rows with missing" in err
    assert same_partition(clusters[clusters != ""], Y[clusters != ""])


def test_a_row_is_labelled_from_the_columns_that_it_has(run):
    gaps = {"x": TABLE["x"].mask(TABLE.index == 9), "y": TABLE["y"].mask(TABLE.index % 10 == 9)}
    TABLE.assign(**gaps).to_csv("in.csv", index=False)
    _, out, err = run("fit in.csv --probabilities --plots pictures")
    table = parsed(out).drop(index=9)
    assert same_partition(table["cluster"], np.delete(Y, 9)) and set(table["y"][18::10]) == {""}
    assert "19 rows with missing values got a cluster" in err and "first is row 10 (line 11)" in err


def test_a_row_id_is_pointed_out(run):
    TABLE.assign(y=range(1, 201)).to_csv("in.csv", index=False)
    assert "Column 'y' looks like a row id" in run("fit in.csv -k 2")[2]


def test_an_earlier_cluster_column_is_kept_and_not_used(run):
    TABLE.assign(cluster=5).to_csv("in.csv", index=False)
    _, out, err = run("fit in.csv -k 2")
    assert list(parsed(out))[-2:] == ["cluster", "cluster_2"] and "Used 2 columns" in err


@pytest.mark.parametrize(
    "name, read",
    [
        ("out.csv.gz", lambda name: pd.read_csv(name, keep_default_na=False)),
        ("out.tsv", lambda name: pd.read_csv(name, sep="\t", keep_default_na=False)),
        ("out.parquet", pd.read_parquet),
        ("out.xlsx", lambda name: pd.read_excel(name, keep_default_na=False)),
    ],
)
def test_formats_of_output(run, name, read):
    assert run(f"fit in.csv -k 2 -o {name}")[:2] == (0, "")
    written = read(name)
    assert written["note"].tolist() == TABLE["note"].tolist()
    assert written["x"].tolist() == pytest.approx(TABLE["x"].tolist())
    assert same_partition(written["cluster"], Y)


def test_text_in_a_spreadsheet_stays_text(run):
    TABLE.assign(code="0042").to_csv("in.csv", index=False)
    run("fit in.csv -k 2 -o out.xlsx")
    row = openpyxl.load_workbook("out.xlsx").active[2]
    assert [cell.data_type for cell in row] == list("snnsn")
    assert (row[0].value, row[3].value) == ("=1+1", "0042")


@pytest.mark.parametrize(
    "command, message",
    [
        ("fit absent.csv -o old.csv", "absent.csv: No such file"),
        ("fit in.csv -k 0", "at least 1"),
        ("fit in.csv --frobnicate", "unrecognized"),
        ("fit in.csv --columns z -o old.csv --plots new", "no column 'z'"),
        ("fit in.csv --columns note -o old.csv", "row 1 (line 2), column 'note'"),
        ("fit in.csv --bandwidth wide -o old.csv", "bandwidth"),
        ("fit in.csv --encoding runes", "no text encoding"),
        ("fit in.csv -o in.csv", "already an input"),
        ("fit in.csv -o old.csv --save old.csv", "already an input or an output"),
        ("fit in.csv -o old.csv --save nowhere/model", "folder does not exist"),
        ("fit in.csv -o out.h5ad", "Only an .h5ad input"),
        ("fit in.csv --scatter x,note --plots a/b", "two of the columns"),
        ("fit in.csv -o out.docx", "Cannot write"),
        ("predict in.csv in.csv -o old.csv", "not a jmcm model"),
        ("", "required"),
    ],
)
def test_a_mistake_gives_one_line_and_changes_no_file(run, tmp_path, command, message):
    (tmp_path / "old.csv").write_text("old")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = run(command)
    assert status != 0 and out == "" and err.count("\n") == 1 and message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_answers_beside_the_cluster(run):
    TABLE.assign(w=np.where(Y, 3, 1)).to_csv("in.csv", index=False)
    _, out, err = run("fit in.csv --weights w --probabilities --outlier-scores --merge-table m.csv")
    table, merges = pd.read_csv(io.StringIO(out)), pd.read_csv("m.csv")
    assert table["cluster_probability"].min() > 0.9 and 0.3 < table["outlier_score"].mean() < 0.7
    assert merges["size"][0] == 100 and "Used 2 columns" in err
    assert "75.0%" in err and "high x" in err and "low x" in err and "Typical values" in err


def test_one_cluster_comes_with_advice(run):
    TABLE[:100].to_csv("in.csv", index=False)
    assert "1 cluster: no valley" in run("fit in.csv")[2]


def test_codes_are_named_before_the_fit_and_columns_overrides(run, monkeypatch, capsys):
    TABLE.assign(zip=["02134", "94110"] * 100).to_csv("in.csv", index=False)
    assert "Used 3 columns" in run("fit in.csv --columns x,y,zip -k 2")[2]
    said, fit = [], jmcm.MCM.fit
    monkeypatch.setattr(
        jmcm.MCM, "fit", lambda *a, **k: said.append(capsys.readouterr().err) or fit(*a, **k)
    )
    table = parsed(run("fit in.csv")[1])
    assert "'zip' looks like a code" in said[0]
    assert same_partition(table["cluster"], Y) and table["zip"][0] == "02134"


@pytest.mark.parametrize("name, read", [("o.xlsx", pd.read_excel), ("o.parquet", pd.read_parquet)])
def test_what_passes_through_is_unchanged(run, name, read):
    TABLE.assign(sku="1.10", gene="2310009E13", count=7).to_csv("in.csv", index=False)
    run(f"fit in.csv --exclude sku,gene,count -k 2 -o {name}")
    written = read(name, **({"dtype": object} if name == "o.xlsx" else {}))
    assert written.loc[0, ["sku", "gene", "count"]].tolist() == ["1.10", "2310009E13", 7]


def test_parquet_keeps_its_types(run):
    table = TABLE.assign(tags=[[1, 2], []] * 100, kind=pd.Categorical(["a", "b"] * 100))
    table.to_parquet("in.parquet")
    assert run("fit in.parquet -k 2 -o o.parquet")[0] == 0
    written = pd.read_parquet("o.parquet")
    pd.testing.assert_frame_equal(written.drop(columns="cluster"), pd.read_parquet("in.parquet"))


def test_a_sheets_dates_gain_no_time(run):
    TABLE.assign(note="a", day=datetime.date(2024, 3, 1)).to_excel("in.xlsx", index=False)
    assert parsed(run("fit in.xlsx -k 2")[1])["day"][0] == "2024-03-01"
    run("fit in.xlsx -k 2 -o o.xlsx")
    assert "H" not in openpyxl.load_workbook("o.xlsx").active["D2"].number_format.upper()


def test_a_byte_order_mark_is_kept_and_names_stay_text_in_pictures(run, tmp_path):
    TABLE.rename(columns={"x": "$_%of_$"}).to_csv("in.csv", index=False, encoding="utf-8-sig")
    assert run("fit in.csv -k 2 -o o.csv --plots a/b/c --scatter y,$_%of_$")[0] == 0
    assert (tmp_path / "o.csv").read_bytes().startswith(b"\xef\xbb\xbfnote,")
    assert len(list((tmp_path / "a/b/c").iterdir())) == 6


def test_a_large_file_is_written_back_as_it_was(run, tmp_path):
    rows, y = groups([[0, 0], [9, 0]], 20_000)
    lines = [f"{x:.4f},{z:.4f},{n % 7:03},1.10" for n, (x, z) in enumerate(rows)]
    (tmp_path / "in.csv").write_text("\n".join(["x,y,shop,sku", *lines, "", "Source: a survey"]))
    _, out, err = run("fit in.csv -k 2 --exclude sku")
    assert [line.rsplit(",", 1)[0] for line in out.splitlines()[1:]] == lines
    assert ari(parsed(out)["cluster"], y) > 0.999 and "under the table" in err


def test_the_command_keeps_compiled_code_where_it_can(tmp_path):
    code = (
        "import os, sys; os.environ.pop('JAX_COMPILATION_CACHE_DIR');"
        "from jmcm.cli.startup import prepare_jax; prepare_jax(sys.argv[1] == 'on');"
        "import jax;"
        "jax.jit(lambda x: x + 1)(1).block_until_ready()"
    )
    (tmp_path / "file").touch()
    for name, switch in (("used", "on"), ("unused", "off"), ("file", "on")):
        home = str(tmp_path / name)
        python(
            "-c",
            code,
            switch,
            XDG_CACHE_HOME=home,
            HOME=home,
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
        )
    assert list((tmp_path / "used").rglob("*-cache")) and not (tmp_path / "unused").exists()


def test_the_command_keeps_no_compiled_code_without_platformdirs(monkeypatch):
    monkeypatch.setitem(sys.modules, "platformdirs", None)
    monkeypatch.setattr(os, "environ", {})
    importlib.reload(startup).prepare_jax(cache=True)
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ


def test_the_demo(run):
    status, out, _ = run("demo")
    assert status == 0 and "3 clusters" in out and "circles: 1.000" in out


def test_olive_oil_just_works(public_data, capsys):
    assert main(["fit", str(public_data.folder() / "olive.csv"), "-k", "3"]) == 0
    table = parsed(capsys.readouterr().out)
    assert same_partition(table["cluster"], table["macro.area"])


def test_help_needs_no_jax():
    code = (
        "import sys; sys.modules['jax'] = None; from jmcm.cli.main import main; main(sys.argv[1:])"
    )
    assert "--exclude" in python("-c", code, "fit", "--help")
    assert jmcm.__version__ in python("-m", "jmcm", "--version")


def test_embeddings_are_compared_by_direction_unless_the_metric_is_given(run):
    faces, people = data.faces(20, 20, 20)
    np.save("faces.npy", faces.astype(np.float16))
    status, out, err = run("fit faces.npy --save model --plots pictures")
    assert status == 0 and "by direction" in err and same_partition(parsed(out)["cluster"], people)
    assert parsed(run("predict model faces.npy")[1])["cluster"].equals(parsed(out)["cluster"])
    assert "by direction" not in run("fit faces.npy -k 1 --metric euclidean")[2]
    assert "by direction" in run("fit in.csv --metric cosine --plots pictures")[2]


def test_a_resolution_turns_the_number_of_clusters(run):
    status, out, err = run("fit in.csv --resolution 0.5 --save model")
    assert status == 0 and set(parsed(out)["cluster"]) == {"0"}
    assert "The finest cut that holds up has 2." in err
    assert same_partition(parsed(run("predict model in.csv --resolution 1")[1])["cluster"], Y)
    for flags, words in (("--resolution 0", "positive"), ("-k 2 --resolution 2", "not allowed")):
        status, _, err = run(f"fit in.csv {flags}")
        assert status == 2 and words in err
