"""The matrix of an AnnData that is clustered, and its labels as scanpy keeps them."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


def representation(
    use_rep: str | None, names: Collection[str], read: Callable[[str], Any]
) -> tuple[str, Any]:
    """Return the name and the values of ``use_rep``, among ``X`` and the ``names`` of ``obsm``."""
    name = use_rep or ("X_pca" if "X_pca" in names else "X")
    if name != "X" and name not in names:
        raise ValueError(
            f"There is no {name!r} in obsm, which has: {', '.join(names) or 'nothing'}."
        )
    matrix = read(name)
    if matrix is None:
        raise ValueError("There is no X to cluster. Name a representation in obsm.")
    return name, matrix if sparse.issparse(matrix) else np.asarray(matrix)


def as_categories(labels: Any) -> pd.Categorical:
    """Return labels as strings in numeric order. Noise, and a row with no label, is missing."""
    codes = pd.array(labels, "Int64").fillna(-1).to_numpy(int)
    return pd.Categorical.from_codes(codes, pd.Index(map(str, range(codes.max() + 1)), object))
