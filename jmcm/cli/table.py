"""A table as it was read, and the words for talking about it."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jmcm.exceptions import ClusteringWarning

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


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells exactly as the file had them, under distinct names."""

    cells: pd.DataFrame
    options: ReadOptions
    header: Sequence[str] | None = None  # as the file had it
    lines: Sequence[int] | None = None  # of each row in the file
    delimiter: str | None = None  # None unless the file was text

    def place(self, row: int) -> str:
        return f"row {row + 1}" + ("" if self.lines is None else f" (line {self.lines[row]})")


def distinct_names(header: Sequence[str]) -> list[str]:
    """Trim names, name the nameless by their position, and number the repeats."""
    names: dict[str, None] = {}
    for position, given in enumerate(header, 1):
        stem = " ".join(given.split()) or f"column{position}"
        options = (stem if copy == 1 else f"{stem}_{copy}" for copy in range(1, position + 1))
        names[next(name for name in options if name not in names)] = None
    return list(names)


def warn(message: str) -> None:
    warnings.warn(message, ClusteringWarning, stacklevel=2)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
