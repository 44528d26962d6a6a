"""Warnings of columns whose numbers do not mean what they seem to."""

import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jmcm.coordinates.choice import some_rows, standardise
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.reduction import Reduction
from jmcm.device.precision import FAR, working_dtype
from jmcm.exceptions import ClusteringWarning
from jmcm.rows.sample import Sample

# The digits of the usual codes, and of the limits and fill values of common formats.
_CODE = re.compile(r"9+[78]?|77+|88+|1|99925|3276[78]|65535|214748|996921|340282")
_FEWEST_BYTES, _FEWEST_ROWS = 8, 100
_MOST_NAMED = 8

_Rows = Float[np.ndarray, "n D"]
_Names = Sequence[str] | None


def _warn(message: str) -> None:
    warnings.warn(message, ClusteringWarning, stacklevel=3)


def named(columns: Iterable[int], names: _Names) -> str:
    """Return a phrase such as "columns 'age', 'price'"."""
    each = [repr(names[column]) if names else str(column) for column in columns]
    more = f" and {len(each) - _MOST_NAMED} more" * (len(each) > _MOST_NAMED)
    return f"column{'s' * (len(each) > 1)} {', '.join(each[:_MOST_NAMED])}{more}"


def _count_distinct(rows: _Rows) -> np.ndarray:
    return 1 + np.count_nonzero(np.diff(np.sort(rows, axis=0), axis=0), axis=0)


def _blurred(sample: Sample, frame: Frame) -> np.ndarray:
    """Return the columns that are left with only a few values at the working precision."""
    rows, weights = (each[some_rows(sample.rows)] for each in (sample.rows, sample.weights))
    warped = frame.warp.apply_on_host(rows)
    offset, spread, _ = standardise(warped, weights)
    left = _count_distinct(np.clip((warped - offset) / spread, -FAR, FAR).astype(working_dtype()))
    few = np.flatnonzero((left < 16) & frame.backward.any(axis=0))
    return few[4 * left[few] < _count_distinct(rows[:, few])]


def _is_code(value: float, column: np.ndarray) -> bool:
    """A code has the digits of one, and is further from the measurements than they range."""
    digits = f"{abs(value):.5e}".split("e")[0].replace(".", "").rstrip("0")
    if not _CODE.fullmatch(digits) or not (abs(value) > 1 or value == -1):
        return False
    if np.count_nonzero(column == value) < 2 and not digits.startswith("999"):
        return False
    levels = np.unique(column)
    others = levels[(aside := 1 + min(len(levels) // 8, 2)) : -aside]  # There may be several codes.
    return len(others) > 2 and bool(np.abs(others - value).min() > np.ptp(others))


def _codes(rows: _Rows) -> dict[int, float]:
    ends = enumerate(zip(rows.min(axis=0).tolist(), rows.max(axis=0).tolist(), strict=True))
    return {column: end for column, both in ends for end in both if _is_code(end, rows[:, column])}


def _are_packed_bits(rows: _Rows) -> bool:
    """In a measurement the high bits go together, and the low ones do not. Here all are alike."""
    if rows.shape[1] < _FEWEST_BYTES or len(rows) < _FEWEST_ROWS:
        return False
    if not -128 <= rows.min() <= rows.max() < 256 or np.any(rows % 1):
        return False
    bits = np.unpackbits(rows.astype(int).astype(np.uint8)[None], axis=0).astype(np.float32)
    if bits[0].var(axis=0).mean() < 0.1:
        return False
    bits -= bits.mean(axis=1, keepdims=True)
    bits /= bits.std(axis=1, keepdims=True) + 1e-9
    pairs = bits[0] * bits[1], bits[0] * np.roll(bits[0], 1, axis=1), bits[6] * bits[7]
    *high, low = (np.abs(pair.mean(axis=0)).mean() for pair in pairs)
    return bool(max(high) < min(2 * low, 0.3))


def warn_of_metadata(reduction: Reduction, names: _Names) -> None:
    if reduction.used is not None:
        _warn(
            "The rows were compared by direction, without "
            f"{named(np.flatnonzero(reduction.used == 0), names)}: those are far larger than the "
            "rest, as metadata beside vectors is. To cluster on them too, scale them down."
        )


def warn_of_oddities(sample: Sample, frame: Frame | None, names: _Names) -> None:
    """Rows that are compared by direction come without a frame."""
    blurred = [] if frame is None else _blurred(sample, frame).tolist()
    for column in blurred:
        _warn(
            f"C{named([column], names)[1:]} spans too many orders of magnitude for "
            f"{working_dtype()}, so only its largest gaps are seen. If it holds codes for missing "
            "values, remove them; otherwise transform it, or enable jax_enable_x64."
        )
    if codes := {c: code for c, code in _codes(sample.rows).items() if c not in blurred}:
        values = ", ".join(f"{code:g}" for code in sorted(set(codes.values()))[:_MOST_NAMED])
        _warn(
            f"In {named(codes, names)}, {values} looks like a code for a missing value, and was "
            "taken as a measurement. If it is a code, replace it with NaN and set "
            "allow_missing=True, or give it to the command's --missing."
        )
    if _are_packed_bits(sample.rows[some_rows(sample.rows)]):
        _warn(
            "These columns look like bits packed into bytes, but were taken as numbers, in which "
            "most of the bits hardly count. Pass numpy.unpackbits(X.view('uint8'), axis=1)."
        )
