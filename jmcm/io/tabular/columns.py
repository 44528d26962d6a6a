"""Which columns of a table are clustered."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.io.tabular.codes import kind_of_code
from jmcm.io.tabular.names import matches
from jmcm.io.tabular.table import (
    SparseColumns,
    Table,
    all_names,
    distinct_names,
    listed,
    naming,
    warn,
)
from jmcm.io.tabular.values import Values

LABEL, NAME = "cluster", "cluster_name"
MAP_AXES = ("cluster_map_x", "cluster_map_y")
_ADDED = re.compile(r"(cluster(_name|_probability|_map_x|_map_y)?|outlier_score)(_\d+)?")
_PEEKED_ROWS = 64
_BY_ORDER = "There are no names to match, so the columns were matched by their order."
_TOTAL = re.compile(r"\s*(grand )?(totals?|sum)\W*", re.IGNORECASE)

_Result = TypeVar("_Result")


def named_columns(tables: Sequence[Table], lists: Sequence[str]) -> list[str]:
    """Find columns by name, by an FCS channel's other name, or by position from 1."""
    names, aliases, found = all_names(tables), tables[0].aliases, []
    for text in lists:
        words = [text] if text in names else [word.strip() for word in text.split(",")]
        others = matches(words, list(aliases))
        for word, name, other in zip(words, matches(words, names), others, strict=True):
            name = name or (other and aliases[other])
            if not name and word.isdecimal() and 1 <= int(word) <= len(names):
                name = names[int(word) - 1]
            if not name:
                raise ValueError(f"There is no column {word!r}. The columns are: {listed(names)}.")
            found.append(name)
    return list(dict.fromkeys(found))


def _frame(table: Table, names: Sequence[str]) -> pd.DataFrame:
    if absent := [name for name in names if name not in table.cells]:
        raise ValueError(f"The table lacks: {listed(absent)}.")
    return pd.DataFrame(Values(table).read_many(names), columns=list(names), copy=False)


def _each(
    tables: Sequence[Table], work: Callable[..., _Result], *others: Sequence[Any]
) -> list[_Result]:
    results = []
    for table, *rest in zip(tables, *others, strict=True):
        with naming(table.name, len(tables)):
            results.append(work(table, *rest))
    return results


def _stacked(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    if len(parts) == 1:
        return parts[0]
    return pd.DataFrame(np.concatenate(parts), columns=parts[0].columns, copy=False)


def _keeping(values: pd.DataFrame, dropped: Collection[str]) -> pd.DataFrame:
    if not dropped:
        return values
    kept = ~values.columns.isin(dropped)
    return pd.DataFrame(values.to_numpy().T[kept].T, columns=values.columns[kept], copy=False)


def _numeric_columns(table: Table, excluded: Collection[str]) -> pd.DataFrame:
    values, names, cells = Values(table), [], table.cells
    for name, dtype in cells.dtypes.items():
        if name in excluded or name == LABEL:
            continue
        parsed = isinstance(dtype, np.dtype) and dtype.kind in "iuf"
        share = 1 if parsed else values.share_of_numbers(name)
        if 0 < share < 0.5:
            warn(f"Column {name!r} is mostly text, with some numbers, and was not used.")
        if share >= 0.5:
            names.append(name)
    found = _frame(table, names)
    dropped = list(found.columns[np.isnan(np.fmax.reduce(found.to_numpy(), axis=0))])
    # pandas and R write their row numbers first, under no name.
    if table.header is not None and not table.header[0].strip() and names[:1] == [cells.columns[0]]:
        first = found.iloc[:, 0].dropna().to_numpy()
        if len(first) > 2 and not np.any(first % 1) and len(np.unique(first)) == len(first):
            warn("The first column has no name and numbers the rows, so it was not used.")
            dropped.append(names[0])
    return _keeping(found, dropped)


def _codes(table: Table, values: pd.DataFrame) -> dict[str, str]:
    """Return the columns that measure nothing, with what each looks like."""
    matrix, reader, found = values.to_numpy(), Values(table), {}
    whole = ~np.any(matrix[:_PEEKED_ROWS] % 1 > 0, axis=0)
    dtypes = table.cells.dtypes[values.columns].tolist()
    for position, name in enumerate(values.columns):
        if _ADDED.fullmatch(name):
            found[name] = "an earlier clustering"
        elif whole[position] or "date" in name.lower():
            as_text = dtypes[position].kind in "OUS"
            texts = reader.sample(name) if as_text else []
            typed = as_text and table.delimiter is None and _holds_text(table.cells[name])
            if kind := kind_of_code(name, matrix[:, position], texts, typed):
                found[name] = kind
    return found


def _holds_text(column: pd.Series) -> bool:
    return all(isinstance(cell, str) for cell in column.dropna().iloc[:1000])


def _measurements(tables: Sequence[Table], parts: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Leave out codes, and columns that are mostly empty."""
    codes = {name: kind for found in _each(tables, _codes, parts) for name, kind in found.items()}
    if len(codes) < parts[0].shape[1]:  # If all are codes, they are what there is to cluster.
        for name, kind in codes.items():
            warn(
                f"Column {name!r} looks like {kind}, and was not used. "
                "To use it, name it in --columns."
            )
        parts = [_keeping(values, codes) for values in parts]
    names, n_rows = parts[0].columns, sum(map(len, parts))
    counts = np.sum([np.isnan(values.to_numpy()).sum(axis=0) for values in parts], axis=0)
    sparse = (counts > n_rows / 2) & (counts > counts.min() + n_rows / 4)
    for name, count in zip(names[sparse], counts[sparse], strict=True):
        warn(
            f"Column {name!r} is empty in {count:,} of {n_rows:,} rows, and was not used. "
            "To use it, name it in --columns."
        )
    return [_keeping(values, list(names[sparse])) for values in parts]


def _in_common(tables: Sequence[Table], parts: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Keep the columns that every file has numbers in, in the order of the first."""
    if len(parts) == 1:
        return parts
    names = dict.fromkeys(name for values in parts for name in values)
    for table, values in zip(tables, parts, strict=True):
        if absent := [name for name in names if name not in values]:
            warn(f"{table.name} has no numbers in {listed(absent)}, so no file's were used.")
            names = dict.fromkeys(name for name in names if name in values)
    return [values[list(names)].copy() for values in parts]


def _without_total(table: Table, values: pd.DataFrame) -> pd.DataFrame:
    """Return the columns, with a last row that only adds up the others marked as missing."""
    matrix, cells = values.to_numpy(), table.cells
    named = any(
        isinstance(cell, str)
        and _TOTAL.fullmatch(cell)
        and cells.iloc[:, column].eq(cell).sum() == 1
        for column, cell in enumerate(cells.iloc[-1:].to_numpy()[0])
    )
    adds_up = len(matrix) > 5 and all(
        np.isclose(column[-1], np.nansum(column[:-1]), 1e-3, 0)
        and np.count_nonzero(column[:-1]) > 2
        for column in matrix.T
    )
    if named or adds_up:
        warn(f"The last row, {table.place(len(values) - 1)}, is a total and was not clustered.")
        values.iloc[-1] = np.nan
    return values


def for_fit(
    tables: Sequence[Table], chosen: Sequence[str], excluded: Sequence[str]
) -> pd.DataFrame:
    """Return the chosen columns of all the rows; by default, every column of measurements."""
    if tables[0].beside is not None:
        return tables[0].cells[[]]
    left_out, named = set(named_columns(tables, excluded)), named_columns(tables, chosen)

    def candidates(table: Table) -> pd.DataFrame:
        if (names := named or table.measures) is None:
            return _numeric_columns(table, left_out)
        return _frame(table, [name for name in names if name not in left_out])

    parts = _in_common(tables, _each(tables, candidates))
    if not parts[0].shape[1]:
        kind = "column of numbers" if tables[0].sample is None else "marker"
        raise ValueError(
            f"There is no {kind} to cluster{' that all the files share' * (len(tables) > 1)} in: "
            f"{listed(all_names(tables))}.{' Name some in --columns.' * (kind == 'marker')}"
        )
    if not named and tables[0].measures is None:
        parts = _measurements(tables, parts)
    return _stacked(_each(tables, _without_total, parts))


def weights_in(tables: Sequence[Table], given: str) -> np.ndarray:
    name, *others = named_columns(tables, [given])
    if others:
        raise ValueError("--weights takes one column.")

    def read(table: Table) -> np.ndarray:
        weights = _frame(table, [name]).to_numpy()[:, 0]
        for row in np.flatnonzero(weights < 0)[:1]:
            place = table.place(int(row))
            raise ValueError(f"In {place}, the weight in column {name!r} is negative.")
        return weights

    return np.concatenate(_each(tables, read))


def _matched(names: Sequence[str], own: Sequence[str]) -> list[str]:
    found = matches(names, own)
    if absent := [name for name, match in zip(names, found, strict=True) if match is None]:
        raise ValueError(f"The model needs columns that the table lacks: {listed(absent)}.")
    return list(filter(None, found))


def _for_model(table: Table, names: Sequence[str] | None, n_features: int) -> pd.DataFrame:
    if names is not None:
        unnamed = table.header is None or list(names) == distinct_names([""] * n_features)
        if not (unnamed and None in matches(names, list(table.cells))):
            return _without_total(table, _frame(table, _matched(names, list(table.cells))))
    found = _numeric_columns(table, ()) if table.measures is None else _frame(table, table.measures)
    if found.shape[1] > n_features:
        (found,) = _measurements([table], [found])
    if found.shape[1] != n_features:
        raise ValueError(
            f"With no names to match, the table must have the model's {n_features} numeric "
            f"columns, but it has {found.shape[1]}."
        )
    warn(_BY_ORDER)
    return _without_total(table, found)


def for_model(
    tables: Sequence[Table], names: Sequence[str] | None, n_features: int
) -> pd.DataFrame:
    """Return a model's columns in its order: by name, or by position where one side has none."""
    if tables[0].beside is not None:
        return tables[0].cells[[]]
    first, *rest = _each(tables, lambda table: _for_model(table, names, n_features))
    # With no names in the model, the files' own names still match each other.
    return _stacked(
        [first, *(part[first.columns] if {*part} == {*first} else part for part in rest)]
    )


def sparse_for_model(beside: SparseColumns, names: Sequence[str] | None) -> sparse.csr_array:
    if names is None:
        warn(_BY_ORDER)
        return beside.matrix
    return beside.matrix[:, pd.Index(beside.names).get_indexer(_matched(names, beside.names))]
