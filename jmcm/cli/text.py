"""From the bytes of a text file to its rows of cells."""

import codecs
import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator

from jmcm.cli.numerals import is_missing, is_number
from jmcm.cli.table import ReadOptions, warn

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = "\t;|, "
_SAMPLED_ROWS = 200
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if abs(even - odd) > len(content[:4096]) / 6:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(name: str, content: bytes, encoding: str | None) -> str:
    known = encoding or _marked_encoding(content)
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"There is no text encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = len(content[: error.start + 1].splitlines())
        if known:
            raise ValueError(f"{name} is not valid {known} near line {line}.") from None
        # Numbers read the same in every code page, so a guess cannot change the clusters.
        text = content.decode("latin-1")
        with contextlib.suppress(UnicodeDecodeError):
            text = content.decode("cp1252")
        warn(
            f"Line {line} is not UTF-8, so text was read as Western European (cp1252). "
            "If it looks wrong, name the code page with --encoding."
        )
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if len(_CONTROL.findall(text[:65536])) > 2 + len(text[:65536]) / 100:
        raise ValueError(f"{name} is not text, Parquet, xlsx or .npy: it holds binary data.")
    return text


def _parse(text: str, delimiter: str, skip: int) -> Iterator[tuple[list[str], int]]:
    """Yield each row with the number of its first line."""
    lines: Iterator[str] = itertools.islice(io.StringIO(text, newline=""), skip, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    padded = delimiter == " " or f'{delimiter} "' in text[:65536]
    # Strict, or an unclosed quote would swallow the rows after it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded, strict=True)
    line = skip + 1
    try:
        for row in reader:
            yield row, line
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"A quotation mark on line {line} does not pair up ({error}).") from None


def _sample(text: str, delimiter: str, skip: int) -> list[list[str]]:
    rows: list[list[str]] = []
    with contextlib.suppress(ValueError):
        filled = (row for row, _ in _parse(text, delimiter, skip) if "".join(row).strip())
        rows.extend(itertools.islice(filled, _SAMPLED_ROWS))
    return rows


def _merit(rows: list[list[str]]) -> tuple[float, bool]:
    """Score a way of splitting by the share of cells that it makes numbers in regular rows."""
    if not rows:
        return -1, False
    width = collections.Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
    cells = [(cell, len(row)) for row in rows for cell in row if not is_missing(cell)]
    numbers = sum(length == width and is_number(cell) for cell, length in cells)
    # A lone cell such as "1,5" may be one number or two; two is far more usual.
    return numbers / max(len(cells), 1) * (1 if width > 1 else 0.6), width > 1


def _detect_delimiter(text: str, options: ReadOptions) -> str:
    samples = {mark: _sample(text[: 1 << 20], mark, options.skip) for mark in _DELIMITERS}
    best = max(_DELIMITERS, key=lambda mark: _merit(samples[mark]))
    first, *rest = samples[best] or [[]]
    lone_pairs = all(re.fullmatch(r"[-+]?\d+(,\d+)?", ",".join(row)) for row in rest)
    if best == "," and lone_pairs and any(len(row) == 2 for row in rest):
        if options.decimal == ",":
            return ";"
        if len(first) == 1 and options.decimal is None:
            raise ValueError(
                "The file may be one column with decimal commas, or two columns with no names. "
                "Pass --decimal , or --delimiter , to say which."
            )
    return best


def split_rows(text: str, options: ReadOptions) -> tuple[list[list[str]], list[int], str]:
    """Return the rows, their line numbers and the delimiter."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)  # Excel's way to name it
    if declared:
        options = options._replace(
            delimiter=options.delimiter or declared[1], skip=max(options.skip, 1)
        )
    delimiter = options.delimiter or _detect_delimiter(text, options)
    parsed = list(_parse(text, delimiter, options.skip))
    return [row for row, _ in parsed], [line for _, line in parsed], delimiter
