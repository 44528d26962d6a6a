"""Numbers that float32 does not hold, on a device that has nothing wider.

They go there as the two words of their float64, and are taken apart by integer arithmetic. So a
large offset costs no precision, and the host does not pass over them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, UInt32

from jmcm._types import AnyArray
from jmcm.device.precision import working_dtype

Words = UInt32[AnyArray, "*n D 2"]
"""The low word of each number, and then the high one."""

_BIAS, _NARROW_BIAS = 1023, 127
_SIGN = np.uint32(1 << 31)
_GREATEST_EXPONENT = 100  # Beyond it a number only stays large, and sums of such stay finite.


def _is_wide(rows: AnyArray) -> bool:
    if isinstance(rows, jax.Array):
        return rows.dtype.itemsize > 4
    return not (rows.dtype.isnative and np.can_cast(rows.dtype, np.float32))


def are_needed(rows: AnyArray) -> bool:
    return _is_wide(rows) and working_dtype() == np.float32


def bytes_on_device(rows: AnyArray) -> int:
    return 8 if _is_wide(rows) else rows.dtype.itemsize


def as_words(numbers: AnyArray) -> Any:
    """Return ``Words`` where the numbers are. NumPy does not copy float64 that lies in rows."""
    if isinstance(numbers, jax.Array):
        return jax.lax.bitcast_convert_type(numbers.astype(jnp.float64), jnp.uint32)
    return np.ascontiguousarray(numbers, np.float64).view(np.uint32).reshape(*numbers.shape, 2)


def for_device(rows: np.ndarray) -> np.ndarray:
    if are_needed(rows):
        return as_words(rows)
    return rows.astype(np.float64, copy=False) if _is_wide(rows) else rows


def all_under(rows: Array, limit: float) -> Bool[Array, ""]:
    """Return whether a block is surely finite, and under a limit that is past float32's."""
    if rows.ndim > 2:
        return jnp.all((rows[..., 1] & ~_SIGN) < as_words(np.array([limit]))[0, 1])
    return jnp.all(jnp.abs(rows) <= limit if rows.dtype == np.float64 else jnp.isfinite(rows))


def exponents(words: Words) -> Int[Array, "*n D"]:
    return (jnp.asarray(words)[..., 1] >> 20 & 0x7FF).astype(jnp.int32) - _BIAS


def in_parts(words: Words, shifts: ArrayLike) -> list[Float[Array, "*n D"]]:
    """Return three floats, the largest first, whose sum is exactly each number times 2^shift."""
    low, high, powers = words[..., 0], words[..., 1], exponents(words)
    leading = (high & 0xFFFFF) | (powers > -_BIAS).astype(jnp.uint32) << 20
    powers = jnp.maximum(powers, 1 - _BIAS) + shifts
    biased = jnp.clip(powers, -_NARROW_BIAS, _GREATEST_EXPONENT) + _NARROW_BIAS
    scales = ((high & _SIGN) | biased.astype(jnp.uint32) << 23).view(jnp.float32)
    parts = (leading, 2.0**-20), (low >> 16, 2.0**-36), (low & 0xFFFF, 2.0**-52)
    return [bits.astype(jnp.int32).astype(jnp.float32) * unit * scales for bits, unit in parts]
