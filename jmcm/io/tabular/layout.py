"""Finding the header and the data among rows of cells."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jmcm.io.tabular.numerals import is_missing, is_number
from jmcm.io.tabular.table import ReadOptions, counted, warn

_SAMPLED_ROWS = 200

_Row = list[Any]


def _length(row: _Row) -> int:
    """Return the length of a row without its empty cells at the end."""
    return next((end for end in range(len(row), 0, -1) if str(row[end - 1]).strip()), 0)


def is_blank(row: _Row) -> bool:
    """Spreadsheets write a blank row as empty cells, and Markdown puts a fence round a table."""
    return not _length(row) or (len(row) == 1 and str(row[0]).startswith("```"))


class _Body:
    """What the first rows show of the table: its width, and which columns hold numbers."""

    def __init__(self, rows: Sequence[_Row], options: ReadOptions) -> None:
        self.missing = options.missing
        self.rows = [[str(cell) for cell in row] for row in rows[:_SAMPLED_ROWS]]
        self.width = collections.Counter(map(len, reversed(self.rows))).most_common(1)[0][0]
        regular = [row for row in self.rows if len(row) == self.width]
        self.numeric = [
            column
            for column in range(self.width)
            if (cells := self._present([row[column] for row in regular[len(regular) // 2 :]]))
            and 2 * sum(map(is_number, cells)) >= len(cells)
        ]

    def _present(self, cells: Sequence[str]) -> list[str]:
        return [cell for cell in cells if not is_missing(cell, self.missing)]

    def kind(self, position: int) -> str:
        """Say whether a row is "data", "names", a "title", or "mixed" words and numbers."""
        row = self.rows[position]
        # R leaves out the name of its column of row names.
        row = ["", *row] if len(row) == self.width - 1 and not any(map(is_number, row)) else row
        cells = [row[column] for column in self.numeric if column < len(row)]
        present = self._present(cells)
        n_numbers = sum(map(is_number, present))
        if not present:
            return "data" if len(self._present(row)) != 1 and len(row) == self.width else "title"
        if n_numbers == len(present) and len(row) >= self.width:
            return "names" if position == 0 and self._numbered(present) else "data"
        named = sum(bool(cell.strip()) for cell in row)
        if len(row) < self.width or 2 * named < self.width or (named == 1 and _length(row) == 1):
            lone_name = len(self.numeric) == 1 == n_numbers + 1 == self.width
            return "names" if lone_name else "data" if n_numbers == named else "title"
        return "mixed" if n_numbers else "names"

    def _numbered(self, cells: Sequence[str]) -> bool:
        """Return whether these are names like 0, 1, 2 or a run of years, unlike the data."""
        if len(cells) < 2 or not all(cell.strip().isdecimal() for cell in cells):
            return False
        below = [row[c] for row in self.rows[1:] for c in self.numeric if c < len(row)]
        unlike = len(cells) > 3 or not any(cell.strip().isdecimal() for cell in below[:20])
        return unlike and bool(np.all(np.diff([int(cell) for cell in cells]) == 1))


def _find_start(body: _Body, lines: Sequence[int], header: bool | None) -> tuple[int | None, int]:
    """Return the position of the header, if there is one, and of the first row of data."""
    if not body.numeric:
        return (None, 0) if header is False else (0, 1)
    kinds: list[str] = []
    for position in range(len(body.rows)):
        kinds.append(body.kind(position))
        if kinds[-1] in ("data", "mixed"):
            break
    start = next((at for at, kind in enumerate(kinds) if kind in ("data", "mixed")), len(kinds))
    names = [at for at in range(start) if kinds[at] == "names"]
    if header is False:
        return None, min([*names, start])
    if len(names) > 1 and len(body.rows[names[-2]]) == len(body.rows[names[-1]]) > 2:
        raise ValueError(
            f"Lines {lines[names[-2]]} and {lines[names[-1]]} both look like a header. "
            f"Remove one, or pass --skip {lines[names[-1]] - 1}."
        )
    if names:
        return names[-1], names[-1] + 1
    if header:
        return min(start, len(body.rows) - 1), start + 1
    if kinds[start : start + 1] == ["mixed"]:
        column = next(c for c in body.numeric if not is_number(body.rows[start][c]))
        raise ValueError(
            f"Line {lines[start]} has {body.rows[start][column]!r} in column {column + 1} among "
            "numbers, so it may be a header or data. Pass --header or --no-header."
        )
    return None, start


def _aligned(header: _Row, width: int) -> list[str]:
    names = [str(cell) for cell in header]
    if names[0].strip() == "#" and len(names) > width:  # as numpy.savetxt writes it
        return names[1:]
    return ["", *names] if len(names) == width - 1 else names


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the data starts, and its rows, all of one width."""

    header: list[str] | None
    rows: list[_Row]
    lines: list[int]
    width: int
    n_fields: int  # with the empty cells that trailing delimiters make
    numeric: list[int]

    @property
    def first_line(self) -> int:
        return self.lines[0]


def n_footer_rows(rows: Sequence[_Row], layout: Layout, options: ReadOptions) -> int:
    """Count the last rows that are a note: words in the first cells, and no number after them."""

    def is_note(row: _Row) -> bool:
        filled = [str(cell) for cell in row if not is_missing(str(cell), options.missing)]
        words = bool(filled) and not any(map(is_number, filled))
        # A name beside missing values is data, unless it is much longer than the names above it.
        in_text_column = (
            layout.numeric[:1] != [0] and len(filled) == 1 and " " not in filled[0].strip()
        )
        return (
            words
            and not in_text_column
            and (len(filled) != layout.width or (layout.width == 1 and " " in filled[0]))
        )

    count = sum(1 for _ in itertools.takewhile(is_note, reversed(rows))) if layout.numeric else 0
    if count:
        warn(f"Took {counted(count, 'line')} under the table for a note, and left it out.")
    return count


def too_long(line: int, length: int, width: int) -> ValueError:
    return ValueError(
        f"Line {line} has {length} cells, but the table has {width} columns. "
        "Put quotes round a cell that holds the delimiter, or pass --delimiter."
    )


def evened(row: _Row, line: int, width: int) -> _Row:
    """Return a row at the table's width. Only words may be longer, as a note with commas is."""
    if len(row) <= width or _length(row) <= width:
        return row[:width] + [""] * (width - len(row))
    if any(is_number(str(cell)) for cell in row):
        raise too_long(line, _length(row), width)
    return [" ".join(map(str, row))] + [""] * (width - 1)


def find_layout(rows: Sequence[_Row], lines: Sequence[int], options: ReadOptions) -> Layout | None:
    """Drop empty rows and titles, and find the header. None means that there are no rows."""
    kept = [at for at, row in enumerate(rows) if not is_blank(row)]
    rows, lines = [rows[at] for at in kept], [lines[at] for at in kept]
    if not rows:
        return None
    body = _Body(rows, options)
    header_at, start = _find_start(body, lines, options.header)
    if titles := start - (header_at is not None):
        warn(f"Took {counted(titles, 'line')} above the table for a title, and left it out.")
    header = None if header_at is None else rows[header_at]
    rows, lines = rows[start:], lines[start:]
    if header is not None:
        # With a delimiter at the end of each row, the short header is no sign of row names.
        longest = max(map(_length, rows[:_SAMPLED_ROWS]), default=0)
        header = _aligned(header, min(longest, body.width))
    width = body.width if header is None else max(len(header), 1)
    even = [evened(row, line, width) for row, line in zip(rows, lines, strict=True)]
    return Layout(header, even, list(lines), width, max([width, *map(len, rows)]), body.numeric)
