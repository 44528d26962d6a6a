"""Files as people save them give the numbers of a clean one."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from jmcm.io.tabular import columns, dialect
from jmcm.io.tabular.reading import read_tables
from jmcm.io.tabular.table import ReadOptions

NUMBERS = [[1.5, -20], [2.25, 1300], [0.125, 7], [4, 7]]
ROWS = "Zoë,1.5,-20\nAl,2.25,1300\nBo,0.125,7\nCy,4,7\n"
CLEAN = "name,x,y\n" + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.read_csv(io.StringIO(CLEAN))

pytestmark = pytest.mark.filterwarnings("ignore::jmcm.ClusteringWarning")


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("folder/table.csv", CLEAN)
        archive.writestr("__MACOSX/._table.csv", "")


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Western code page": CLEAN.encode("cp1252"),
    "Cyrillic code page": CLEAN.replace("Zoë", "Зоя").encode("cp1251"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "bars": CLEAN.replace(",", "|"),
    "padding": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "decimal commas and thousands": GERMAN.replace("1300", "1.300"),
    "quoted thousands": CLEAN.replace("1300", '"1,300"'),
    "typeset minus": CLEAN.replace("-", "−"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "title": "Survey of 2024, first wave\n\n" + CLEAN,
    "title from a spreadsheet": "Survey;;\n;;\n" + GERMAN,
    "no header": ROWS,
    "empty rows": "\n" + CLEAN.replace("Bo", "\n,,\nBo") + ",,\n\n",
    "delimiter at line ends": CLEAN.replace("\n", ",\n"),
    "line break in a cell": CLEAN.replace("Al", '"A,\nl"'),
    "Markdown fence": f"```csv\n{CLEAN}```\n",
    "stray zero byte": CLEAN.replace("Al", "A\0l"),
    "pandas index": FRAME.to_csv(),
    "R row names": "name x y\n"
    + "".join(f'"{i}" {r}\n' for i, r in enumerate(ROWS.replace(",", " ").splitlines())),
    "savetxt": written(lambda file: np.savetxt(file, NUMBERS, header="x y")),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": written(zipped),
    "note under the table": CLEAN + "\nSource: a survey, of 2024, by post, in spring\n",
    "very long cell": CLEAN.replace("Al", "A" * 140_000),
    "Parquet": written(FRAME.to_parquet),
    "xlsx": written(lambda file: FRAME.to_excel(file, index=False, startrow=2, startcol=1)),
    "npy": written(lambda file: np.save(file, NUMBERS)),
}


def numbers(tmp_path, content, **options):
    (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    return columns.for_fit(read_tables([str(tmp_path / "table")], ReadOptions(**options)), [], [])


@pytest.fixture(params=["within the sample", "past the sample"], autouse=True)
def route(request, monkeypatch):
    """Every file is also read as a large one is, whose layout is taken from its first rows."""
    if request.param == "past the sample":
        monkeypatch.setattr(dialect, "_SAMPLED_CHARACTERS", 16)


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(tmp_path, form):
    found = numbers(tmp_path, FORMS[form])
    assert found.to_numpy().tolist() == NUMBERS
    assert list(found) == ["x", "y"] or form in ("no header", "npy")


@pytest.mark.parametrize(
    "content, message, options, expected",
    [
        (
            'a,b\n"1,250",3\n980,4\n',
            "decimals or for thousands",
            {"decimal": "."},
            [[1250, 3], [980, 4]],
        ),
        (
            "a;b\n1.250;3\n980;4\n",
            "decimals or for thousands",
            {"decimal": ","},
            [[1250, 3], [980, 4]],
        ),
        ("a\n1,5\n2,5\n", "one column with decimal commas", {"decimal": ","}, [[1.5], [2.5]]),
        ("a,7\n1,2\n5,4\n", "a header or data", {"header": True}, [[1, 2], [5, 4]]),
        (
            "a,b,c\nm,s,g\n1,2,3\n5,4,3\n",
            "both look like a header",
            {"skip": 1},
            [[1, 2, 3], [5, 4, 3]],
        ),
        (
            "a,b\n1,2\n5,4\n3,nd\n",
            "row 3 .line 4., column 'b' holds 'nd'",
            {"missing": ["nd"]},
            [[1, 2], [5, 4], [3, np.nan]],
        ),
    ],
)
def test_an_ambiguous_file_names_the_cause_and_an_option_settles_it(
    tmp_path, content, message, options, expected
):
    with pytest.raises(ValueError, match=message):
        numbers(tmp_path, content)
    np.testing.assert_array_equal(numbers(tmp_path, content, **options), expected)


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN.replace("1.5", "oops"), "row 1 .line 2., column 'x' holds 'oops'"),
        (CLEAN.replace("1300", "inf"), "row 2 .line 3., column 'y' holds 'inf'"),
        (CLEAN.replace("2.25", '"2,25"'), "column 'x' holds '2,25'"),
        (CLEAN.replace("Al", '"Al'), "quotation mark on line 3"),
        (CLEAN.replace("Al", "Al,Jr"), "Line 3 has 4 cells"),
        (
            written(FRAME.astype(object).replace(2.25, "oops").to_excel),
            "row 2 .line 3., column 'x'",
        ),
        ("", "no rows"),
        ("name,x,y\n", "no rows"),
        ("a,b\nx,y\n", "no column of numbers"),
        (FORMS["gzip"][:30], "damaged"),
        (FORMS["xlsx"][:300], "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01\x02\x03" + bytes(range(256)), "binary"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        numbers(tmp_path, content)


@pytest.mark.parametrize("last", ["Total,1,1", ",15.75,2588"])
def test_a_row_of_totals_is_not_clustered(tmp_path, last):
    found = numbers(tmp_path, CLEAN + ROWS + last)
    np.testing.assert_array_equal(found, [*NUMBERS, *NUMBERS, [np.nan, np.nan]])


N = np.arange(40)
MEASURES = pd.DataFrame({"length": 150.5 + N % 7, "mass": 2000 + 37 * N})


@pytest.mark.parametrize(
    "name, values",
    [
        ("zip", 10001 + N % 3),
        ("place", [f"{n % 3:05}" for n in N]),
        ("customerID", 5000 + 3 * N),
        ("seq", 1000 + N[::-1]),
        ("ordered", 20240101 + N % 28),
        ("day", 45362 + N % 9),
        ("contact", [f"+4477009000{n:02}" for n in 2 * N]),
        ("cluster_2", N % 3),
        ("discount", np.where(N < 3, 0.5, np.nan)),
    ],
)
@pytest.mark.parametrize("write", ["to_csv", "to_parquet", "to_excel"])
def test_codes_and_mostly_empty_columns_are_named_and_left_out(tmp_path, name, values, write):
    table = MEASURES.assign(**{name: values})
    content = written(lambda file: getattr(table, write)(file, index=False))
    with pytest.warns(UserWarning, match=f"'{name}' .* was not used"):
        found = numbers(tmp_path, content)
    np.testing.assert_array_equal(found, MEASURES)


@pytest.mark.parametrize("name", ["n_clusters", "heat_index", "NO", "acid", "count", "day"])
def test_measurements_with_names_like_codes_are_used(tmp_path, name):
    assert name in numbers(tmp_path, MEASURES.assign(**{name: N % 9}).to_csv(index=False))


def test_too_many_columns_are_refused(tmp_path):
    with pytest.raises(ValueError, match="50,001 columns, past the limit of 50,000"):
        numbers(tmp_path, (",".join(["1.5"] * 50_001) + "\n") * 3)


def test_an_errors_line_counts_empty_lines_and_line_breaks_in_cells(tmp_path):
    with pytest.raises(ValueError, match=r"row 3 .line 6., column 'b' holds 'nd'"):
        numbers(tmp_path, 'a,b,c\n1,2,"x\ny"\n\n5,4,z\n3,nd,z\n')


@pytest.mark.parametrize(
    "late, message",
    [
        ("Al,Jr,1,2\n", "Line 14 has 4 cells"),
        ("Al,1,2,,5\n", "Line 14 has 5 cells"),
        ("some,words,among,the,rows\n", "Line 14 has 5 cells"),
        ('"Al,1,2\n', "quotation mark on line 14"),
        ('"Al,1,2\n"Bo,3,4\n', "quotation mark on line 14"),
        ("Al,1,True\n", "row 13 .line 14., column 'y' holds 'True'"),
    ],
)
def test_a_late_fault_is_named(tmp_path, late, message):
    with pytest.raises(ValueError, match=message):
        numbers(tmp_path, CLEAN + 2 * ROWS + late + ROWS)


@pytest.mark.parametrize(
    "end",
    [b"Zo\xeb,4,7\n", b"Cy,4,7\n , ,\n\x1a", b"Cy,4,7\n```", b"Cy,4,7\nA note, with, many, commas"],
)
def test_a_late_oddity_is_read(tmp_path, end):
    content = (CLEAN + 2 * ROWS).replace("ë", "e").encode() + end
    assert numbers(tmp_path, content).to_numpy().tolist() == [*3 * NUMBERS, [4, 7]]


@pytest.mark.parametrize("end", ["\n", "\r"])
def test_many_short_lines_overflow_nothing(tmp_path, end):
    for count in range(20, 400, 19):
        content = CLEAN + ",\n\n" * count + ROWS
        assert numbers(tmp_path, content.replace("\n", end)).to_numpy().tolist() == 2 * NUMBERS


def test_a_delimiter_may_be_any_character(tmp_path):
    (tmp_path / "table").write_text(CLEAN.replace(",", "¦").replace("Al", '"A¦l"'), "utf-8")
    (table,) = read_tables([str(tmp_path / "table")], ReadOptions(delimiter="¦"))
    assert next(table.chunks()).iloc[1].tolist() == ["A¦l", "2.25", "1300"]
