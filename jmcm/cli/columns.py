"""Which columns of a table are clustered."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jmcm.cli.table import Table, distinct_names, listed, warn
from jmcm.cli.values import Values

LABEL = "cluster"
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|row|no|nr|key)\W*$)|[a-z]I[dD]$")
_FEWEST_IDS = 10
_TOTAL = re.compile(r"\s*(grand )?(totals?|sum)\W*", re.IGNORECASE)


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _find(table: Table, name: str) -> str | None:
    """Return the column of this name, or the only one that differs just in case and spacing."""
    if name in table.cells:
        return name
    alike = [column for column in table.cells if _folded(column) == _folded(name)]
    return alike[0] if len(alike) == 1 else None


def _named(table: Table, lists: Sequence[str]) -> list[str]:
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


def _looks_like_id(name: str, column: np.ndarray) -> bool:
    known = column[~np.isnan(column)]
    if len(known) < 3 or np.any(known % 1) or len(np.unique(known)) < len(known):
        return False
    counting = np.ptp(known) == len(known) - 1 or bool(np.all(np.diff(known) > 0))
    return bool(_ID_NAME.search(name)) or (counting and len(known) >= _FEWEST_IDS)


def _numeric_columns(table: Table, excluded: Sequence[str]) -> dict[str, np.ndarray]:
    values, found = Values(table), {}
    for position, name in enumerate(table.cells):
        if name in excluded or name == LABEL:
            continue
        share = values.share_of_numbers(name)
        if 0 < share < 0.5:
            warn(f"Column {name!r} is mostly text, with some numbers, and was not used.")
        if share >= 0.5:
            column = values.read(name)
            # pandas and R write their row numbers first, under no name.
            nameless = position == 0 and table.header is not None and not table.header[0].strip()
            if nameless and _looks_like_id("id", column):
                warn("The first column has no name and numbers the rows, so it was not used.")
            else:
                found[name] = column
    return found


def _without_total(table: Table, found: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return the columns, with a last row that only adds up the others marked as missing."""
    values = pd.DataFrame(found)
    last, sums = values.iloc[-1], values.iloc[:-1].sum()
    named = any(
        _TOTAL.fullmatch(str(cell)) and table.cells[name].eq(cell).sum() == 1
        for name, cell in table.cells.iloc[-1].items()
    )
    adds_up = (
        len(values) > 5
        and np.allclose(last, sums, 1e-3, 0)
        and values.iloc[:-1].ne(0).sum().min() > 2
    )
    if named or adds_up:
        warn(f"The last row, {table.place(len(values) - 1)}, is a total and was not clustered.")
        values.iloc[-1] = np.nan
    return values


def for_fit(table: Table, chosen: Sequence[str], excluded: Sequence[str]) -> pd.DataFrame:
    """Return the chosen columns as numbers; by default, every numeric column."""
    excluded, values = _named(table, excluded), Values(table)
    if chosen:
        found = {name: values.read(name) for name in _named(table, chosen) if name not in excluded}
    else:
        found = _numeric_columns(table, excluded)
    if not found:
        raise ValueError(
            f"There is no column of numbers to cluster in: {listed(list(table.cells))}."
        )
    for name, column in found.items():
        if _looks_like_id(name, column):
            warn(f"Column {name!r} looks like a row id, and was used. Drop it with --exclude.")
        elif _folded(name) in ("date", "datetime", "timestamp"):
            warn(f"Column {name!r} looks like a date, and was used. Drop it with --exclude.")
    return _without_total(table, found)


def for_model(table: Table, names: Sequence[str] | None, n_features: int) -> pd.DataFrame:
    """Return a model's columns in its order: by name, or by position where one side has none."""
    if names is not None:
        matches = [_find(table, name) for name in names]
        if None not in matches:
            values = Values(table)
            return _without_total(
                table, {name: values.read(name) for name in filter(None, matches)}
            )
        if table.header is not None and list(names) != distinct_names([""] * n_features):
            absent = [name for name, match in zip(names, matches, strict=True) if match is None]
            raise ValueError(f"The model needs columns that the table lacks: {listed(absent)}.")
    found = _numeric_columns(table, ())
    if len(found) != n_features:
        raise ValueError(
            f"With no names to match, the table must have the model's {n_features} numeric "
            f"columns, but it has {len(found)}."
        )
    warn("There are no names to match, so the columns were matched by their order.")
    return _without_total(table, found)
