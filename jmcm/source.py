"""The caller's rows, read one slab at a time."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from tqdm.auto import tqdm

_CELLS_PER_SLAB = 1 << 20
_QUIET_SECONDS = 2.0


def progress_bar(task: str, total: int | None, unit: str, show: bool) -> tqdm:
    """Return a bar, for a terminal or a notebook, that appears only if the work lasts."""
    return tqdm(
        desc=f"jmcm: {task}",
        total=total,
        unit=unit,
        unit_scale=total is not None,
        delay=_QUIET_SECONDS,
        leave=False,
        disable=None if show else True,
    )


@dataclasses.dataclass(frozen=True)
class Source:
    """Rows that may be far too many to copy, such as a memory map, and their weights."""

    rows: np.ndarray
    weights: np.ndarray | None = None
    progress: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def n_features(self) -> int:
        return self.rows.shape[1]

    def slabs(self, task: str) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield the position, rows and weights of each slab."""
        length = 1 << (max(_CELLS_PER_SLAB // self.n_features, 1).bit_length() - 1)
        with progress_bar(task, len(self), " rows", self.progress) as bar:
            for start in range(0, len(self), length):
                where = slice(start, start + length)
                rows = np.asarray(self.rows[where])
                yield (
                    where,
                    rows,
                    np.ones(len(rows)) if self.weights is None else self.weights[where],
                )
                bar.update(len(rows))
