"""Columns of digits that name things, and measure nothing."""

import re
from collections.abc import Sequence

import numpy as np

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*|\d+")
_KINDS = {
    "a row id": ("id", "uid", "index", "idx", "row", "rowid", "no", "nr", "key", "serial"),
    "a code": ("code", "zip", "zipcode", "postcode", "postal", "plz", "fips", "sku", "isbn", "ssn"),
    "a phone number": ("phone", "telephone", "tel", "mobile", "fax"),
    "a date": ("date", "datetime", "timestamp", "dob", "birthdate"),
    "an earlier clustering": ("cluster", "clusters", "leiden", "louvain"),
}
_KIND_OF_WORD = {word: kind for kind, words in _KINDS.items() for word in words}
_PADDED = re.compile(r"\s*(0\d+|\+\d{7,})\s*")
_DAY = re.compile(r"(?<![a-z])day$", re.IGNORECASE)
_FEWEST_IDS = 10
_SAMPLED = 2000


def _kind_by_name(name: str) -> str | None:
    words = [word.lower() for word in _WORDS.findall(name) if not word.isdecimal()]
    if words[:1] in (["n"], ["num"], ["number"]):  # n_clusters counts something
        return None
    words = words[:-1] if words[-1:] in (["number"], ["num"]) else words
    return _KIND_OF_WORD.get(words[-1] if words else "") or (
        "a date" if words[:1] == ["date"] else "a row id" if words[:1] == ["id"] else None
    )


def _are_dates(values: np.ndarray) -> bool:
    year, month, day = values // 10_000, values // 100 % 100, values % 100
    return bool(np.all((abs(year - 2000) <= 100) & (abs(month - 6.5) < 6) & (abs(day - 16) <= 15)))


def _are_serial_dates(values: np.ndarray) -> bool:
    """A spreadsheet counts days from 1900. These are the years 1982 to 2064."""
    return bool(np.all((values >= 30_000) & (values < 60_000)))


def _counts_rows(values: np.ndarray) -> bool:
    """Return whether the values are consecutive whole numbers, in any order."""
    return bool(
        np.ptp(values) == len(values) - 1
        and not np.any(values % 1)
        and len(np.unique(values)) == len(values)
    )


def kind_of_code(
    name: str, values: np.ndarray, texts: Sequence[str], typed_as_text: bool
) -> str | None:
    """Say what a numeric column looks like, if it is no measurement. ``texts`` are some cells."""
    some = values[:: len(values) // _SAMPLED + 1]
    some, by_name = some[~np.isnan(some)], _kind_by_name(name)
    if not len(some) or np.any(some % 1):
        return by_name if by_name == "a date" else None
    if by_name == "a row id" and name.lower().endswith(("index", "no")):  # or a score, or a gas
        by_name = by_name if len(np.unique(some)) == len(some) else None
    if by_name:
        return by_name
    if typed_as_text or any(map(_PADDED.fullmatch, texts)):
        return "a code"
    if _are_dates(some) or (_DAY.search(name) and _are_serial_dates(some)):
        return "a date"
    known = values[~np.isnan(values)]
    return "a row id" if len(known) >= _FEWEST_IDS and _counts_rows(known) else None
