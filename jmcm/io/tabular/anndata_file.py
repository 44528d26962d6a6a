"""An .h5ad file: only what is clustered is read, and only the new columns are written."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.io.cells import as_categories, representation
from jmcm.io.tabular.table import (
    MOST_COLUMNS,
    ReadOptions,
    SparseColumns,
    Table,
    check_width,
    distinct_names,
)
from jmcm.rows.source import MOST_DENSE_COLUMNS

_MOST_DENSE_VALUES = 1 << 28


def read_h5ad(path: str, options: ReadOptions) -> Table:
    import h5py
    from anndata.io import read_elem

    with h5py.File(path) as file:
        if not isinstance(file.get("obs"), h5py.Group):
            raise ValueError("It has no table obs, or is from before anndata 0.7.")

        def read(name: str) -> Any:
            element = file.get("X") if name == "X" else file["obsm"][name]
            return None if element is None else read_elem(element)

        name, matrix = representation(options.use_rep, list(file.get("obsm", ())), read)
        obs, genes = read_elem(file["obs"]), read_elem(file["var"]).index
    axes = list(genes) if name == "X" else [f"{name}_{axis + 1}" for axis in range(matrix.shape[1])]
    obs = obs.rename_axis(obs.index.name or "cell").reset_index(allow_duplicates=True)
    header, note = [*map(str, obs.columns), *map(str, axes)], f"Clustered the cells on {name}."
    names, n_obs = distinct_names(header), obs.shape[1]
    if sparse.issparse(matrix):
        if options.keep_sparse and len(axes) > MOST_DENSE_COLUMNS:
            obs = obs.set_axis(names[:n_obs], axis=1)
            beside = SparseColumns(sparse.csr_array(matrix), names[n_obs:])
            return Table(obs, options, header[:n_obs], notes=[note], h5ad=path, beside=beside)
        if np.prod(matrix.shape) > _MOST_DENSE_VALUES or len(axes) > MOST_COLUMNS:
            raise ValueError(
                f"{name} is too large to make dense. It stays sparse if it has over "
                f"{MOST_DENSE_COLUMNS:,} columns, the output is an .h5ad, and none of --columns, "
                "--exclude and --scatter is given. Or run scanpy.pp.pca first."
            )
        matrix = matrix.toarray()
    check_width(len(axes))
    cells = pd.concat([obs, pd.DataFrame(matrix)], axis=1).set_axis(names, axis=1)
    return Table(cells, options, header, measures=names[n_obs:], notes=[note], h5ad=path)


def write_h5ad(source: str, added: pd.DataFrame, path: Path) -> None:
    """Copy ``source``, and add columns to its ``obs``. The first is the cluster."""
    import h5py
    from anndata.io import write_elem

    shutil.copyfile(source, path)
    with h5py.File(path, "r+") as file:
        order = [*file["obs"].attrs["column-order"], *added.columns]  # some versions append to it
        for position, (name, column) in enumerate(added.items()):
            write_elem(
                file["obs"], name, column.to_numpy(float) if position else as_categories(column)
            )
        file["obs"].attrs["column-order"] = order
