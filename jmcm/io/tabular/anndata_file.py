"""An .h5ad file: only what is clustered is read, and only the new columns are written."""

import shutil
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.exceptions import Refusal
from jmcm.io.cells import as_categories, in_memory, representation
from jmcm.io.tabular.columns import MAP_AXES
from jmcm.io.tabular.table import (
    MOST_COLUMNS,
    ReadOptions,
    SparseColumns,
    Table,
    check_width,
    distinct_names,
    warn,
)
from jmcm.rows.source import MOST_DENSE_COLUMNS

_MOST_DENSE_VALUES = 1 << 28


def _is_current(file: Any) -> bool:
    """Return whether the file is laid out as since anndata 0.8, so that parts can be read alone."""
    if "obs" not in file:
        raise ValueError("it has no table obs")
    return file["obs"].attrs.get("encoding-version") not in (None, "0.1.0")


def _whole(path: str) -> Any:
    import anndata

    with warnings.catch_warnings(action="ignore"):  # that the layout is old
        return anndata.read_h5ad(path)


def _parts(path: str, use_rep: str | None) -> tuple[str, Any, pd.DataFrame, pd.Index]:
    """Return the name and the values of the representation, the cells' table, and the genes."""
    import h5py
    from anndata.io import read_elem

    with h5py.File(path) as file:
        if _is_current(file):

            def read(name: str) -> Any:
                element = file.get("X") if name == "X" else file["obsm"][name]
                return None if element is None else read_elem(element)

            found = representation(use_rep, list(file.get("obsm", ())), read)
            return *found, read_elem(file["obs"]), read_elem(file["var"]).index
    cells = _whole(path)
    return *in_memory(cells, use_rep), cells.obs, cells.var_names


def read_h5ad(path: str, options: ReadOptions) -> Table:
    name, matrix, obs, genes = _parts(path, options.use_rep)
    axes = list(genes) if name == "X" else [f"{name}_{axis + 1}" for axis in range(matrix.shape[1])]
    obs = obs.rename_axis(obs.index.name or "cell").reset_index(allow_duplicates=True)
    header = [*map(str, obs.columns), *map(str, axes)]
    known: dict[str, Any] = {
        "notes": [f"Clustered the cells on {name}."],
        "h5ad": path,
        "reading": {"use_rep": name},
    }
    names, n_obs = distinct_names(header), obs.shape[1]
    if sparse.issparse(matrix):
        if options.keep_sparse and len(axes) > MOST_DENSE_COLUMNS:
            obs = obs.set_axis(names[:n_obs], axis=1)
            beside = SparseColumns(sparse.csr_array(matrix), names[n_obs:])
            return Table(obs, options, header[:n_obs], beside=beside, **known)
        if np.prod(matrix.shape) > _MOST_DENSE_VALUES or len(axes) > MOST_COLUMNS:
            raise Refusal(
                f"{name} is too large to make dense. It stays sparse if it has over "
                f"{MOST_DENSE_COLUMNS:,} columns, the output is an .h5ad, and none of --columns, "
                "--exclude and --scatter is given. Or run scanpy.pp.pca first."
            )
        matrix = matrix.toarray()
    check_width(len(axes))
    cells = pd.concat([obs, pd.DataFrame(matrix)], axis=1).set_axis(names, axis=1)
    return Table(cells, options, header, measures=names[n_obs:], **known)


def _as_names(column: pd.Series) -> pd.Categorical:
    return pd.Categorical(
        column.where(column != ""), pd.Index(sorted(set(column.dropna()) - {""}), object)
    )


def _free(key: str, taken: Iterable[str]) -> str:
    name = distinct_names([*taken, key])[-1]
    if name != key:
        warn(f"obsm already has {key!r}, so the new one is {name!r}.")
    return name


def write_h5ad(source: str, added: pd.DataFrame, path: Path) -> None:
    """Copy ``source``, and add any map to ``obsm``, and the rest to ``obs``, the cluster first."""
    import h5py
    from anndata.io import write_elem

    axes = [name for name in added if name.startswith(MAP_AXES)]
    obsm, added = {"X_map": added[axes].to_numpy(float)} if axes else {}, added.drop(columns=axes)
    first, *rest = added.columns
    columns = {first: as_categories(added[first])}
    for name in rest:
        texts = added[name].dtype.kind == "O"
        columns[name] = _as_names(added[name]) if texts else added[name].to_numpy(float)
    with h5py.File(source) as file:
        current = _is_current(file)
    if not current:
        cells = _whole(source)
        cells.obs = cells.obs.assign(**columns)
        cells.obsm.update({_free(key, cells.obsm): value for key, value in obsm.items()})
        cells.write_h5ad(path)
        return
    shutil.copyfile(source, path)
    with h5py.File(path, "r+") as file:
        order = [*file["obs"].attrs["column-order"], *added.columns]  # some versions append to it
        for name, column in columns.items():
            write_elem(file["obs"], name, column)
        file["obs"].attrs["column-order"] = order
        for key, value in obsm.items():
            if "obsm" not in file:
                write_elem(file, "obsm", {})
            write_elem(file["obsm"], _free(key, file["obsm"]), value)
