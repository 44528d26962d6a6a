"""A table as it was read, and the words for talking about it."""

import collections
import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.exceptions import ClusteringWarning, Refusal

MOST_COLUMNS = 50_000
_MOST_LISTED = 20


class ReadOptions(NamedTuple):
    """What the user said about a file. None means that it is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    missing: Sequence[str] = ()
    sheet: str | None = None
    cofactor: float | None = None
    compensate: bool | None = None
    data_set: int | None = None
    use_rep: str | None = None
    quiet: bool = True
    keep_sparse: bool = False  # whether nothing needs a wide sparse matrix as cells of the table


class SparseColumns(NamedTuple):
    """Named columns that lie beside a table's cells, so that they need not be made dense."""

    matrix: sparse.csr_array
    names: list[str]


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells under distinct names: as the file had them, or for a text file partly parsed."""

    cells: pd.DataFrame
    options: ReadOptions
    header: Sequence[str] | None = None  # as the file had it
    line_of: Callable[[int], int] | None = None  # a row, in the file
    delimiter: str | None = None  # None unless the file was text
    marked: bool = False  # whether it began with a byte-order mark
    verbatim: Callable[[], Iterator[pd.DataFrame]] | None = None  # the cells again, as text
    measures: Sequence[str] | None = None  # the columns to cluster, if the format says which
    decimal_votes: int = 0  # of the columns that are parsed already; see Values
    name: str = ""  # of the file
    aliases: Mapping[str, str] = dataclasses.field(default_factory=dict)  # other names of columns
    reading: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # for a model to remember
    notes: Sequence[str] = ()  # what reading did to the values
    arrow: Any = None  # a Parquet file's own table, whose types pandas would not keep
    sample: Any = None  # an FCS file's own events
    h5ad: str | None = None  # the path of the AnnData file that it came from
    beside: SparseColumns | None = None  # if so, these are the columns to cluster

    def place(self, row: int) -> str:
        return f"row {row + 1}" + ("" if self.line_of is None else f" (line {self.line_of(row)})")

    def chunks(self) -> Iterator[pd.DataFrame]:
        """Yield the cells exactly as the file had them, some rows at a time."""
        if self.verbatim is None:
            return iter([self.cells])
        return (chunk.set_axis(self.cells.columns, axis=1) for chunk in self.verbatim())


def all_names(tables: Sequence[Table]) -> list[str]:
    return list(dict.fromkeys(name for table in tables for name in table.cells))


@contextlib.contextmanager
def naming(file: str, among: int) -> Iterator[None]:
    """Among several files, say which one an error or a warning is about."""

    def named(message: object) -> str:
        return (
            f"{file}: {message}"
            if among > 1 and not str(message).startswith(file)
            else str(message)
        )

    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(named(error)) from error
    for warning in caught:
        warnings.warn(named(warning.message), warning.category, stacklevel=3)


def check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise Refusal(
            f"The table has {width:,} columns, past the limit of {MOST_COLUMNS:,}. If its rows are "
            "the variables, transpose it; otherwise reduce it first, or use jmcm from Python."
        )


def distinct_names(header: Sequence[str]) -> list[str]:
    """Trim names, name the nameless by their position, and number the repeats."""
    names: dict[str, None] = {}
    copies: dict[str, int] = {}
    for position, given in enumerate(header, 1):
        stem = " ".join(given.split()) or f"column{position}"
        numbers = range(copies.get(stem, 0) + 1, position + 1)
        options = ((copy, stem if copy == 1 else f"{stem}_{copy}") for copy in numbers)
        copies[stem], name = next(option for option in options if option[1] not in names)
        names[name] = None
    return list(names)


def refuse_repeats(files: Sequence[str]) -> None:
    if repeated := [name for name, count in collections.Counter(files).items() if count > 1]:
        raise ValueError(f"{repeated[0]} is given more than once.")


def file_column(files: Sequence[str], lengths: Sequence[int]) -> pd.Categorical:
    return pd.Categorical.from_codes(np.repeat(np.arange(len(files)), lengths), files)


def warn(message: str) -> None:
    warnings.warn(message, ClusteringWarning, stacklevel=2)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
