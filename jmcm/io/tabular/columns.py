"""Which columns of a table are clustered."""

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.io.tabular.codes import kind_of_code
from jmcm.io.tabular.table import SparseColumns, Table, distinct_names, listed, warn
from jmcm.io.tabular.values import Values

LABEL = "cluster"
_ADDED = re.compile(r"(cluster|cluster_probability|outlier_score)(_\d+)?")
_PEEKED_ROWS = 64
_TOTAL = re.compile(r"\s*(grand )?(totals?|sum)\W*", re.IGNORECASE)


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _find(table: Table, name: str) -> str | None:
    """Return the column of this name, or the only one that differs just in case and spacing."""
    if name in table.cells:
        return name
    alike = [column for column in table.cells if _folded(column) == _folded(name)]
    return alike[0] if len(alike) == 1 else None


def named_columns(table: Table, lists: Sequence[str]) -> list[str]:
    names, found = list(table.cells), []
    for text in lists:
        for word in [text] if text in names else map(str.strip, text.split(",")):
            name = _find(table, word)
            if name is None and word.isdecimal() and 1 <= int(word) <= len(names):
                name = names[int(word) - 1]
            if name is None:
                raise ValueError(f"There is no column {word!r}. The columns are: {listed(names)}.")
            found.append(name)
    return list(dict.fromkeys(found))


def _frame(table: Table, names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(Values(table).read_many(names), columns=list(names), copy=False)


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


def _measurements(table: Table, values: pd.DataFrame) -> pd.DataFrame:
    """Leave out codes, and columns whose gaps would cost most of the rows."""
    codes = _codes(table, values)
    if len(codes) < values.shape[1]:  # If all are codes, they are what there is to cluster.
        for name, kind in codes.items():
            warn(
                f"Column {name!r} looks like {kind}, and was not used. "
                "To use it, name it in --columns."
            )
        values = _keeping(values, codes)
    gaps = np.isnan(values.to_numpy())
    counts = gaps.sum(axis=0)
    sparse = (counts > len(values) / 2) & (counts > counts.min() + len(values) / 4)
    for name, count in zip(values.columns[sparse], counts[sparse], strict=True):
        warn(
            f"Column {name!r} is empty in {count:,} of {len(values):,} rows, and was not used. "
            "To use it, and lose those rows, name it in --columns."
        )
    return _keeping(values, list(values.columns[sparse]))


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


def for_fit(table: Table, chosen: Sequence[str], excluded: Sequence[str]) -> pd.DataFrame:
    """Return the chosen columns as numbers; by default, every column of measurements."""
    if table.beside is not None:
        return table.cells[[]]
    left_out = set(named_columns(table, excluded))
    names = named_columns(table, chosen) if chosen else table.measures
    if names is None:
        values = _numeric_columns(table, left_out)
    else:
        values = _frame(table, [name for name in names if name not in left_out])
    if not values.shape[1]:
        raise ValueError(
            f"There is no column of numbers to cluster in: {listed(list(table.cells))}."
        )
    return _without_total(table, _measurements(table, values) if names is None else values)


def for_model(table: Table, names: Sequence[str] | None, n_features: int) -> pd.DataFrame:
    """Return a model's columns in its order: by name, or by position where one side has none."""
    if table.beside is not None:
        return table.cells[[]]
    if names is not None:
        matches = [_find(table, name) for name in names]
        if None not in matches:
            return _without_total(table, _frame(table, list(filter(None, matches))))
        if table.header is not None and list(names) != distinct_names([""] * n_features):
            absent = [name for name, match in zip(names, matches, strict=True) if match is None]
            raise ValueError(f"The model needs columns that the table lacks: {listed(absent)}.")
    found = _numeric_columns(table, ()) if table.measures is None else _frame(table, table.measures)
    if found.shape[1] > n_features:
        found = _measurements(table, found)
    if found.shape[1] != n_features:
        raise ValueError(
            f"With no names to match, the table must have the model's {n_features} numeric "
            f"columns, but it has {found.shape[1]}."
        )
    warn("There are no names to match, so the columns were matched by their order.")
    return _without_total(table, found)


def sparse_for_model(beside: SparseColumns, names: Sequence[str] | None) -> sparse.csr_array:
    if names is None:
        warn("There are no names to match, so the columns were matched by their order.")
        return beside.matrix
    positions = pd.Index(beside.names).get_indexer(names)
    if absent := [name for name, position in zip(names, positions, strict=True) if position < 0]:
        raise ValueError(f"The model needs columns that the table lacks: {listed(absent)}.")
    return beside.matrix[:, positions]
