"""The user's own values for the rows of a picture: given whole, or named in ``X``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.device.engine import Engine
from jmcm.estimator import MCM
from jmcm.io.cells import is_anndata
from jmcm.io.frames import column_names

OUTLIER_SCORE = "outlier_score"


def _flat(column: Any) -> np.ndarray:
    return np.ravel(column.toarray() if sparse.issparse(column) else column)


def _of_cells(adata: Any, name: str) -> Any:
    """Look where scanpy does: in ``obs``, and then among the genes, the raw ones first."""
    if name in adata.obs:
        return adata.obs[name].array
    for genes in (adata.raw, adata):
        if genes is not None and name in genes.var_names:
            return _flat(genes.X[:, [list(genes.var_names).index(name)]])
    return None


def _named(estimator: MCM, X: Any, name: str) -> Any:
    names = column_names(estimator._names(), estimator.n_features_in_)
    if is_anndata(X) and (found := _of_cells(X, name)) is not None:
        return found
    if X is not None and name in names:
        with Engine.local(estimator.n_devices, X).working() as engine:
            return _flat(estimator._source(X, engine).rows[:, np.array([names.index(name)])])
    if X is None:
        raise ValueError(f"To show {name!r}, give the rows as X, or give the values themselves.")
    if name != OUTLIER_SCORE:
        raise ValueError(
            f"There is no column or gene {name!r} in X. To give values, give one for each row."
        )
    return estimator.outlier_score(X)


def _are_text(values: Any) -> bool:
    return all(isinstance(value, str) for value in values)


def table_of(estimator: MCM, X: Any, given: Any, n_rows: int, argument: str) -> pd.DataFrame:
    """Return a row for each of the picture's, from a name, a few names, or the values."""
    listed = isinstance(given, Sequence | pd.Index) and 0 < len(given) != n_rows
    if isinstance(given, str) or (listed and X is not None and _are_text(given)):
        names = [given] if isinstance(given, str) else given
        return pd.DataFrame({name: _named(estimator, X, name) for name in names})
    if sparse.issparse(given):
        given = given.toarray()
    elif hasattr(given, "to_pandas"):
        given = given.to_pandas()
    plain = not isinstance(given, pd.DataFrame | pd.Series | pd.Categorical | list | dict)
    if plain and np.ndim(given) not in (1, 2):
        raise ValueError(f"{argument} must be a name, or have a value for each row. Got {given!r}.")
    table = pd.DataFrame(np.asarray(given) if plain else given).reset_index(drop=True)
    if len(table) != n_rows:
        rows = "the model holds" if X is None else "X has"
        advice = " Give their rows as X." * (X is None)
        raise ValueError(f"{argument} has {len(table):,} rows, but {rows} {n_rows:,}.{advice}")
    return table


def numbers_in(table: pd.DataFrame, argument: str) -> np.ndarray:
    for name, column in table.items():
        if column.dtype.kind not in "biuf":
            raise ValueError(f"{argument} must be numbers, but column {name!r} is {column.dtype}.")
    values = table.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)
