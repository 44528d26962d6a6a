"""Padding to a few sizes, because every new shape compiles again."""

import numpy as np

from jmcm._types import AnyArray

_FEWEST_SLOTS = 64
_FINELY_PADDED = 129
_FEWEST_ROWS = 1024
_FEWEST_AXES = 4


def _power_of_two(count: int) -> int:
    return 1 << max(int(count) - 1, 0).bit_length()


def capacity(count: int, fewest: int = _FEWEST_SLOTS) -> int:
    """Return the padded length of a list of components or modes."""
    return max(_power_of_two(count), fewest)


def coarse_capacity(count: int) -> int:
    """Return a power of four, for a list whose padding costs little and whose length varies."""
    slots = capacity(count, 4 * _FEWEST_SLOTS)
    return slots if slots.bit_length() % 2 else 2 * slots


def slots_for(n_components: int) -> int:
    """Return a mixture's padded length. A large one is padded by less, as that costs more."""
    slots = capacity(n_components)
    return slots * 3 // 4 if _FINELY_PADDED <= n_components <= slots * 3 // 4 else slots


def row_capacity(count: int, n_devices: int = 1) -> int:
    """Return the padded length of a set of rows, a multiple of the number of devices."""
    return -(-capacity(count, _FEWEST_ROWS) // n_devices) * n_devices


def axis_capacity(count: int) -> int:
    """Return the padded number of axes, for work too small to be worth a program of its own."""
    return capacity(count, _FEWEST_AXES)


def widened(array: AnyArray, width: int, n_axes: int = 1) -> np.ndarray:
    """Extend the last ``n_axes`` to ``width`` with zeros."""
    kept = [(0, 0)] * (array.ndim - n_axes)
    return np.pad(array, kept + [(0, width - array.shape[-1])] * n_axes)


def pad(array: AnyArray, length: int, fill: float | None = None) -> np.ndarray:
    """Extend the first axis to ``length`` with ``fill``, or with copies of the first entry."""
    array = np.asarray(array)
    if len(array) == length:
        return array
    padded = np.empty((length, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[0] if fill is None else fill
    return padded
