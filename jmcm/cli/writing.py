"""Writing a table with its cluster column."""

import contextlib
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from jmcm.cli.columns import LABEL
from jmcm.cli.reading import require
from jmcm.cli.table import Table, distinct_names, warn
from jmcm.cli.values import Values

_PACKAGES = {".parquet": "pyarrow", ".xlsx": "openpyxl"}
_TEXT_ENDINGS = (".csv", ".tsv", ".txt", "")
_MOST_SHEET_ROWS = 1_048_575
_LONGEST_CELL = 32_767
# A leading zero or sign, or more digits than a float holds, marks a code.
_CODE = re.compile(r"\s*([0+]\d+|\d{16,})\s*")


def _ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def check_format(path: Path) -> None:
    if path.suffix.lower() in _PACKAGES:
        require(_PACKAGES[path.suffix.lower()], f"Writing {path.suffix}")
    elif _ending(path) not in _TEXT_ENDINGS:
        raise ValueError(f"Cannot write {path}: use .csv, .tsv, .csv.gz, .parquet or .xlsx.")


def write_table(table: Table, complete: np.ndarray, labels: np.ndarray, path: Path | None) -> None:
    """Write to ``path``, or to standard output. Only the ``complete`` rows have labels."""
    label = distinct_names([*table.cells, LABEL])[-1]
    if label != LABEL:
        warn(f"The table already has a column {LABEL!r}, so the new one is {label!r}.")
    clusters = pd.Series(labels, np.flatnonzero(complete), "Int64")
    ending = "" if path is None else _ending(path)
    frame = (_typed(table) if ending in _PACKAGES else table.cells).assign(**{label: clusters})
    header = [*(table.header or table.cells), label]
    if path is None:
        sys.stdout.flush()
        stream = io.TextIOWrapper(sys.stdout.buffer, "utf-8", newline="")
        try:
            frame.to_csv(stream, header=header, index=False)
        finally:
            stream.detach()
    elif ending == ".parquet":
        mixed = [name for name in frame if "mixed" in pd.api.types.infer_dtype(frame[name])]
        frame.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)
    elif ending == ".xlsx":
        _write_workbook(frame, header, path)
    else:
        delimiter = "\t" if ending == ".tsv" else ";" if table.delimiter == ";" else ","
        frame.to_csv(path, sep=delimiter, header=header, index=False, compression="infer")


def _typed(table: Table) -> pd.DataFrame:
    """Return the cells with the numerals of a text file as numbers."""
    if table.lines is None:
        return table.cells
    frame, values = table.cells.copy(), Values(table)
    for name, column in table.cells.items():
        texts = column[[isinstance(cell, str) for cell in column]]
        kept_as_text = table.delimiter is None and any(texts)
        if kept_as_text or values.share_of_numbers(name) != 1 or any(map(_CODE.fullmatch, texts)):
            continue
        with contextlib.suppress(ValueError):  # a column that was not clustered may hold anything
            frame[name] = pd.Series(values.read(name)).convert_dtypes()
    return frame


def _write_workbook(frame: pd.DataFrame, header: list[str], path: Path) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(frame) > _MOST_SHEET_ROWS:
        raise ValueError(f"A sheet holds at most {_MOST_SHEET_ROWS:,} rows. Write .csv instead.")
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
