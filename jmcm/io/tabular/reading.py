"""From a file of any supported kind to a table. The kind is told by content, not by name."""

from typing import Any

import numpy as np
import pandas as pd

from jmcm.io.fcs import read_fcs
from jmcm.io.tabular.anndata_file import read_h5ad
from jmcm.io.tabular.delimited import read_text
from jmcm.io.tabular.table import ReadOptions, Table, check_width, distinct_names
from jmcm.io.tabular.workbook import read_workbook
from jmcm.io.tabular.wrapping import parsing, require, start_of, unwrapped
from jmcm.progress import progress_bar


def read_table(path: str, options: ReadOptions) -> Table:
    name = "Standard input" if path == "-" else path
    with progress_bar("opening", 1, not options.quiet):
        path = unwrapped(name, path)
        table = _read_binary(name, path, options)
    if table is None:
        table = read_text(name, path, options)
    if table.cells.empty:
        raise ValueError(f"{name} has no rows of data.")
    return table


def _read_binary(name: str, path: str, options: ReadOptions) -> Table | None:
    start = start_of(path)
    if start.startswith(b"PAR1") and not start.decode("latin-1").replace("\n", "").isprintable():
        return _read_parquet(name, path, options)
    if start.startswith(b"\x93NUMPY"):
        return _read_array(name, path, options)
    if start.startswith(b"PK\x03\x04"):
        return read_workbook(name, path, options)
    if start.startswith((b"FCS2.", b"FCS3.")) and start[6:10] == b"    ":
        require("flowio", "Reading FCS")
        with parsing(name, "an FCS file"):
            events = read_fcs(path, options.cofactor)
        known = {
            "measures": [" ".join(m.split()) for m in events.attrs["markers"]],
            "notes": events.attrs["steps"],
        }
        events.attrs = {}
        return _from_frame(events, True, options, **known)
    if start.startswith(b"\x89HDF"):
        require("anndata", "Reading h5ad")
        with parsing(name, "an AnnData file"):
            return read_h5ad(path, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    return None


def _from_frame(frame: pd.DataFrame, named: bool, options: ReadOptions, **known: Any) -> Table:
    header = [str(name) if named else "" for name in frame.columns]
    frame.columns = distinct_names(header)
    return Table(frame, options, header if named else None, **known)


def _read_parquet(name: str, path: str, options: ReadOptions) -> Table:
    require("pyarrow", "Reading Parquet")
    from pyarrow import parquet, types

    with parsing(name, "a Parquet file"):
        file = parquet.ParquetFile(path)
    check_width(len(file.schema_arrow))
    with parsing(name, "a Parquet file"), file:
        arrow = file.read()
        indices = (arrow.schema.pandas_metadata or {}).get("index_columns", [])
        counters = [
            field.name
            for field in arrow.schema
            if field.name in indices
            and field.name.startswith("__")
            and types.is_integer(field.type)
        ]
        frame = arrow.drop_columns(counters).to_pandas(
            ignore_metadata=True, types_mapper=pd.ArrowDtype
        )
    return _from_frame(frame, True, options, arrow=arrow)


def _read_array(name: str, path: str, options: ReadOptions) -> Table:
    with parsing(name, "a .npy file of numbers"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} holds an array of shape {array.shape}, which is not a table.")
    check_width(array.shape[-1] if array.ndim == 2 else 1)
    frame = pd.DataFrame(np.array(array, array.dtype.newbyteorder("=")), copy=False)
    return _from_frame(frame, array.dtype.names is not None, options)
