"""Writing a table with the columns that a command adds."""

import contextlib
import gzip
import io
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from jmcm.io.fcs.events import Channel
from jmcm.io.fcs.writing import measured_events, write_fcs
from jmcm.io.tabular.anndata_file import write_h5ad
from jmcm.io.tabular.columns import NAME
from jmcm.io.tabular.table import ReadOptions, Table, all_names, distinct_names, listed, warn
from jmcm.io.tabular.values import Values
from jmcm.io.tabular.wrapping import require
from jmcm.progress import progress_bar

_PACKAGES = {".parquet": "pyarrow", ".xlsx": "openpyxl", ".h5ad": "anndata"}
_TEXT_ENDINGS = (".csv", ".tsv", ".txt", "")
_FORMULA = ("=", "+", "-", "@", "\t", "\r", " ")
_MOST_SHEET_ROWS = 1_048_575
_LONGEST_CELL = 32_767
_MOST_DIGITS = 15  # that a spreadsheet keeps
_WRITTEN_ROWS = 100_000


def _ending(path: Path | None) -> str:
    return "" if path is None else Path(path.name.lower().removesuffix(".gz")).suffix


def check_format(path: Path, of_rows: bool) -> None:
    """Only a table ``of_rows`` of the input can be events or cells."""
    if _ending(path) in (".fcs", ".h5ad") and not of_rows:
        raise ValueError(f"Cannot write {path}: use .csv, .tsv, .csv.gz, .parquet or .xlsx.")
    if path.suffix.lower() in _PACKAGES:
        require(_PACKAGES[path.suffix.lower()], f"Writing {path.suffix}")
    elif path.suffix.lower() != ".fcs" and _ending(path) not in _TEXT_ENDINGS:
        raise ValueError(
            f"Cannot write {path}: use .csv, .tsv, .csv.gz, .parquet, .xlsx, .fcs or .h5ad."
        )


def is_h5ad(path: Path | None) -> bool:
    return _ending(path) == ".h5ad"


def check_fits(tables: Sequence[Table], path: Path | None) -> None:
    """Refuse, before the work, tables that their output cannot hold."""
    if is_h5ad(path) and (tables[0].h5ad is None or len(tables) > 1):
        raise ValueError(
            "Only an .h5ad input, alone, can be written as .h5ad. Write .csv or .parquet."
        )
    if _ending(path) == ".xlsx" and sum(len(table.cells) for table in tables) > _MOST_SHEET_ROWS:
        raise ValueError(f"A sheet holds at most {_MOST_SHEET_ROWS:,} rows. Write .csv instead.")


def _with_inert_text(frame: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet would run the name =1+1.csv. As ./=1+1.csv it is text, and the same file."""
    for column, guard in (("file", "./"), (NAME, "'")):
        if column in frame:
            texts = frame[column].astype("category")
            inert = {
                text: guard * text.startswith(_FORMULA) + text for text in texts.cat.categories
            }
            frame = frame.assign(**{column: texts.map(inert)})
    return frame


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    frame = _with_inert_text(frame) if _ending(path) in _TEXT_ENDINGS else frame
    write_tables([Table(frame, ReadOptions())], (), frame[[]], path)


def write_tables(
    tables: Sequence[Table], used: Collection[str], added: pd.DataFrame, path: Path | None
) -> None:
    """Write the tables in turn, with the ``added`` columns. No path is standard output."""
    first, own, ending = tables[0], all_names(tables), _ending(path)
    added = _with_inert_text(added) if ending in _TEXT_ENDINGS else added
    added = added.drop(columns=NAME, errors="ignore") if ending == ".fcs" else added
    names = distinct_names([*own, *added])[len(own) :]
    for wanted, name in zip(added, names, strict=True):
        if name != wanted:
            warn(f"The table already has a column {wanted!r}, so the new one is {name!r}.")
    added = added.set_axis(names, axis=1)
    header = [*(first.header if first.header and len(tables) == 1 else own), *names]
    with progress_bar("writing", len(added), not first.options.quiet) as bar:
        if path is None or ending in _TEXT_ENDINGS:
            usual = ";" if path is not None and first.delimiter == ";" else ","
            delimiter = "\t" if ending == ".tsv" else usual
            with _text_stream(path, first.marked) as stream:
                for number, piece in enumerate(_pieces(tables, added)):
                    piece.to_csv(stream, sep=delimiter, header=not number and header, index=False)
                    bar.update(len(piece))
        elif ending == ".h5ad":
            write_h5ad(str(first.h5ad), added, path)
        elif ending == ".parquet":
            _write_parquet(tables, used, added, path)
        elif ending == ".xlsx":
            _write_workbook(_joined(tables, used, added), header, path)
        else:
            _write_events(tables, used, added, path)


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


def _pieces(tables: Sequence[Table], added: pd.DataFrame) -> Iterator[pd.DataFrame]:
    written, names = 0, all_names(tables)
    for chunk in (chunk for table in tables for chunk in table.chunks()):
        for start in range(0, len(chunk), _WRITTEN_ROWS):
            part = chunk.iloc[start : start + _WRITTEN_ROWS].reset_index(drop=True)
            part = part.reindex(columns=names) if len(tables) > 1 else part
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


def _joined(tables: Sequence[Table], used: Collection[str], added: pd.DataFrame) -> pd.DataFrame:
    parts = [_typed(table, used) for table in tables]
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of empty columns
        return pd.concat([pd.concat(parts, ignore_index=True), added], axis=1)


def _write_events(
    tables: Sequence[Table], used: Collection[str], added: pd.DataFrame, path: Path
) -> None:
    """FCS holds only numbers. So a file is its place from 1, and a row with no cluster has -1."""
    channels: list[Channel] = []
    if tables[0].sample is not None:
        events, channels, keywords = measured_events([table.sample for table in tables])
    else:
        events, keywords = _joined(tables, used, added[[]]), {}
        if lost := [name for name, column in events.items() if column.dtype.kind not in "biuf"]:
            warn(f"FCS holds only numbers, so these columns were not written: {listed(lost)}.")
        events = events.drop(columns=lost).astype(np.float32)
    for name, column in added.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            keywords |= {
                f"JMCM_FILE_{at}": file for at, file in enumerate(column.cat.categories, 1)
            }
            column = column.cat.codes.astype(int) + 1
        events = pd.concat([events, column.astype(np.float32).fillna(-1).rename(name)], axis=1)
    write_fcs(events, channels, keywords, path)


def _write_parquet(
    tables: Sequence[Table], used: Collection[str], added: pd.DataFrame, path: Path
) -> None:
    import pyarrow
    from pyarrow import parquet

    arrows = [table.arrow for table in tables]
    if any(arrow is None or arrow.schema != arrows[0].schema for arrow in arrows):
        frame = _joined(tables, used, added)
        kinds = {name: pd.api.types.infer_dtype(column) for name, column in frame.items()}
        mixed = [name for name, kind in kinds.items() if kind in ("mixed", "mixed-integer")]
        frame.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)
        return
    arrow = pyarrow.concat_tables(arrows)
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
