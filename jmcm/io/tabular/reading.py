"""From a file of any supported kind to a table. The kind is told by content, not by name."""

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jmcm.io.fcs.segments import is_fcs
from jmcm.io.fcs.study import as_fitted, read_study
from jmcm.io.remembered import Reading
from jmcm.io.tabular.anndata_file import read_h5ad
from jmcm.io.tabular.delimited import read_text
from jmcm.io.tabular.names import aligned
from jmcm.io.tabular.table import (
    ReadOptions,
    Table,
    check_width,
    distinct_names,
    naming,
    refuse_repeats,
    warn,
)
from jmcm.io.tabular.workbook import read_workbook
from jmcm.io.tabular.wrapping import parsing, require, start_of, unwrapped
from jmcm.progress import progress_bar

_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*((\[\s*)?\{\s*"[^"]*"\s*:|\[\s*\[\s*[-\d"])')


def _name(path: str) -> str:
    return "Standard input" if path == "-" else path


def read_tables(paths: Sequence[str], options: ReadOptions, model: Any = None) -> list[Table]:
    """Read files alike, with their columns spelt alike; or as a fitted ``model``'s were read."""
    refuse_repeats([_name(path) if path == "-" else os.path.realpath(path) for path in paths])
    if model is not None:
        options = _as_fitted(options, model.reading_)
    names, tables = list(map(_name, paths)), []
    with progress_bar("opening", len(paths), not options.quiet):
        plain = list(map(unwrapped, names, paths))
        cytometers = [name for name, path in zip(names, plain, strict=True) if _is_fcs(path)]
        if cytometers == names:
            tables = _read_fcs(names, plain, options, model)
        elif cytometers:
            raise ValueError(f"{cytometers[0]} is an FCS file, and cannot go with other kinds.")
    for name, path in zip(names[len(tables) :], plain, strict=False):
        with naming(name, len(names)):
            with progress_bar("opening", 1, not options.quiet):
                table = _read_binary(name, path, options)
            tables.append(table or read_text(name, path, options))
        options = options._replace(use_rep=tables[-1].reading.get("use_rep", options.use_rep))
    for name, table in zip(names, tables, strict=True):
        if table.cells.empty:
            raise ValueError(f"{name} has no rows of data.")
    spelt = aligned(list(table.cells) for table in tables)
    return list(map(_renamed, tables, names, spelt))


def _as_fitted(options: ReadOptions, reading: Reading) -> ReadOptions:
    if options.use_rep and options.use_rep != reading.get("use_rep", options.use_rep):
        warn(f"The model was fitted on {reading['use_rep']}, and not on {options.use_rep}.")
    return options._replace(
        use_rep=options.use_rep or reading.get("use_rep"),
        missing=[*options.missing, *reading.get("missing", ())],
    )


def _renamed(table: Table, name: str, columns: list[str]) -> Table:
    spelling = dict(zip(table.cells, columns, strict=True))
    table.cells.columns = columns
    measures = table.measures and [spelling.get(column, column) for column in table.measures]
    missing = {"missing": list(table.options.missing)} if table.options.missing else {}
    reading = {**table.reading, **missing}
    return dataclasses.replace(table, name=name, measures=measures, reading=reading)


def _is_fcs(path: str) -> bool:
    return is_fcs(start_of(path)[:10])


def _read_fcs(names: list[str], paths: list[str], options: ReadOptions, model: Any) -> list[Table]:
    fitted = {} if model is None else as_fitted(model, options.cofactor)
    contents = zip(names, (Path(path).read_bytes() for path in paths), strict=True)
    study = read_study(contents, options.cofactor, options.compensate, options.data_set, fitted)
    measures, tables = [" ".join(name.split()) for name in study.reading["markers"]], []
    for sample in study.samples:
        known = {"measures": measures, "notes": study.steps, "reading": study.reading}
        table = _from_frame(sample.frame, True, options, sample=sample, **known)
        detectors = (channel.name for channel in sample.events.channels)
        aliases = dict(zip(detectors, table.cells, strict=True))
        tables.append(dataclasses.replace(table, aliases=aliases))
    return tables


def _read_binary(name: str, path: str, options: ReadOptions) -> Table | None:
    start = start_of(path)
    if start.startswith(b"PAR1") and not start.decode("latin-1").replace("\n", "").isprintable():
        return _read_parquet(name, path, options)
    if start.startswith(b"\x93NUMPY"):
        return _read_array(name, path, options)
    if start.startswith(b"PK\x03\x04"):
        return read_workbook(name, path, options)
    if start.startswith(b"\x89HDF"):
        require("anndata", "Reading h5ad")
        with parsing(name, "an AnnData file"):
            return read_h5ad(path, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if _JSON.match(start):
        raise ValueError(
            f"{name} is JSON, which jmcm does not read. Save it as CSV or Parquet, as with "
            "pandas.read_json(...).to_csv(...)."
        )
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
