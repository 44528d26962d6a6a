"""The numbers in a table's columns."""

import functools
import numbers
import re

import numpy as np
import pandas as pd

from jmcm.cli.numerals import is_missing, is_number, read_number, read_numbers
from jmcm.cli.table import Table

_SAMPLED_CELLS = 1000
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
        sample = self._sample(name)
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
        values[np.isin(values, [read_number(marker, ".") for marker in markers])] = np.nan
        for row in np.flatnonzero(np.abs(values) > 1e300)[:1]:
            raise self._refusal(name, int(row), "is infinite or too large")
        return values

    def _refusal(self, name: str, row: int, fault: str) -> ValueError:
        return ValueError(
            f"In {self.table.place(row)}, column {name!r} holds {self._strings(name)[row]!r}, "
            f"which {fault}. Correct it, mark it with --missing, or leave the column out."
        )

    def _strings(self, name: str) -> list[str]:
        column = self.table.cells[name]
        if self.table.delimiter is not None:
            return column.tolist()
        return [str(cell) for cell in column.astype(object).where(column.notna(), "")]

    def _sample(self, name: str) -> list[str]:
        cells, markers = self._strings(name), self.table.options.missing
        for stride in (len(cells) // _SAMPLED_CELLS + 1, 1):
            if sample := [cell for cell in cells[::stride] if not is_missing(cell, markers)]:
                break
        return sample

    def _votes(self, name: str) -> int:
        """Count the cells that only a decimal point explains, less those that only a comma does."""
        sample = self._sample(name)
        point, comma = (np.isfinite(read_numbers(sample, mark)).sum() for mark in ".,")
        return int(point - comma) if 2 * max(point, comma) >= len(sample) else 0

    @functools.cached_property
    def _votes_of_file(self) -> int:
        return sum(self._votes(name) for name in self.table.cells)

    def _decimal(self, name: str) -> str:
        if self.table.options.decimal:
            return self.table.options.decimal
        if votes := self._votes(name) or self._votes_of_file:
            return "." if votes > 0 else ","
        # Nothing tells 1,234 or 1.234 from a thousand. The file's kind says which is usual.
        usual = "," if self.table.delimiter == ";" else "."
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
