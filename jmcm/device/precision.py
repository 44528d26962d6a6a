"""Floating-point policy."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

from jmcm._types import AnyArray

FAR = 1e15
"""Coordinates are clipped here, so that squared distances stay finite in float32."""


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Let masks and counts mix with floats, in this thread, though the caller has forbidden it."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def wide_types() -> contextlib.AbstractContextManager:
    """Enable x64 in this thread alone. The switch moved in jax 0.8."""
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)


def keeping_wide_types(array: AnyArray) -> contextlib.AbstractContextManager:
    """An array that came by DLPack may have 64 bits without x64, and JAX would round it."""
    return wide_types() if array.dtype.itemsize > 4 else contextlib.nullcontext()


def working_dtype() -> np.dtype:
    """Return float64 if the caller has enabled x64 in JAX, and float32 otherwise."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def working_eps() -> float:
    return float(np.finfo(working_dtype()).eps)


def finest_scale() -> float:
    """Return the narrowest kernel that coordinates of spread 1 resolve without reaching FAR."""
    return max(working_eps(), 1e3 / FAR)


def matmul(a: AnyArray, b: AnyArray) -> jax.Array:
    """Multiply in full precision; the default is TF32 on GPUs and bfloat16 on TPUs."""
    return jnp.matmul(a, b, precision="highest")


def product(a: Any, b: AnyArray) -> Any:
    """Do the same, but leave NumPy's arrays on the host."""
    return a @ b if isinstance(a, np.ndarray) else matmul(a, b)
