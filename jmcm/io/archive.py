"""The saved-model format, which docs/format.md describes: a zip of NumPy arrays and a header."""

import dataclasses
import json
import math
import numbers
import os
import typing
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jmcm import __version__
from jmcm.density.local import LocalMixture
from jmcm.density.shared.mixture import Mixture
from jmcm.fitted import Fitted
from jmcm.io import migration, remembered, schema
from jmcm.io.atomic import replacing
from jmcm.io.remembered import Reading
from jmcm.rows.validation import check_parameters

FORMAT_VERSION = 4
_HEADER = "jmcm.json"
_LONGEST_HEADER = 1 << 26
_MOST_INFLATION = 1100  # what deflate can reach
# These describe the machine that fitted the model, not the model.
_UNSAVED_PARAMETERS = ("n_devices", "distributed")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, TypeError, ValueError, OSError, RuntimeError)

_Saved = tuple[Fitted, dict[str, Any], list[str] | None, Reading]


def _arrays(value: Any, name: str = "") -> Iterator[tuple[str, np.ndarray]]:
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from _arrays(getattr(value, field.name), f"{name}/{field.name}")
    elif value is not None:
        yield f"{name[1:]}.npy", np.asarray(value)


def _rebuild(kind: Any, arrays: Mapping[str, np.ndarray], name: str = "") -> Any:
    if name == "/mixture":
        kind = LocalMixture if "mixture/whiteners" in arrays else Mixture
    if type(None) in typing.get_args(kind):
        if not any(f"/{member}/".startswith(f"{name}/") for member in arrays):
            return None
        kind = typing.get_args(kind)[0]
    if dataclasses.is_dataclass(kind):
        fields = dataclasses.fields(kind)
        return kind(**{f.name: _rebuild(f.type, arrays, f"{name}/{f.name}") for f in fields})  # type: ignore[operator]
    return arrays[name[1:]][()]


def _plain(parameter: Any) -> Any:
    """Return a parameter as JSON holds it. A random generator or key is not kept."""
    if isinstance(parameter, np.generic | np.ndarray):
        parameter = parameter.tolist()
    if isinstance(parameter, list | tuple):
        return [_plain(entry) for entry in parameter]
    return parameter if isinstance(parameter, str | numbers.Real) else None


def write(
    path: str | os.PathLike,
    fitted: Fitted,
    parameters: dict[str, Any],
    names: list[str] | None,
    reading: Reading,
) -> None:
    """Save a fitted state, the estimator's parameters, its columns and how those were read."""
    header = {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "parameters": {k: _plain(v) for k, v in parameters.items() if k not in _UNSAVED_PARAMETERS},
        "feature_names": names,
        "reading": remembered.checked(reading),
    }
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, json.dumps(header, indent=1))
        for name, array in _arrays(fitted):
            with archive.open(name, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def _form(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[tuple[int, ...], np.dtype]:
    """Return a member's shape and type, if the file is large enough to hold them."""
    with archive.open(member) as stream:
        formats = np.lib.format
        old = formats.read_magic(stream) == (1, 0)
        shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
            stream
        )
        declared = stream.tell() + math.prod(shape) * dtype.itemsize
    if declared != member.file_size:
        raise ValueError(f"{member.filename} is not as long as its shape {shape} says")
    return shape, dtype


def _contents(archive: zipfile.ZipFile, header: dict[str, Any], n_bytes: int) -> _Saved:
    version = header["format_version"]
    if sum(member.file_size for member in archive.infolist()) > _MOST_INFLATION * n_bytes:
        raise ValueError("it claims more data than it can hold")
    members = {
        migration.current_name(member.filename.removesuffix(".npy"), version): member
        for member in archive.infolist()
        if member.filename != _HEADER
    }
    schema.check_shapes({name: _form(archive, member) for name, member in members.items()})
    arrays = {}
    for name, member in members.items():
        with archive.open(member) as stream:
            arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
    arrays = migration.up_to_date(arrays, version)
    schema.check_values(arrays)
    parameters, names = dict(header["parameters"]), header["feature_names"]
    check_parameters(parameters)
    fitted = _rebuild(Fitted, arrays)
    if names is not None and [type(name) for name in names] != [str] * fitted.n_features:
        raise ValueError("feature_names does not name the columns")
    return fitted, parameters, names, remembered.checked(migration.reading(header))


def read(path: str | os.PathLike) -> _Saved:
    """Return what ``write`` was given, once it is checked."""
    with open(path, "rb") as file:
        # The header comes first, so even a truncated file shows what it was.
        start = file.read(30 + len(_HEADER))
        try:
            with zipfile.ZipFile(file) as archive, archive.open(_HEADER) as stream:
                header = json.loads(stream.read(_LONGEST_HEADER))
                if header["format_version"] <= FORMAT_VERSION:
                    return _contents(archive, header, os.fstat(file.fileno()).st_size)
        except (*_DAMAGE, KeyError) as error:
            if not start.endswith(_HEADER.encode()):
                raise ValueError(f"{path} is not a jmcm model.") from error
            cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
            raise ValueError(
                f"The jmcm model in {path} is truncated or damaged ({cause})."
            ) from error
    raise ValueError(
        f"{path} has format version {header['format_version']}, from a newer jmcm than this one, "
        f"which reads up to version {FORMAT_VERSION}. Upgrade jmcm."
    )
