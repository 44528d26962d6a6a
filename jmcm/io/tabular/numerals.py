"""Numbers as people write them."""

import contextlib
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n", "?", ".", "-", "–", "—"]
)
_CURRENCY = re.compile(r"^([-+(]?)\s*[$€£¥₹]\s*|\s*[$€£¥₹]$")
_WRAPPED = re.compile(r"""^(?:="(.*)"|'(.*))$""")  # how spreadsheets force a cell to be text
_GROUPED = r"[1-9]\d{0,2}(?:(?:%s\d{3})+|(?:,\d\d)+,\d{3}(?=\.|$))"
_FORMS = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|{_GROUPED % f'[{comma} _]'})(?:[{point}]\d*)?|[{point}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for point, comma in (".,", ",.")
}
_PLAIN = re.compile(r"-?\d+([.,]\d+)?([eE][-+]?\d+)?", re.ASCII)
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)


def is_missing(cell: str, markers: Sequence[str] = ()) -> bool:
    return cell.strip().lower() in MISSING or cell.strip() in markers


def _tidy(cell: str) -> tuple[str, float]:
    """Return a cell without its dress of signs and symbols, and the factor that they stand for."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-").replace("–", "-")
    text = _CURRENCY.sub(r"\1", _WRAPPED.sub(r"\1\2", text))
    if "_" in text:
        return "", 1
    text, factor = re.sub("['’]", "_", text), 1.0
    if text.startswith("(") and text.endswith(")"):
        text, factor = text[1:-1], -1.0
    elif text.endswith("-"):
        text, factor = text[:-1], -1.0
    return (text[:-1].rstrip(), factor / 100) if text.endswith("%") else (text, factor)


def read_number(cell: str, decimal: str) -> float:
    """Return the value of a cell with this decimal mark, or NaN if it is no number."""
    text, factor = _tidy(cell)
    if not _FORMS[decimal].fullmatch(text):
        return float(text) if _INFINITE.fullmatch(text) else np.nan
    digits = re.sub("[, _]" if decimal == "." else "[. _]", "", text)
    return float(digits.replace(",", ".")) * factor


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    return any(not np.isnan(read_number(cell, decimal)) for decimal in ".,")


def read_numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """Return the value of each cell, and NaN for those that are no numbers."""
    joined = "".join(cells)
    if joined.isascii() and "_" not in joined and ("." if decimal == "," else ",") not in joined:
        with contextlib.suppress(ValueError):  # plain numerals are the usual case, and fast
            return np.array([float(cell.replace(",", ".") or "nan") for cell in cells])
    values = {cell: read_number(cell, decimal) for cell in set(cells)}
    return np.array([values[cell] for cell in cells])
