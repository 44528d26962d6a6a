"""How a text file marks its cells, and a look at its rows one by one.

That look finds the layout in the first rows, and the line of a fault. pandas parses the table.
"""

import collections
import contextlib
import csv
import dataclasses
import itertools
import re
from collections.abc import Iterator

from jmcm.io.tabular.encoding import CleanText
from jmcm.io.tabular.numerals import is_missing, is_number
from jmcm.io.tabular.table import ReadOptions

_DELIMITERS = "\t;|, "
_SAMPLED_ROWS = 200
_SAMPLED_CELLS = 200  # of a row
_SAMPLED_CHARACTERS = 1 << 17
_FEWEST_ROWS = 6  # however long they are
_LONGEST_CELL = 1 << 26

Row = tuple[list[str], int]
"""The cells of a row, and the number of its first line."""


@dataclasses.dataclass(frozen=True)
class TextFile:
    path: str
    encoding: str
    delimiter: str
    padded: bool  # whether spaces may come before a quotation mark
    bare_returns: bool  # whether lines end as on an old Mac, which pandas can misread
    skip: int

    def opened(self, skip: int) -> CleanText:
        text = CleanText(self.path, self.encoding, None if self.bare_returns else "")
        collections.deque(itertools.islice(iter(text.readline, ""), skip), 0)
        return text

    def rows(self, first_line: int | None = None) -> Iterator[Row]:
        line = first_line or self.skip + 1
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
        with self.opened(skip := line - 1) as text:
            lines: Iterator[str] = iter(text.readline, "")
            if self.delimiter == " ":
                lines = (each.replace("\t", " ").strip() + "\n" for each in lines)
            # Strict, or an unclosed quote would swallow the rows after it.
            reader = csv.reader(
                lines, delimiter=self.delimiter, skipinitialspace=self.padded, strict=True
            )
            try:
                for row in reader:
                    yield row, line
                    line = skip + reader.line_num + 1
            except csv.Error as error:
                raise ValueError(
                    f"A quotation mark on line {line} does not pair up ({error})."
                ) from None

    def first_rows(self) -> Iterator[Row]:
        """Yield enough rows that are not empty to show the layout."""
        length, filled = 0, (row for row in self.rows() if "".join(row[0]).strip())
        for count, row in enumerate(filled, 1):
            yield row
            length += sum(map(len, row[0]))
            if length > _SAMPLED_CHARACTERS and count >= _FEWEST_ROWS:
                return


def _sample(file: TextFile) -> list[list[str]]:
    rows: list[list[str]] = []
    with contextlib.suppress(ValueError):
        rows.extend(row for row, _ in itertools.islice(file.first_rows(), _SAMPLED_ROWS))
    return rows


def _merit(rows: list[list[str]]) -> tuple[float, bool]:
    """Score a way of splitting by the share of cells that it makes numbers in regular rows."""
    if not rows:
        return -1, False
    width = collections.Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
    cells = [
        (cell, len(row)) for row in rows for cell in row[:_SAMPLED_CELLS] if not is_missing(cell)
    ]
    numbers = sum(length == width and is_number(cell) for cell, length in cells)
    # A lone cell such as "1,5" may be one number or two; two is far more usual.
    return numbers / max(len(cells), 1) * (1 if width > 1 else 0.6), width > 1


def _likeliest(samples: dict[str, list[list[str]]], decimal: str | None) -> str:
    best = max(samples, key=lambda mark: _merit(samples[mark]))
    first, *rest = samples[best] or [[]]
    lone_pairs = all(re.fullmatch(r"[-+]?\d+(,\d+)?", ",".join(row)) for row in rest)
    if best == "," and lone_pairs and any(len(row) == 2 for row in rest):
        if decimal == ",":
            return ";"
        if len(first) == 1 and decimal is None:
            raise ValueError(
                "The file may be one column with decimal commas, or two columns with no names. "
                "Pass --decimal , or --delimiter , to say which."
            )
    return best


def sniff(path: str, encoding: str, options: ReadOptions) -> TextFile:
    with CleanText(path, encoding) as text:
        start = text.read(_SAMPLED_CHARACTERS)
    declared = re.match(r'"?sep=(.)"?[\r\n]', start)  # Excel's way to name it
    skip = max(options.skip, bool(declared))

    def split_by(mark: str) -> TextFile:
        padded = mark == " " or f'{mark} "' in start
        return TextFile(path, encoding, mark, padded, bool(re.search("\r[^\r\n]", start)), skip)

    if given := options.delimiter or (declared and declared[1]):
        return split_by(given)
    samples = {mark: _sample(split_by(mark)) for mark in _DELIMITERS}
    return split_by(_likeliest(samples, options.decimal))
