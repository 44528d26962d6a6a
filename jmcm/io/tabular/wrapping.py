"""Getting at a file's content through pipes, gzip and zip, and naming what goes wrong."""

import atexit
import contextlib
import gzip
import importlib.util
import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from jmcm.exceptions import Refusal
from jmcm.io.tabular.table import listed

_MOST_WRAPPINGS = 3


def require(package: str, purpose: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise ValueError(f"{purpose} needs the {package} package: pip install {package}")


@contextlib.contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
    # Each library has its own errors for a damaged file.
    try:
        yield
    except (MemoryError, Refusal):
        raise
    except Exception as error:
        raise ValueError(f"{name} is damaged, or cannot be read as {kind} ({error}).") from error


def _spooled(stream: IO[bytes] | gzip.GzipFile) -> str:
    """Copy a stream to a file that lasts as long as the process, since it is read twice."""
    with tempfile.NamedTemporaryFile(prefix="jmcm-", delete=False) as copy:
        atexit.register(Path(copy.name).unlink, missing_ok=True)
        shutil.copyfileobj(stream, copy)
    return copy.name


def start_of(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(64)


def _unzipped(name: str, path: str) -> str | None:
    """Return the one table in a zip file, or None if the file is a workbook."""
    with parsing(name, "an xlsx workbook or a zip file"), zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist():
            return None
        members = [
            member.filename
            for member in archive.infolist()
            if not (member.is_dir() or Path(member.filename).name.startswith("."))
        ]
        if len(members) != 1:
            raise Refusal(
                f"{name} must hold one table, but it holds: {listed(members) or 'nothing'}."
            )
        with archive.open(members[0]) as stream:
            return _spooled(stream)


def unwrapped(name: str, path: str) -> str:
    """Return a plain file with the content of a pipe, a gzip file or a zip file."""
    if path == "-":
        path = _spooled(sys.stdin.buffer)
    elif not os.path.isfile(path):
        with open(path, "rb") as pipe:
            path = _spooled(pipe)
    for _ in range(_MOST_WRAPPINGS):
        if start_of(path).startswith(b"\x1f\x8b"):
            with parsing(name, "a gzip file"), gzip.open(path) as stream:
                path = _spooled(stream)
        elif start_of(path).startswith(b"PK\x03\x04") and (inner := _unzipped(name, path)):
            path = inner
    return path
