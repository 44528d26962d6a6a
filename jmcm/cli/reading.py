"""From a file of any supported kind to a table. The kind is told by content, not by name."""

import contextlib
import gzip
import importlib.util
import io
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jmcm.cli.layout import arrange
from jmcm.cli.table import ReadOptions, Table, distinct_names, listed, warn
from jmcm.cli.text import decode, split_rows


def require(package: str, purpose: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise ValueError(f"{purpose} needs the {package} package: pip install {package}")


@contextlib.contextmanager
def _parsing(name: str, kind: str) -> Iterator[None]:
    # Each library has its own errors for a damaged file.
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{name} is damaged, or is not {kind} ({error}).") from error


def read_table(path: str, options: ReadOptions) -> Table:
    name = "Standard input" if path == "-" else path
    content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    if content.startswith(b"\x1f\x8b"):
        with _parsing(name, "a gzip file"):
            content = gzip.decompress(content)
    if content.startswith(b"PAR1") and b"\0" in content:
        table = _read_parquet(name, content, options)
    elif content.startswith(b"\x93NUMPY"):
        table = _read_array(name, content, options)
    elif content.startswith(b"PK\x03\x04"):
        table = _read_workbook(name, content, options)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    else:
        table = arrange(*split_rows(decode(name, content, options.encoding), options), options)
    if table.cells.empty:
        raise ValueError(f"{name} has no rows of data.")
    return table


def _from_frame(frame: pd.DataFrame, named: bool, options: ReadOptions) -> Table:
    header = [str(name) if named else "" for name in frame.columns]
    return Table(frame.set_axis(distinct_names(header), axis=1), options, header if named else None)


def _read_parquet(name: str, content: bytes, options: ReadOptions) -> Table:
    require("pyarrow", "Reading Parquet")
    with _parsing(name, "a Parquet file"):
        frame = pd.read_parquet(io.BytesIO(content), dtype_backend="pyarrow")
    plain = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    return _from_frame(frame.reset_index(drop=plain, allow_duplicates=True), True, options)


def _read_array(name: str, content: bytes, options: ReadOptions) -> Table:
    with _parsing(name, "a .npy file of numbers"):
        array = np.load(io.BytesIO(content), allow_pickle=False)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} holds an array of shape {array.shape}, which is not a table.")
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    return _from_frame(frame, array.dtype.names is not None, options)


def _read_workbook(name: str, content: bytes, options: ReadOptions) -> Table:
    require("openpyxl", "Reading xlsx")
    with _parsing(name, "an xlsx workbook"):
        sheets = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    # A cover sheet or a page of notes is smaller than the data.
    chosen = options.sheet or max(sheets, key=lambda title: sheets[title].size)
    if chosen not in sheets:
        raise ValueError(f"{name} has no sheet {chosen!r}. Its sheets are: {listed(list(sheets))}.")
    if options.sheet is None and sum(not sheet.empty for sheet in sheets.values()) > 1:
        warn(f"Read the largest sheet, {chosen!r}. Choose another with --sheet.")
    rows = sheets[chosen].fillna("#N/A").to_numpy().tolist()[options.skip :]
    return arrange(rows, list(range(options.skip + 1, options.skip + len(rows) + 1)), None, options)
