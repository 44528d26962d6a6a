"""The spill between a cytometer's detectors."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jmcm.io.fcs.events import Events
from jmcm.io.fcs.segments import number
from jmcm.io.tabular.table import listed

KEYWORDS = ("$SPILLOVER", "SPILLOVER", "$SPILL", "SPILL", "$COMP")
_WORST_CONDITION = 1e10
_Guesser = Callable[[Events], Iterable[list[int]]]


@dataclasses.dataclass(frozen=True)
class Spill:
    """Row i of the matrix is how much of the dye of ``columns[i]`` each detector sees."""

    columns: list[int]
    matrix: Float[np.ndarray, "s s"]

    def undone(self, values: np.ndarray) -> np.ndarray:
        compensated = values.copy(order="F")
        with np.errstate(invalid="ignore"):
            compensated[:, self.columns] = values[:, self.columns] @ np.linalg.inv(self.matrix)
        return compensated


@dataclasses.dataclass(frozen=True)
class NoSpill:
    why: str
    is_fault: bool = False
    columns: Sequence[int] = ()


def _named_columns(events: Events, names: list[str]) -> list[int] | NoSpill:
    channels = events.channels
    for known in (
        [channel.name for channel in channels],
        [str(place) for place in range(1, len(channels) + 1)],
        [channel.stain for channel in channels],
    ):
        if all(name in known for name in names):
            return [known.index(name) for name in names]
    present = {word for channel in channels for word in (channel.name, channel.stain)}
    if present.isdisjoint(names):
        # Software that has compensated a file renames its channels, and may keep the matrix.
        return NoSpill("its spill matrix is for other channels")
    absent = [name for name in names if all(name != channel.name for channel in channels)]
    return NoSpill(f"its spill matrix needs other channels too: {listed(absent)}", True)


def _as_spill(matrix: np.ndarray) -> np.ndarray | None:
    """Interpret ``$COMP``, which may also be the inverse, or a record of what was subtracted."""
    matrix = matrix / 100 if np.allclose(np.diag(matrix), 100) else matrix
    others = matrix - np.diag(np.diag(matrix))
    if not np.diag(matrix).all() or others.min() < -2 * np.diag(matrix).max():
        return None
    return np.linalg.pinv(matrix) if others.sum() < 0 else matrix


def _parsed(events: Events, keyword: str, guesses: _Guesser) -> Spill | NoSpill:
    count, *entries = (entry.strip() for entry in events.keywords[keyword].rstrip(", ").split(","))
    size, unusable = int(number(count, -1)), NoSpill("its spill matrix is malformed", True)
    if len(entries) == size and (size > 1 or keyword != "$COMP"):
        return NoSpill(f"its {keyword} names channels, but has no matrix")
    if size < 1 or len(entries) not in (size * size, size * size + size):
        return unusable
    matrix = np.array([number(text, np.nan) for text in entries[-size * size :]]).reshape(size, -1)
    if not np.isfinite(matrix).all():
        return unusable
    if keyword == "$COMP" and (matrix := _as_spill(matrix)) is None:  # type: ignore[assignment]
        return NoSpill("its $COMP records what the instrument has subtracted already")
    if names := entries[: -size * size]:
        columns = _named_columns(events, names)
    else:
        unsaid = NoSpill("its spill matrix does not say which channels it is for", True)
        columns = next((each for each in guesses(events) if len(each) == size), unsaid)
    if isinstance(columns, NoSpill):
        return columns
    if len(set(columns)) < size or not np.linalg.cond(matrix) < _WORST_CONDITION:
        return NoSpill("its spill matrix has no inverse", True)
    return Spill(columns, matrix)


def spill_of(events: Events, guesses: _Guesser, keywords: Sequence[str]) -> Spill | NoSpill:
    """Return the file's matrix. One without names is for the first of ``guesses`` of its size."""
    given = [key for key in keywords if events.keywords.get(key, "").rstrip(",") not in ("", "0")]
    found = [_parsed(events, keyword, guesses) for keyword in given]
    found.sort(key=lambda spill: isinstance(spill, NoSpill))
    return found[0] if found else NoSpill("it has no spill matrix")
