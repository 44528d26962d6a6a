"""A text file of any size: its first rows show the layout, and pandas parses it."""

import contextlib
import dataclasses
import functools
import itertools
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jmcm.io.tabular.dialect import TextFile, sniff
from jmcm.io.tabular.encoding import CleanText, encoding_of
from jmcm.io.tabular.layout import Layout, evened, find_layout, is_blank, n_footer_rows, too_long
from jmcm.io.tabular.numerals import MISSING
from jmcm.io.tabular.table import ReadOptions, Table, check_width, distinct_names
from jmcm.io.tabular.values import Values
from jmcm.progress import progress_bar

_WRITTEN_CELLS = 1 << 20
_VOTING_COLUMNS = 64
_LAST_ROWS = 50
_STAND_IN = "\x1f"  # for a delimiter of several bytes, which pandas' quick parser refuses
_SPELLINGS = {
    "NaN",
    *(form(word) for word in MISSING for form in (str.lower, str.upper, str.title)),
}


@dataclasses.dataclass(frozen=True)
class _Feed:
    """What pandas reads from. It reports how many bytes have been read.

    With no ``report`` it gives a line at a time, since many short rows at once can overflow
    pandas' buffer.
    """

    text: CleanText
    delimiter: str
    report: Callable[[int], Any] | None

    def read(self, size: int = -1) -> str:
        if self.report is None:
            chunk = self.text.readline()
        else:
            before, chunk = self.text.file.tell(), self.text.read(size)
            self.report(self.text.file.tell() - before)
        return chunk if self.delimiter.isascii() else chunk.replace(self.delimiter, _STAND_IN)

    def __iter__(self) -> Iterator[str]:  # pandas asks this of a file
        return iter(self.text)


@dataclasses.dataclass(frozen=True)
class _Body:
    """The rows under the header."""

    file: TextFile
    layout: Layout

    @contextlib.contextmanager
    def parsed(self, report: Callable[[int], Any] | None = None, **options: Any) -> Iterator[Any]:
        mark = self.file.delimiter
        with self.file.opened(self.layout.first_line - 1) as text:
            yield pd.read_csv(
                _Feed(text, mark, report),
                sep=r"\s+" if mark == " " else mark if mark.isascii() else _STAND_IN,
                header=None,
                names=range(self.layout.n_fields),
                index_col=False,
                skipinitialspace=self.file.padded,
                keep_default_na=False,
                **options,
            )

    def as_written(self, kept: np.ndarray, used: list[int]) -> Iterator[pd.DataFrame]:
        rows, mark = max(_WRITTEN_CELLS // self.layout.n_fields, 1), self.file.delimiter
        with self.parsed(dtype=object, na_filter=False, chunksize=rows) as chunks:
            for chunk in chunks:
                if chunk.index[-1] >= len(kept):
                    raise ValueError("The input changed while it was being clustered.")
                cells = chunk.loc[kept[chunk.index], used]
                yield cells if mark.isascii() else cells.map(lambda c: c.replace(_STAND_IN, mark))

    def line_of(self, position: int) -> int:
        """Return the line of a row, counting only those that are not blank."""
        lines = (line for row, line in self.file.rows(self.layout.first_line) if not is_blank(row))
        return next(itertools.islice(lines, position, None))

    def checked(self) -> "_Body":
        """Look at every row: name a fault, or make room for the longest note."""
        longest = self.layout.n_fields
        for row, line in self.file.rows(self.layout.first_line):
            if len(row) > self.layout.width:
                evened(row, line, self.layout.width)
                longest = max(longest, len(row))
        check_width(longest)
        return _Body(self.file, dataclasses.replace(self.layout, n_fields=longest))


def _plain_columns(sample: Table) -> tuple[list[int], str, int]:
    """Return the columns that pandas can parse, their decimal mark, and the votes for it."""
    values = Values(dataclasses.replace(sample, cells=sample.cells.iloc[:, :_VOTING_COLUMNS]))
    decimal = values.usual_decimal()
    plain, missing = [], {*MISSING, *sample.options.missing}
    other = "," if decimal == "." else "."
    for position, column in enumerate(sample.cells.to_numpy().T.tolist()):
        present = [cell.strip() for cell in column if cell.strip().lower() not in missing]
        # A leading zero or plus marks a code, whose text must be kept.
        if all(
            c[:1] != "+" and not (c[:1] == "0" and c[1:2].isdigit()) and other not in c
            for c in present
        ):
            try:
                [float(cell.replace(",", ".")) for cell in present]
            except ValueError:
                continue
            plain.append(position)
    return plain, decimal, values.votes_of_file


def _as_text(cell: Any, decimal: str) -> str:
    """pandas parses a column in pieces, so one word leaves numbers beside its text."""
    if isinstance(cell, str):
        return cell
    return "" if cell != cell else str(cell).replace(".", decimal)


def _cells(
    body: _Body, plain: list[int], decimal: str, options: ReadOptions, ragged: bool
) -> pd.DataFrame:
    """Return the ``plain`` columns as numbers if they are, and the rest as text."""
    count, size = body.layout.n_fields, os.path.getsize(body.file.path)
    with progress_bar("reading", size, not options.quiet) as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("error", pd.errors.ParserWarning)
        with body.parsed(
            None if ragged else bar.update,
            dtype=dict.fromkeys(set(range(count)) - set(plain), object) or None,
            decimal=decimal,
            na_values=[*_SPELLINGS, *options.missing],
            low_memory=count < 1000,
        ) as cells:
            for column in cells.columns[[dtype.kind not in "iuf" for dtype in cells.dtypes]]:
                texts = [_as_text(cell, decimal) for cell in cells[column].tolist()]
                cells[column] = pd.Series(texts, dtype=object)
            return cells


def _filled(cells: pd.DataFrame, texts: pd.Index) -> np.ndarray:
    filled = cells.notna().to_numpy(copy=True)
    for column in texts:
        filled[:, column] = [bool(cell.strip()) for cell in cells[column].tolist()]
    return filled


def _rows_of_data(
    body: _Body, cells: pd.DataFrame, filled: np.ndarray, options: ReadOptions
) -> np.ndarray:
    """Return which rows are neither blank nor a note under the table."""
    layout, kept = body.layout, np.asarray(filled.any(axis=1))
    if not kept.all():  # A row of missing values is a row; one of empty cells is not.
        chunks = body.as_written(~kept.copy(), list(cells))
        kept[~kept] = [not is_blank(row) for chunk in chunks for row in chunk.to_numpy().tolist()]
    last = np.flatnonzero(kept)[-_LAST_ROWS:]
    numeric = (cells.dtypes != np.dtype(object)).to_numpy()
    if filled[last[-1:]][:, numeric].any():  # A note has no number.
        last = last[:0]
    endings = [
        [_as_text(c, ".") for c in row] for row in cells.iloc[last].to_numpy(object).tolist()
    ]
    if last.size and str(endings[-1][0]).startswith("```"):  # the end of a Markdown block
        kept[last[-1]], last, endings = False, last[:-1], endings[:-1]
    kept[last[len(last) - n_footer_rows(endings, layout, options) :]] = False
    for position in np.flatnonzero(kept & filled[:, layout.width :].any(axis=1))[:1]:
        length = int(np.flatnonzero(filled[position])[-1]) + 1
        raise too_long(body.line_of(int(kept[:position].sum())), length, layout.width)
    return kept


def read_text(name: str, path: str, options: ReadOptions) -> Table:
    encoding, marked = encoding_of(name, path, options.encoding)
    file = sniff(path, encoding, options)
    first = list(file.first_rows())
    check_width(max((len(row) for row, _ in first), default=0))
    layout = find_layout([row for row, _ in first], [line for _, line in first], options)
    if layout is None or not layout.rows:
        return Table(pd.DataFrame(), options)
    names = distinct_names(layout.header or [""] * layout.width)
    head = pd.DataFrame(np.array(layout.rows, object), columns=names, dtype=object)
    plain, decimal, votes = _plain_columns(Table(head, options, delimiter=file.delimiter))
    body = _Body(file, layout)
    try:
        cells = _cells(body, plain, decimal, options, ragged=False)
    except (pd.errors.ParserError, pd.errors.ParserWarning):
        body = body.checked()
        cells = _cells(body, plain, decimal, options, ragged=True)
    texts = cells.columns[cells.dtypes == np.dtype(object)]
    # pandas lets two stray quotation marks swallow the rows between them.
    if any(end in "".join(cells[column]) for column in texts for end in "\r\n"):
        body.checked()

    filled = _filled(cells, texts)
    kept = _rows_of_data(body, cells, filled, options)
    filled &= kept[:, None]
    given = layout.header or [""] * layout.width
    used = [c for c in range(layout.width) if given[c].strip() or filled[:, c].any()]
    del filled
    if len(used) < cells.shape[1]:
        cells = cells[used]
    if not kept.all():
        cells = cells[kept].reset_index(drop=True)
    given = [given[column] for column in used]
    cells.columns = distinct_names(given)
    return Table(
        cells,
        options,
        layout.header and given,
        body.line_of,
        file.delimiter,
        marked,
        functools.partial(body.as_written, kept, used),
        decimal_votes=votes,
    )
