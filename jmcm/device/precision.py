"""Floating-point policy."""

import jax
import jax.numpy as jnp
import numpy as np

FAR = 1e15
"""Coordinates are clipped here, so that squared distances stay finite in float32."""


def working_dtype() -> np.dtype:
    """Return float64 if the caller has enabled x64 in JAX, and float32 otherwise."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def finest_scale() -> float:
    """Return the narrowest kernel that coordinates of unit spread resolve without reaching FAR."""
    return max(float(np.finfo(working_dtype()).eps), 1e3 / FAR)


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """Multiply in full precision; the default is TF32 on GPUs and bfloat16 on TPUs."""
    return jnp.matmul(a, b, precision="highest")
