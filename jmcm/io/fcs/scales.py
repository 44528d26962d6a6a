"""The cofactor c of each channel's scale, asinh(x / c). Zero leaves a channel as it is."""

import re
from collections.abc import Sequence

import numpy as np

from jmcm.io.fcs.events import Channel

_FLOW, _MASS = 150.0, 5.0  # the customary cofactors
_TRANSFORMED_RANGE = 25  # an asinh or logicle scale ends well under this
_SMALL_FULL_SCALE = (1000, 1024)  # on which dim linear signals are as small as that
# A Gaussian about zero splits in two if the cofactor is under its deviation.
_MEDIANS = 5  # of the values below zero, which is 3.4 deviations
_FEWEST_NEGATIVE, _NEGATIVE_SHARE = 10, 0.01
_DIM = 0.1  # the quantile that stands in for the negative cells, where no value is below zero
_UNDER_FLOOR = 0.1  # so far under a channel's least value, asinh is a logarithm


def _small(values: np.ndarray) -> np.ndarray:
    return np.nanmax(np.abs(values), axis=0, initial=0) <= _TRANSFORMED_RANGE


def _look_transformed(values: np.ndarray) -> np.ndarray:
    """Small whole numbers are dim counts."""
    with np.errstate(invalid="ignore"):
        return _small(values) & (np.any(values % 1 > 0, axis=0) | ~values.any(axis=0))


def are_transformed(channels: Sequence[Channel], values: np.ndarray) -> bool:
    """Return whether some markers are on a scale like asinh already, all or most of them."""
    if not channels or any(channel.log_floor for channel in channels):
        return False
    small, (low, high) = _look_transformed(values), _SMALL_FULL_SCALE
    dim = np.array([low <= channel.full_scale <= high for channel in channels])
    return bool(small.all() or np.mean(small & ~dim) > 0.5)


def _of_negatives(values: np.ndarray) -> float:
    below = values[values < 0]
    enough = len(below) >= max(_FEWEST_NEGATIVE, _NEGATIVE_SHARE * len(values))
    return -_MEDIANS * float(np.median(below)) if enough else 0.0


def _without_negatives(values: np.ndarray) -> float:
    dim = [np.quantile(column[column > 0], _DIM) for column in values.T if np.any(column > 0)]
    return float(np.clip(_MEDIANS * np.median(dim), _MASS, _FLOW)) if dim else _FLOW


def choose_cofactors(
    channels: Sequence[Channel], values: np.ndarray, ions: bool, transformed: bool
) -> list[float]:
    """Return a cofactor for each signal, from some of its compensated events."""
    own = np.array([_of_negatives(column) for column in values.T])
    floors = np.array([channel.log_floor for channel in channels])
    done = _look_transformed(values) & transformed
    if ions:
        found = np.maximum(own, _MASS)
    else:
        linear = (floors == 0) & ~done
        known = own[linear & (own > 0)]
        usual = np.median(known) if len(known) else _without_negatives(values[:, linear])
        found = np.where(own > 0, own, np.where(floors > 0, _UNDER_FLOOR * floors, usual))
    return [float(f"{cofactor:.2g}") for cofactor in np.where(done, 0, found)]


_UNSCALED_BY_VERSION_2 = re.compile(
    r"time\b|hdr-t|[a-z]?[fs]sc?\b|[fs]sc[-_ ]?[a-z0-9]|[fs]s[-_ ](lin|log)"
    r"|(event|cell)[-_ ]?(length|num|#)|center|offset|width|residual|file[-_ ]?num",
    re.IGNORECASE,
)
_METAL_OF_VERSION_2 = re.compile(r"\(?[A-Z][a-z]?\d{2,3}\)?D[id]$")


def rule_of_version_2(channels: Sequence[Channel], values: np.ndarray) -> tuple[list[int], float]:
    """Return the markers and their one cofactor, as a model of format 1 or 2 expects them."""
    names = [channel.name for channel in channels]
    markers = [at for at, name in enumerate(names) if not _UNSCALED_BY_VERSION_2.match(name)]
    if all(_small(values[:, column]) for column in markers):
        return markers, 0.0
    return markers, _MASS if any(map(_METAL_OF_VERSION_2.match, names)) else _FLOW
