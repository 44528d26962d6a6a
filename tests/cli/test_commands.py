import io
import sys

import openpyxl
import pandas as pd
import pytest

import jmcm
from jmcm.cli.main import main
from tests.helpers import python, same_partition, two_blobs

X, Y = two_blobs()
TABLE = pd.DataFrame({"note": ["=1+1", "007", "NA", "a, b"] * 50, "x": X[:, 0], "y": X[:, 1]})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv", index=False)

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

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
    assert "Used" not in fitted[2] and len(list((tmp_path / "pictures").glob("*.png"))) == 4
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
