"""Cytometers' FCS files as one table of markers."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jmcm.io.fcs.study import as_fitted, read_study
from jmcm.io.tabular.table import distinct_names, file_column, listed, refuse_repeats
from jmcm.rows.validation import check_parameters

_File = str | os.PathLike | IO[bytes]


def _name(file: _File, number: int) -> str:
    name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return os.fspath(name) if isinstance(name, str | os.PathLike) else f"file {number}"


def _content(file: _File) -> bytes:
    if isinstance(file, str | os.PathLike):
        return Path(file).read_bytes()
    if file.seekable():
        file.seek(0)
    return file.read()


def read_fcs(
    file: _File | Iterable[_File],
    cofactor: float | None = None,
    *,
    compensate: bool | None = None,
    data_set: int | None = None,
    like: Any = None,
) -> pd.DataFrame:
    """Read FCS files, compensate each by its own spill matrix, and name the columns by marker.

    ``attrs["markers"]`` lists the columns to cluster, and ``attrs["steps"]`` says what was done.

    Parameters
    ----------
    file : path, binary file, or a list of them
        A list is matched by column names, put on one scale, and gets a column ``file``.
    cofactor : float or None
        Signals go on the scale ``asinh(x / cofactor)``, and 0 leaves them linear. By default each
        gets a cofactor that suits its negative cells, or stays logarithmic or transformed if it is.
    compensate : bool or None
        False turns compensation off.
    data_set : int or None
        Which to read, from 1, if a file holds several. The default is the first.
    like : MCM or None
        A fitted model. Its channels, scales, compensation and data set are then the defaults.
    """
    check_parameters({"compensate": compensate, "data_set": data_set})
    one = isinstance(file, str | os.PathLike) or hasattr(file, "read")
    files: list[Any] = [file] if one else list(file)  # type: ignore[arg-type]
    if not files:
        raise ValueError("The list of files is empty.")
    names = [_name(each, number) for number, each in enumerate(files, 1)]
    fitted = {} if like is None else as_fitted(like, cofactor)
    refuse_repeats(names)
    contents = zip(names, map(_content, files), strict=True)
    study = read_study(contents, cofactor, compensate, data_set, fitted)
    frames, markers = [sample.frame for sample in study.samples], study.reading["markers"]
    if "as_version_2" in fitted:
        wanted: Any = getattr(like, "feature_names_in_", markers)
        markers = [name for name in wanted if name in frames[0]]
    for name, frame in zip(names, frames, strict=True):
        if absent := [marker for marker in markers if marker not in frame]:
            raise ValueError(f"The model needs channels that {name} lacks: {listed(absent)}.")
    table = frames[0]
    if not one:
        table = pd.concat(frames, ignore_index=True)
        table[distinct_names([*table, "file"])[-1]] = file_column(names, list(map(len, frames)))
    carried = {
        "estimated": cofactor is None and not fitted,
        "of_version_2": study.cofactors_of_version_2,
    }
    table.attrs = {
        "markers": list(markers),
        "steps": study.steps,
        "reading": study.reading | carried,
    }
    return table
