"""Arrays of other libraries, such as torch and CuPy, taken where they are."""

from typing import Any

import jax
import numpy as np

from jmcm.device.precision import wide_types

_ON_THE_HOST = 1, 3  # DLPack's kinds of device: a CPU, and memory that CUDA has pinned


def _compact(X: Any) -> Any:
    """JAX takes no strides, and torch gives no tensor that has a gradient."""
    if hasattr(X, "detach"):
        return X.detach().contiguous()
    return X if getattr(getattr(X, "flags", None), "c_contiguous", True) else X.copy()


def adopted(X: Any) -> Any:
    """Return whatever offers DLPack as an array of JAX's; of NumPy's, if it is on the host."""
    if isinstance(X, np.ndarray | jax.Array) or not hasattr(type(X), "__dlpack_device__"):
        return X
    on_host = X.__dlpack_device__()[0] in _ON_THE_HOST
    if on_host and "bfloat16" not in str(getattr(X, "dtype", "")):  # which NumPy does not take
        return np.from_dlpack(X.detach() if hasattr(X, "detach") else X)
    X = _compact(X)
    try:
        with wide_types():
            array = jax.numpy.from_dlpack(X)
    except RuntimeError as error:
        raise ValueError(
            f"JAX cannot take this {type(X).__name__} where it is: {error} Install JAX for that "
            "device, as with pip install 'jax[cuda12]', or move the array to the host."
        ) from error
    return np.asarray(array) if on_host else array


def as_jax(X: Any) -> jax.Array:
    """The same, for code that works in JAX's own precision."""
    X = adopted(X)
    if isinstance(X, jax.Array) and (usual := jax.dtypes.canonicalize_dtype(X.dtype)) != X.dtype:
        with wide_types():
            return X.astype(usual)
    return jax.numpy.asarray(X)
