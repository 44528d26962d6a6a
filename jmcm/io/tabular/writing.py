"""Writing a table with the columns that a command adds."""

import contextlib
import gzip
import io
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from jmcm.io.tabular.anndata_file import write_h5ad
from jmcm.io.tabular.table import Table, distinct_names, warn
from jmcm.io.tabular.values import Values
from jmcm.io.tabular.wrapping import require
from jmcm.progress import progress_bar

_PACKAGES = {".parquet": "pyarrow", ".xlsx": "openpyxl", ".h5ad": "anndata"}
_TEXT_ENDINGS = (".csv", ".tsv", ".txt", "")
_MOST_SHEET_ROWS = 1_048_575
_LONGEST_CELL = 32_767
_MOST_DIGITS = 15  # that a spreadsheet keeps
_WRITTEN_ROWS = 100_000


def _ending(path: Path | None) -> str:
    return "" if path is None else Path(path.name.lower().removesuffix(".gz")).suffix


def check_format(path: Path) -> None:
    if path.suffix.lower() in _PACKAGES:
        require(_PACKAGES[path.suffix.lower()], f"Writing {path.suffix}")
    elif _ending(path) not in _TEXT_ENDINGS:
        raise ValueError(f"Cannot write {path}: use .csv, .tsv, .csv.gz, .parquet, .xlsx or .h5ad.")


def is_h5ad(path: Path | None) -> bool:
    return _ending(path) == ".h5ad"


def check_fits(table: Table, path: Path | None) -> None:
    """Refuse, before the work, a table that its output cannot hold."""
    if is_h5ad(path) and table.h5ad is None:
        raise ValueError("Only an .h5ad input can be written as .h5ad. Write .csv or .parquet.")
    if _ending(path) == ".xlsx" and len(table.cells) > _MOST_SHEET_ROWS:
        raise ValueError(f"A sheet holds at most {_MOST_SHEET_ROWS:,} rows. Write .csv instead.")


def write_table(
    table: Table, used: Collection[str], added: pd.DataFrame, path: Path | None
) -> None:
    """Write the table with the ``added`` columns to ``path``, or to standard output."""
    names = distinct_names([*table.cells, *added])[table.cells.shape[1] :]
    for wanted, name in zip(added, names, strict=True):
        if name != wanted:
            warn(f"The table already has a column {wanted!r}, so the new one is {name!r}.")
    added, header = added.set_axis(names, axis=1), [*(table.header or table.cells), *names]
    with progress_bar("writing", len(added), not table.options.quiet) as bar:
        if table.h5ad is not None and path is not None and is_h5ad(path):
            write_h5ad(table.h5ad, added, path)
        elif path is not None and _ending(path) == ".parquet":
            _write_parquet(table, used, added, path)
        elif path is not None and _ending(path) == ".xlsx":
            _write_workbook(pd.concat([_typed(table, used), added], axis=1), header, path)
        else:
            own = ";" if path is not None and table.delimiter == ";" else ","
            delimiter = "\t" if _ending(path) == ".tsv" else own
            with _text_stream(path, table.marked) as stream:
                for number, piece in enumerate(_pieces(table, added)):
                    piece.to_csv(stream, sep=delimiter, header=not number and header, index=False)
                    bar.update(len(piece))


@contextlib.contextmanager
def _text_stream(path: Path | None, marked: bool) -> Iterator[IO[str]]:
    """Open the output. A file keeps the byte-order mark, without which Excel garbles accents."""
    if path is not None:
        opener = gzip.open if path.suffix.lower() == ".gz" else open
        with opener(path, "wt", encoding="utf-8-sig" if marked else "utf-8", newline="") as file:
            yield file
        return
    sys.stdout.flush()
    stream = io.TextIOWrapper(sys.stdout.buffer, "utf-8", newline="")
    try:
        yield stream
    finally:
        stream.detach()


def _pieces(table: Table, added: pd.DataFrame) -> Iterator[pd.DataFrame]:
    written = 0
    for chunk in table.chunks():
        for start in range(0, len(chunk), _WRITTEN_ROWS):
            part = chunk.iloc[start : start + _WRITTEN_ROWS].reset_index(drop=True)
            yield pd.concat(
                [part, added.iloc[written : written + len(part)].reset_index(drop=True)], axis=1
            )
            written += len(part)
    if written != len(added):
        raise ValueError("The input changed while it was being clustered.")


def _survives_as_number(cell: str) -> bool:
    """Return whether a numeral would be shown as it was written, so that no code is damaged."""
    try:
        shown = {repr(number := float(cell)), f"{number:.0f}"}
    except ValueError:
        return not cell
    return (
        cell in shown
        and np.isfinite(number)
        and (not cell.isdecimal() or len(cell) <= _MOST_DIGITS)
    )


def _typed(table: Table, used: Collection[str]) -> pd.DataFrame:
    """Return a text file's clustered columns as numbers, and any other that loses nothing by it."""
    if table.delimiter is None:
        return table.cells.replace("", None) if table.line_of is not None else table.cells
    texts, values = pd.concat(table.chunks(), ignore_index=True), Values(table)
    columns = {}
    for name, column in texts.items():
        if name in used:
            column = pd.Series(values.read(name)).convert_dtypes()
        elif column.any() and all(map(_survives_as_number, set(column))):
            column = pd.Series([float(cell or "nan") for cell in column]).convert_dtypes()
        columns[name] = column
    return pd.DataFrame(columns)


def _write_parquet(table: Table, used: Collection[str], added: pd.DataFrame, path: Path) -> None:
    import pyarrow
    from pyarrow import parquet

    if table.arrow is None:
        frame = pd.concat([_typed(table, used), added], axis=1)
        kinds = {name: pd.api.types.infer_dtype(column) for name, column in frame.items()}
        mixed = [name for name, kind in kinds.items() if kind in ("mixed", "mixed-integer")]
        frame.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)
        return
    arrow = table.arrow
    for name, column in added.items():
        arrow = arrow.append_column(name, pyarrow.array(column, from_pandas=True))
    parquet.write_table(arrow, path)


def _write_workbook(frame: pd.DataFrame, header: list[str], path: Path) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    for name, column in frame.items():
        for row, cell in enumerate([name, *column] if column.dtype.kind in "OU" else [name]):
            if len(str(cell)) > _LONGEST_CELL or ILLEGAL_CHARACTERS_RE.search(str(cell)):
                raise ValueError(
                    f"In row {row}, column {name!r} holds text that xlsx cannot: it is too long, "
                    "or has a control character. Write .csv instead."
                )
    with open(path, "wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
        frame.to_excel(writer, header=header, index=False)
        for cells in writer.book.active.iter_rows():
            for cell in cells:
                if cell.data_type in "fe":  # text such as "=1+1" or "#N/A"
                    cell.data_type = "s"
