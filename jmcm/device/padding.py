"""Padding to a few sizes, because every new shape compiles again."""

import numpy as np

_CAPACITIES = (224, 512, 1024, 1536)
_FEW_COMPONENTS = 64
_FEWEST_ROWS = 256


def _power_of_two(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()


def capacity(count: int) -> int:
    """Return the padded length of a list of components or modes."""
    return next((size for size in _CAPACITIES if size >= count), _power_of_two(count))


def fitting_capacity(count: int) -> int:
    """Return the padded length of a mixture being fitted. Most rounds have few components."""
    return _FEW_COMPONENTS if count <= _FEW_COMPONENTS else capacity(count)


def row_capacity(count: int, n_devices: int = 1) -> int:
    """Return the padded length of a set of rows, a multiple of the number of devices."""
    length = max(_power_of_two(count), _FEWEST_ROWS)
    if 2 * _FEWEST_ROWS < count <= 3 * length // 4:
        length = 3 * length // 4
    return -(-length // n_devices) * n_devices


def pad(array: np.ndarray, length: int, fill: float | None = None) -> np.ndarray:
    """Extend the first axis to ``length`` with ``fill``, or with copies of the first entry."""
    if len(array) == length:
        return array
    padded = np.empty((length, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[0] if fill is None else fill
    return padded
