"""Telling equal rows apart from unequal ones, the same way on every host."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Shaped, UInt32, UInt64
from scipy import sparse

from jmcm._types import Points, Scalar
from jmcm.device import loops
from jmcm.device.engine import Engine
from jmcm.device.padding import pad

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_MINUS_ZERO = np.uint32(1 << 31)


def hash_rows(rows: Points) -> UInt64[np.ndarray, " n"]:
    """Return 64 well-mixed bits for each row of floats, on the host."""
    # Adding zero turns -0.0 into 0.0, and float64 makes the hash independent of the dtype.
    columns = np.add(rows.T, 0.0, dtype=np.float64, order="C").view(np.uint64)
    keys = np.zeros(len(rows), np.uint64)
    for column in (*columns, np.uint64(1)):
        keys ^= column
        keys ^= keys >> np.uint64(32)
        keys *= _MULTIPLIER
    return keys


def hash_gappy_rows(rows: Points, seed: int) -> UInt64[np.ndarray, " n"]:
    """The same under a seed, with every NaN alike."""
    return hash_rows(np.column_stack([np.full(len(rows), seed), np.nan_to_num(rows, nan=np.inf)]))


def hash_sparse_rows(rows: sparse.csr_array) -> UInt32[np.ndarray, "2 n"]:
    """Return two words for each row, from its entries. A zero that is stored changes nothing."""
    terms = hash_rows(np.column_stack([rows.indices, rows.data])) * (rows.data != 0)
    sums = np.append(np.uint64(0), np.cumsum(terms ^ (terms >> np.uint64(29))))
    return np.diff(sums[rows.indptr]).view(np.uint32).reshape(-1, 2).T


def uniforms(keys: np.ndarray, count: int) -> Float[np.ndarray, "n count"]:
    """Return numbers in (0, 1) that look independent, and depend on each key alone."""
    words = keys[:, None] + np.arange(count, dtype=np.uint64) * _MULTIPLIER
    for _ in range(3):
        words = (words ^ (words >> np.uint64(32))) * _MULTIPLIER
    return ((words >> np.uint64(12)) + 0.5) / 2.0**52


def distinct_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct key first occurs, and each key's number among those."""
    codes, distinct = pd.factorize(keys)
    first = np.empty(len(distinct), np.intp)
    first[codes[::-1]] = np.arange(len(keys))[::-1]
    return first, codes


def _mix(word: UInt32[Array, "*n"]) -> UInt32[Array, "*n"]:
    """The finaliser of Appleby's MurmurHash3."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def _words(row: Shaped[Array, " D"]) -> UInt32[Array, " words"]:
    return jax.lax.bitcast_convert_type(row, jnp.uint32).ravel()


def _words_by_arithmetic(row: Shaped[Array, " D"]) -> UInt32[Array, " 2*D"]:
    """A TPU refuses to take the bits of a 64-bit number. Its float64 is a pair of float32."""
    if row.dtype.kind != "f":
        return jnp.stack([row, row >> 32], axis=1).astype(jnp.uint32).ravel()
    leading = row.astype(jnp.float32)
    return _words(jnp.stack([(row - leading.astype(row.dtype)).astype(jnp.float32), leading], 1))


def hash_row(row: Shaped[Array, "D ..."], seed: UInt32[Array, ""]) -> UInt32[Array, ""]:
    """Return 32 well-mixed bits for a row of numbers, or of their ``Words``."""
    wide = row.dtype.itemsize > 4 or row.ndim > 1
    if row.dtype.itemsize < 4:
        row = row.astype(jnp.float32)
    if row.dtype.itemsize > 4:
        words = loops.platform_dependent(row, tpu=_words_by_arithmetic, default=_words)
    else:
        words = _words(row)
    # Of a wide number's two words, only the second has the sign.
    signed = np.arange(len(words)) % 2 >= wide
    words = jnp.where((words == _MINUS_ZERO) & signed, np.uint32(0), words)
    salts = _mix(seed + jnp.arange(len(words), dtype=jnp.uint32))
    return _mix(jnp.sum(_mix(words ^ salts), dtype=jnp.uint32))


def lottery_number(row: Shaped[Array, " D"], seed: UInt32[Array, ""]) -> Scalar:
    """Return a number in (0, 1] that looks random, but is the same for every copy of a row."""
    return (hash_row(row, seed).astype(jnp.float32) + 1) / 2.0**32


def lottery_numbers(key: UInt32[Array, " 2"], count: int) -> Float[Array, " count"]:
    """Return numbers in [0, 1) from a key's data. JAX's own generator is slow to compile."""
    words = _mix(_mix(key[0] + jnp.arange(count, dtype=jnp.uint32)) ^ key[1])
    return (words >> 9).astype(jnp.float32) / 2.0**23


@dataclasses.dataclass(frozen=True)
class Hashes:
    """Two words for each row of a source, and any blocks of them that the devices still hold."""

    words: UInt32[np.ndarray, "2 n"]
    on_devices: dict[tuple[int, int], list[Array]] = dataclasses.field(default_factory=dict)

    def keys(self, rows: np.ndarray) -> UInt64[np.ndarray, " some"]:
        return self.words[0][rows].astype(np.uint64) << np.uint64(32) | self.words[1][rows]

    def tickets(self, where: slice, seed: int) -> Float[np.ndarray, " some"]:
        """Return numbers that put the rows in another random order for each seed."""
        mixed = (self.words[0, where] ^ np.uint32(seed)) * np.uint32(0x9E3779B1)
        return (mixed >> np.uint32(1)).view(np.int32).astype(np.float32)

    def block(self, where: slice, length: int, engine: Engine) -> list[Array]:
        held = self.on_devices.get((where.start, length))
        return held or engine.split([pad(word[where], length) for word in self.words])
