"""From the bytes of a text file to a stream of its characters."""

import codecs
import io
import re
from typing import IO

from jmcm.io.tabular.table import warn

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_PADDING = "\x1a\x00"  # that old programs put at the end of a file
_PEEKED_BYTES = 4096
_BLOCK = 1 << 20


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 6:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _first_invalid_line(file: IO[bytes], encoding: str) -> int | None:
    decoder, passed = codecs.getincrementaldecoder(encoding)(), 0
    file.seek(0)
    try:
        for block in iter(lambda: file.read(_BLOCK), b""):
            decoder.decode(block)
            passed += len(block)
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        file.seek(0)
        return len(file.read(passed + getattr(error, "start", 0) + 1).splitlines())
    return None


def encoding_of(name: str, path: str, given: str | None) -> tuple[str, bool]:
    """Return the encoding that reads the whole file, and whether it has a byte-order mark."""
    try:
        "".encode(given or "utf-8")
    except LookupError:
        raise ValueError(f"There is no text encoding called {given!r}.") from None
    with open(path, "rb") as file:
        start = file.read(_PEEKED_BYTES)
        known = given or _marked_encoding(start)
        encoding = known or "utf-8"
        if line := _first_invalid_line(file, encoding):
            if known:
                raise ValueError(f"{name} is not valid {known} near line {line}, or is cut short.")
            warn(
                f"Line {line} is not UTF-8, so text was read as Western European (cp1252). "
                "If it looks wrong, name the code page with --encoding."
            )
            # Numbers read the same in every code page, so a guess cannot change the clusters.
            encoding = "latin-1" if _first_invalid_line(file, "cp1252") else "cp1252"
    with open(path, encoding=encoding) as text:
        head = text.read(1 << 16).rstrip(_PADDING)
    if len(_CONTROL.findall(head)) > 2 + len(head) / 100:
        raise ValueError(f"{name} is no kind of table that jmcm reads: it holds binary data.")
    return encoding, start.startswith(tuple(dict(_MARKS)))


class CleanText(io.TextIOWrapper):
    """A text file without byte-order marks or padding, and with no zero to end a cell early."""

    def __init__(self, path: str, encoding: str, newline: str | None = "") -> None:
        self.file = open(path, "rb")  # noqa: SIM115
        super().__init__(self.file, encoding, newline=newline)

    def read(self, size: int | None = -1) -> str:
        return self._cleaned(super().read(size))

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        return self._cleaned(super().readline(size))

    def _cleaned(self, text: str) -> str:
        if text.endswith(tuple(_PADDING)):
            text = (text + super().read()).rstrip(_PADDING)
        return text.replace("\ufeff", "").replace("\0", "\ufffd")
