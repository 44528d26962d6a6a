"""How a model's input was read, so that the next input is read the same way.

It is plain JSON, as ``MCM.reading_`` and in a saved model; docs/format.md lists its keys. A frame
from ``read_fcs`` carries it to ``fit`` in ``attrs["reading"]``.
"""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jmcm.exceptions import ClusteringWarning

Reading = dict[str, Any]


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)


def _are_cofactors(value: Any) -> bool:
    return isinstance(value, dict) and all(
        type(cofactor) in (int, float) and 0 <= cofactor < math.inf for cofactor in value.values()
    )


_OF_FCS: dict[str, Callable[[Any], bool]] = {
    "markers": _are_names,
    "cofactors": _are_cofactors,
    "data_set": lambda value: type(value) is int and value >= 1,
    **dict.fromkeys(("compensate", "compensated", "transformed"), lambda v: type(v) is bool),
}
_RULES = _OF_FCS | {
    "use_rep": lambda value: isinstance(value, str),
    "missing": _are_names,
    "as_version_2": lambda value: value is True,
}


def checked(reading: Any) -> Reading:
    """Refuse a record that no fit could have written."""
    sound = isinstance(reading, dict) and all(
        key in _RULES and _RULES[key](value) for key, value in reading.items()
    )
    if not sound or len(_OF_FCS.keys() & reading.keys()) not in (0, len(_OF_FCS)):
        raise ValueError("reading does not describe how an input is read")
    return reading


def _carried(X: Any) -> Reading:
    carried = X.attrs.get("reading") if isinstance(X, pd.DataFrame) else None
    return carried if isinstance(carried, dict) and _OF_FCS.keys() <= carried.keys() else {}


def of_input(X: Any) -> Reading:
    """Return how ``X`` was read, if it is a frame that says."""
    return {key: copy.deepcopy(value) for key, value in _carried(X).items() if key in _OF_FCS}


def on_fitted_scales(X: Any, reading: Reading, names: list[str] | None) -> Any:
    """Take a frame whose scales were estimated from its own file to those of a model."""
    if not (carried := _carried(X)):
        return X
    wanted = carried.get("of_version_2") if "as_version_2" in reading else reading.get("cofactors")
    if wanted is None:
        return X
    if names is not None and set(X.columns) == set(carried["markers"]) != set(names):
        raise ValueError(
            "The model was fitted on other channels than this file's markers. Read the file with "
            "read_fcs(file, like=estimator)."
        )
    own = carried["cofactors"]
    differing = [name for name in X.columns if own.get(name, 0) != wanted.get(name, 0)]
    if differing and carried.get("estimated") and set(X.columns) <= own.keys():
        X = X.copy()
        for name in differing:
            linear = own[name] * np.sinh(X[name]) if own[name] else X[name]
            X[name] = np.arcsinh(linear / wanted[name]) if wanted.get(name) else linear
        differing = []
    if "cofactors" in reading and (differing or carried["compensate"] != reading["compensate"]):
        warnings.warn(
            "These events were scaled or compensated otherwise than those of the fit. Read them "
            "with read_fcs(file, like=estimator).",
            ClusteringWarning,
            stacklevel=2,
        )
    return X
