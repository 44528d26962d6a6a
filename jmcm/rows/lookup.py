"""Translating a small number for each of very many rows."""

import numpy as np
from jaxtyping import Int, Shaped

_ROWS_AT_ONCE = 1 << 16


def looked_up(
    table: Shaped[np.ndarray, " m"], codes: Int[np.ndarray, "n ..."], out: np.ndarray | None = None
) -> Shaped[np.ndarray, "n ..."]:
    """Return ``table[codes]``, without widening all the codes to 64 bits at once."""
    found = np.empty(codes.shape, table.dtype) if out is None else out
    for start in range(0, len(codes), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        table.take(codes[part], out=found[part], mode="wrap")
    return found
