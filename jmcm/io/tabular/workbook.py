"""The table on a sheet of an xlsx workbook."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from jmcm.io.tabular.layout import find_layout, n_footer_rows
from jmcm.io.tabular.table import ReadOptions, Table, distinct_names, listed, warn
from jmcm.io.tabular.wrapping import parsing, require


def _without_midnights(cells: list[Any]) -> list[Any]:
    """A sheet's dates arrive as times. If all of a column's are at midnight, they were dates."""
    if any(cell.time() != datetime.time() for cell in cells if isinstance(cell, datetime.datetime)):
        return cells
    return [cell.date() if isinstance(cell, datetime.datetime) else cell for cell in cells]


def read_workbook(name: str, path: str, options: ReadOptions) -> Table:
    require("openpyxl", "Reading xlsx")
    with parsing(name, "an xlsx workbook"), open(path, "rb") as file:
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    # A cover sheet or a page of notes is smaller than the data.
    chosen = options.sheet or max(sheets, key=lambda title: sheets[title].size)
    if chosen not in sheets:
        raise ValueError(f"{name} has no sheet {chosen!r}. Its sheets are: {listed(list(sheets))}.")
    if options.sheet is None and sum(not sheet.empty for sheet in sheets.values()) > 1:
        warn(f"Read the largest sheet, {chosen!r}. Choose another with --sheet.")
    cells = sheets[chosen].to_numpy(object, na_value="#N/A")[options.skip :]
    rows = list(map(list, zip(*map(_without_midnights, cells.T.tolist()), strict=True)))
    layout = find_layout(rows, range(options.skip + 1, options.skip + len(rows) + 1), options)
    if layout is None or not layout.rows:
        return Table(pd.DataFrame(), options)
    end = len(layout.rows) - n_footer_rows(layout.rows, layout, options)
    cells = np.array(layout.rows[:end], object).reshape(end, layout.width)
    given = layout.header or [""] * layout.width
    used = [c for c, name in enumerate(given) if any(str(v).strip() for v in (name, *cells[:, c]))]
    given = [given[column] for column in used]
    frame = pd.DataFrame(cells[:, used], columns=distinct_names(given), dtype=object)
    return Table(frame, options, layout.header and given, layout.lines.__getitem__)
