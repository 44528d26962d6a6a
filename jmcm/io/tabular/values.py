"""The numbers in a table's columns."""

import functools
import numbers
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jmcm.io.tabular.numerals import is_missing, is_number, read_number, read_numbers
from jmcm.io.tabular.table import Table

_SAMPLED_CELLS = 1000
_VOTING_COLUMNS = 200
_COPIED_VALUES = 1 << 20
_TWO_READINGS = re.compile(r"\D*[1-9]\d{0,2}[.,]\d{3}\D*")


class Values:
    """Reads columns as numbers, with the decimal mark that the file shows."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def share_of_numbers(self, name: str) -> float:
        """Return the share of a column's filled cells that are numbers; NaN if none is filled."""
        column = self.table.cells[name]
        if column.dtype.kind not in "OUS":
            return float(column.dtype.kind in "iuf") if column.notna().any() else np.nan
        sample = self.sample(name)
        return float(np.mean([is_number(cell) for cell in sample])) if sample else np.nan

    def read(self, name: str) -> np.ndarray:
        """Return a column as floats, with NaN where a value is missing. Refuse anything else."""
        column, markers = self.table.cells[name], self.table.options.missing
        if column.dtype.kind in "biuf":
            values = column.to_numpy(float, na_value=np.nan, copy=True)
        else:
            cells = self._strings(name)
            values = read_numbers(cells, self._decimal(name))
            if self.table.delimiter is None:  # a workbook's true numbers need no mark
                typed = np.array([_is_typed_number(cell) for cell in column])
                values[typed] = column[typed].to_numpy(float)
            for row in np.flatnonzero(np.isnan(values)):
                if not is_missing(cells[row], markers):
                    raise self._refusal(name, int(row), "is not a number")
        return self._checked(values[:, None], [name])[:, 0]

    def read_many(self, names: Sequence[str]) -> np.ndarray:
        """Return columns as one matrix. Those that hold numbers already are copied together."""
        cells = self.table.cells
        positions, values = (
            cells.columns.get_indexer(names),
            np.empty((len(cells), len(names)), order="F"),
        )
        parsed = np.array(
            [isinstance(d, np.dtype) and d.kind in "biuf" for d in cells.dtypes.iloc[positions]],
            bool,
        )
        batch = max(_COPIED_VALUES // len(cells), 1)
        for part in np.array_split(np.flatnonzero(parsed), -(-parsed.sum() // batch) or 1):
            block = cells.iloc[:, positions[part]].to_numpy(float, copy=True)
            values[:, part] = self._checked(block, [names[column] for column in part])
        for column in np.flatnonzero(~parsed).tolist():
            values[:, column] = self.read(names[column])
        return values

    def _checked(self, values: np.ndarray, names: Sequence[str]) -> np.ndarray:
        for marker in self.table.options.missing:
            values[values == read_number(marker, ".")] = np.nan
        if (huge := (values > 1e300) | (values < -1e300)).any():
            row, column = np.argwhere(huge)[0]
            raise self._refusal(names[column], int(row), "is infinite or too large")
        return values

    def _refusal(self, name: str, row: int, fault: str) -> ValueError:
        return ValueError(
            f"In {self.table.place(row)}, column {name!r} holds {self._strings(name)[row]!r}, "
            f"which {fault}. Correct it, mark it with --missing, or leave the column out."
        )

    def _strings(self, name: str) -> list[str]:
        column = self.table.cells[name]
        if self.table.delimiter is not None and column.dtype == object:
            return column.tolist()
        return [
            "" if gap else str(cell)
            for cell, gap in zip(column.tolist(), column.isna(), strict=True)
        ]

    def sample(self, name: str) -> list[str]:
        cells, markers = self._strings(name), self.table.options.missing
        for stride in (len(cells) // _SAMPLED_CELLS + 1, 1):
            if sample := [cell for cell in cells[::stride] if not is_missing(cell, markers)]:
                break
        return sample

    def _votes(self, name: str) -> int:
        """Count the cells that only a decimal point explains, less those that only a comma does."""
        sample = self.sample(name)
        point, comma = (np.isfinite(read_numbers(sample, mark)).sum() for mark in ".,")
        return int(point - comma) if 2 * max(point, comma) >= len(sample) else 0

    @functools.cached_property
    def votes_of_file(self) -> int:
        cells = self.table.cells
        texts = cells.columns[[dtype.kind in "OUS" for dtype in cells.dtypes]]
        return sum(map(self._votes, texts[:_VOTING_COLUMNS]), self.table.decimal_votes)

    def usual_decimal(self) -> str:
        """Return the mark that the options, the file's numerals, or its kind suggest."""
        by_kind = "," if self.table.delimiter == ";" else "."
        votes = self.votes_of_file
        return self.table.options.decimal or ("." if votes > 0 else "," if votes < 0 else by_kind)

    def _decimal(self, name: str) -> str:
        if self.table.options.decimal:
            return self.table.options.decimal
        if votes := self._votes(name) or self.votes_of_file:
            return "." if votes > 0 else ","
        # Nothing tells 1,234 or 1.234 from a thousand. The file's kind says which is usual.
        usual = self.usual_decimal()
        cells = self._strings(name)
        for row, cell in enumerate(cells):
            if usual not in cell and _TWO_READINGS.fullmatch(cell) and is_number(cell):
                raise ValueError(
                    f"In {self.table.place(row)}, column {name!r} holds {cell!r}, whose mark may "
                    "be for decimals or for thousands. Name the decimal mark with --decimal."
                )
        return usual


def _is_typed_number(cell: object) -> bool:
    return isinstance(cell, numbers.Real) and not isinstance(cell, bool) and not pd.isna(cell)
