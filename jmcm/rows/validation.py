"""Refusals of bad input, each naming its cause."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array, check_random_state

from jmcm._types import AnyArray, Points, Weights
from jmcm.rows.dlpack import adopted
from jmcm.rows.source import Source

MOST_DIMENSIONS = 32


def _is_number(value: Any, low: float, high: float = math.inf) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and math.isfinite(value) and low < value <= high


def _is_count(value: Any, low: int = 1, high: float = math.inf) -> bool:
    return isinstance(value, numbers.Integral) and _is_number(value, low - 1, high)


def _is_word(value: Any, *words: str) -> bool:
    return isinstance(value, str) and value in words


def _is_period(value: Any) -> bool:
    each = value.tolist() if isinstance(value, np.ndarray | jax.Array) else value
    each = each if isinstance(each, list | tuple) else [each]
    return all(period is None or _is_number(period, 0) for period in each)


def _is_key(value: Any) -> bool:
    if not isinstance(value, jax.Array):
        return False
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.shape == ()
    return value.dtype == np.uint32 and value.shape == (2,)


_Rule = tuple[Callable[[Any], bool], str]
_FLAG: _Rule = (lambda v: isinstance(v, bool | np.bool_), "True or False")
_COUNT: _Rule = (_is_count, "an integer of at least 1")
_OPTIONAL_COUNT: _Rule = (lambda v: v is None or _is_count(v), "None or an integer of at least 1")
_RULES: dict[str, _Rule] = {
    "n_clusters": _OPTIONAL_COUNT,
    "temperature": (lambda v: _is_number(v, 0), "a positive number"),
    "n_components": (lambda v: v is None or _is_count(v, 1), "None or a static, positive integer"),
    "max_clusters": (lambda v: _is_count(v, 1), "a static, positive integer"),
    "resolution": (lambda v: _is_number(v, 0), "a positive number"),
    "bandwidth": (
        lambda v: _is_word(v, "auto", "aicc") or _is_number(v, 0),
        '"auto", "aicc" or a positive number',
    ),
    "min_cluster_size": (
        lambda v: _is_word(v, "auto") or (_is_number(v, 0) and v >= 1),
        '"auto" or a number of at least 1',
    ),
    "merge_order": (lambda v: _is_word(v, "auto", "loss"), '"auto" or "loss"'),
    "n_dimensions": (
        lambda v: v is None or _is_word(v, "auto") or _is_count(v, 1, MOST_DIMENSIONS),
        f'"auto", None or an integer from 1 to {MOST_DIMENSIONS}',
    ),
    "metric": (
        lambda v: _is_word(v, "auto", "euclidean", "cosine"),
        '"auto", "euclidean" or "cosine"',
    ),
    "covariance": (
        lambda v: _is_word(v, "auto", "local", "shared"),
        '"auto", "local" or "shared"',
    ),
    "standardize": (lambda v: _is_word(v, "auto") or _FLAG[0](v), '"auto", True or False'),
    "period": (
        _is_period,
        "None, a positive number, or one for each column with None for a plain column",
    ),
    "sphere": _FLAG,
    "unskew": _FLAG,
    "decorrelate": _FLAG,
    "step_size": (lambda v: _is_number(v, 0, 1), "above 0 and at most 1"),
    "noise_threshold": (
        lambda v: v is None or _is_word(v, "auto") or _is_number(v, 0, 1),
        'None, "auto", or above 0 and at most 1',
    ),
    "summary_size": (lambda v: _is_count(v, 64, 32768), "an integer from 64 to 32768"),
    "allow_missing": _FLAG,
    "compensate": (lambda v: v is None or _FLAG[0](v), "None, True or False"),
    "data_set": _OPTIONAL_COUNT,
    "n_rows": _COUNT,
    "n_parts": (lambda v: _is_count(v, 2), "an integer of at least 2"),
    "warm_start": _FLAG,
    "n_devices": _OPTIONAL_COUNT,
    "distributed": _FLAG,
    "progress": _FLAG,
    "random_state": (
        lambda v: (
            v is None
            or _is_count(v, 0, 2**32 - 1)
            or isinstance(v, np.random.RandomState | np.random.Generator)
            or _is_key(v)
        ),
        "None, an integer from 0 to 2**32 - 1, a NumPy generator or a JAX key",
    ),
}


def refuse_both(n_clusters: int | None, resolution: float) -> None:
    if n_clusters is not None:
        raise ValueError(
            f"n_clusters={n_clusters} and resolution={resolution:g} both set the number of "
            "clusters. Give one of them."
        )


def check_parameters(parameters: Mapping[str, Any]) -> None:
    """Refuse the first parameter that breaks its rule."""
    for name, value in parameters.items():
        holds, wanted = _RULES[name]
        if not holds(value):
            raise ValueError(f"The {name!r} parameter must be {wanted}. Got {value!r} instead.")


def check_dimensions(count: int) -> None:
    if count > MOST_DIMENSIONS:
        raise ValueError(
            f"A density in {count} dimensions is past the limit of {MOST_DIMENSIONS}. "
            f'Set n_dimensions to "auto" or to at most {MOST_DIMENSIONS}.'
        )


def draw_seed(random_state: Any) -> int:
    check_parameters({"random_state": random_state})
    if isinstance(random_state, jax.Array):
        random_state = np.random.default_rng(np.asarray(jax.random.key_data(random_state)))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))


def check_periods(period: Any, n_features: int) -> np.ndarray:
    """Return a period for each column, with 0 for a plain one."""
    check_parameters({"period": period})
    each = np.asarray(period, object)
    if each.ndim and len(each) != n_features:
        raise ValueError(f"period has {len(each)} entries, but X has {n_features} columns.")
    return np.array([value or 0 for value in np.broadcast_to(each, n_features)], float)


def _as_numbers(name: Any, column: pd.Series) -> pd.Series:
    """Name a column that holds no numbers, where scikit-learn would only quote a value."""
    if column.dtype.kind in "mM":
        raise ValueError(f"Column {name!r} holds dates or durations. Convert it to numbers.")
    if column.dtype.kind != "O":
        return column
    cells = column.astype(object).where(column.notna(), np.nan)
    if not cells.map(np.isscalar).all() and cells.map(pd.api.types.is_list_like).any():
        raise ValueError(
            f"Column {name!r} holds a list in each cell. If those are the rows to cluster, pass "
            f"numpy.stack(X[{name!r}]); otherwise drop the column."
        )
    numbers = pd.to_numeric(cells, errors="coerce")
    if len(text := cells[numbers.isna() & cells.notna()]):
        raise ValueError(
            f"Column {name!r} holds text, such as the string {text.iloc[0]!r}, where "
            "numeric values are needed. Drop the column, or encode it."
        )
    return numbers


def _from_polars(X: Any) -> Any:
    """Older releases of scikit-learn do not see the column names of newer polars frames."""
    X = X.collect() if hasattr(X, "collect") else X
    if not hasattr(X, "get_columns"):
        return X.to_numpy() if hasattr(X, "to_numpy") else X
    columns = {}
    for column in X.get_columns():
        if (values := column.to_numpy()).ndim == 1:
            columns[column.name] = values
        else:  # an Array column, as of embeddings
            parts = values.reshape(len(values), -1).T
            columns |= {f"{column.name}_{at}": part for at, part in enumerate(parts)}
    return pd.DataFrame(columns, copy=False)


def prepared(X: Any) -> Any:
    """Deal with the inputs that scikit-learn's validation refuses badly, or wrongly."""
    if type(X).__module__.startswith("polars."):
        X = _from_polars(X)
    if sparse.issparse(X) and X.ndim == 2:
        X = sparse.csr_array(X)
        return X if X.has_canonical_format else X.tocoo().tocsr()
    if isinstance(X, pd.DataFrame) and any(dtype.kind in "mMO" for dtype in X.dtypes):
        return pd.concat([_as_numbers(*each) for each in X.items()], axis=1)
    if isinstance(X, np.ma.MaskedArray):
        return np.ma.filled(X.astype(float), np.nan)
    if isinstance(X, np.ndarray) and X.dtype.kind == "O":
        return np.where(pd.isna(X), np.nan, X)
    if "float" in str(dtype := getattr(X, "dtype", "")) and getattr(dtype, "kind", "") == "V":
        return np.asarray(X, np.float32)  # bfloat16 and its kin
    return X


def is_device_matrix(X: Any) -> bool:
    """Return whether ``X`` is a JAX array that can be used where it is."""
    return isinstance(X, jax.Array) and X.ndim == 2 and X.size > 0 and X.dtype.kind in "biufV"


def real_numbers(rows: AnyArray) -> AnyArray:
    """Refuse rows of any other type. Whether they are finite is checked as they are read."""
    rows = rows.astype(float) if rows.dtype.kind == "O" else rows
    if rows.dtype.kind not in "biuf" and not is_device_matrix(rows):
        raise ValueError(f"X must hold real numbers, not values of type {rows.dtype}.")
    return rows


def check_weights(sample_weight: Any, n_rows: int) -> Weights | None:
    """Return one finite, non-negative weight for each row, or None if none were given."""
    if sample_weight is None:
        return None
    weights = np.asarray(adopted(sample_weight))
    if weights.dtype.kind not in "biufO":
        raise ValueError(
            f"sample_weight must hold real numbers, not values of type {weights.dtype}."
        )
    weights = np.asarray(weights if weights.ndim else np.full(n_rows, weights), float)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n_rows} rows.")
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if len(bad):
        raise ValueError(
            "sample_weight must be finite and not negative, "
            f"but row {bad[0]} has {weights[bad[0]]}."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero; at least one must be positive.")
    return weights


def check_rows(X: Any) -> Points:
    """Return ``X`` as a finite float64 matrix, for the functions outside the estimator."""
    rows = check_array(prepared(X), dtype="numeric", ensure_all_finite=False, input_name="X")
    slabs = [slab for _, slab, _ in Source(real_numbers(rows)).slabs("checking")]
    return np.concatenate(slabs, dtype=float)
