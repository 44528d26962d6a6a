"""Some training rows as they were given, since reduced points cannot be turned back into them."""

import numpy as np
from jaxtyping import Float, Int

from jmcm._types import Weights, record
from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.rows.lookup import looked_up
from jmcm.rows.source import Source

_MOST_VALUES = 1 << 21
_ROWS_AT_ONCE = 1 << 18
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly, whatever pattern the rows repeat


def _chances(sizes: np.ndarray, room: int) -> Float[np.ndarray, " m"]:
    """Keep small modes whole, and as many rows of each larger one as there is room for."""
    ordered = np.sort(sizes)
    shares = (room - np.cumsum(ordered) + ordered) / np.arange(len(sizes), 0, -1)
    return np.minimum(shares.max() / np.maximum(sizes, 1), 1)


def sample_of_each_mode(
    modes: np.ndarray, n_modes: int, room: int, hosts: Hosts
) -> tuple[Int[np.ndarray, " n"], Weights]:
    """Choose about ``room`` of every host's rows. Return this host's, and the chance of each."""
    parts = [slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(modes), _ROWS_AT_ONCE)]
    counts = [np.bincount(np.add(modes[part], 1, dtype=int), None, n_modes + 1) for part in parts]
    chances = np.roll(_chances(hosts.add(np.sum(counts, axis=0))[0], room), -1)
    tickets = np.arange(min(len(modes), _ROWS_AT_ONCE), dtype=float) * _GOLDEN
    tickets -= np.floor(tickets)
    index = np.concatenate(
        [
            part.start
            + np.flatnonzero(tickets[: len(modes[part])] < looked_up(chances, modes[part]))
            for part in parts
        ]
    )
    return index, chances[modes[index]]


@record
class Originals:
    """Weighted rows in the user's columns, and the mode of each; -1 is noise."""

    rows: Float[np.ndarray, "n D"]
    weights: Weights
    modes: Int[np.ndarray, " n"]

    @classmethod
    def of(
        cls,
        source: Source,
        modes: np.ndarray,
        n_modes: int,
        most: int,
        engine: Engine,
        hosts: Hosts,
    ) -> "Originals":
        """Take about ``most`` of every host's rows, or fewer if they are very wide."""
        room = max(min(most, _MOST_VALUES // source.n_features), 1)
        index, chances = sample_of_each_mode(modes, n_modes, room, hosts)
        weights = source.weights_of(index) / chances
        rows = source.take(index, engine) if len(index) else np.empty((0, source.n_features))
        rows, *rest = hosts.concatenate(rows, weights, modes[index])
        with np.errstate(over="ignore"):
            narrow = rows.astype(np.float32)
        return cls(narrow if np.array_equal(narrow, rows) else rows, *rest)
