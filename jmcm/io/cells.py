"""The matrix of an AnnData that is clustered, and its labels as scanpy keeps them."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.exceptions import Refusal


def representation(
    use_rep: str | None, names: Collection[str], read: Callable[[str], Any]
) -> tuple[str, Any]:
    """Return the name and the values of ``use_rep``, among ``X`` and the ``names`` of ``obsm``."""
    name = use_rep or ("X_pca" if "X_pca" in names else "X")
    if name != "X" and name not in names:
        raise Refusal(f"There is no {name!r} in obsm, which has: {', '.join(names) or 'nothing'}.")
    matrix = read(name)
    if matrix is None:
        raise Refusal("There is no X to cluster. Name a representation in obsm.")
    return name, matrix if sparse.issparse(matrix) else np.asarray(matrix)


def in_memory(adata: Any, use_rep: str | None) -> tuple[str, Any]:
    """The same, of an AnnData, which may be backed by a file."""

    def read(name: str) -> Any:
        matrix = adata.X if name == "X" else adata.obsm[name]
        return matrix.to_memory() if hasattr(matrix, "to_memory") else matrix

    return representation(use_rep, list(adata.obsm), read)


def is_anndata(X: Any) -> bool:
    return hasattr(type(X), "obsm") and hasattr(type(X), "obs")


def rows_of(X: Any, use_rep: str | None) -> tuple[dict[str, str], Any]:
    """Return how ``X`` is read and its rows, if it is an AnnData; otherwise ``X`` itself."""
    if not is_anndata(X):
        return {}, X
    name, rows = in_memory(X, use_rep)
    return {"use_rep": name}, rows


def as_categories(labels: Any) -> pd.Categorical:
    """Return labels as strings in numeric order. Noise, and a row with no label, is missing."""
    codes = pd.array(labels, "Int64").fillna(-1).to_numpy(int)
    return pd.Categorical.from_codes(codes, pd.Index(map(str, range(codes.max() + 1)), object))
