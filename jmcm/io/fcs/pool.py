"""The events from which a study's channels and scales are chosen."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jmcm.io.fcs import scales
from jmcm.io.fcs.events import Channel, Events
from jmcm.io.fcs.spill import NoSpill, Spill

_SAMPLED_EVENTS = 1 << 16
_FEWEST_OF_A_FILE = 1 << 10


@dataclasses.dataclass(frozen=True)
class Pool:
    """Some events of every file, under all their names. A channel that a file lacks is NaN."""

    names: list[str]
    channels: list[Channel]
    values: np.ndarray
    common: list[int]

    @classmethod
    def of(cls, files: Sequence[Events], spills: Sequence[Spill | NoSpill] = ()) -> "Pool":
        count, parts = max(_SAMPLED_EVENTS // len(files), _FEWEST_OF_A_FILE), []
        channels: dict[str, Channel] = {}
        for events, spill in zip(files, spills or [NoSpill("")] * len(files), strict=True):
            some = events.values[:: len(events.values) // count + 1]
            some = spill.undone(some) if isinstance(spill, Spill) else some
            parts.append(pd.DataFrame(some, columns=events.columns))
            for name, channel in zip(events.columns, events.channels, strict=True):
                channels.setdefault(name, channel)
        names, seen = list(channels), collections.Counter(n for f in files for n in f.columns)
        values = np.concatenate([part.reindex(columns=names).to_numpy(float) for part in parts])
        common = [column for column, name in enumerate(names) if seen[name] == len(files)]
        return cls(names, list(channels.values()), values, common)

    def take(self, columns: Sequence[int]) -> tuple[list[Channel], np.ndarray]:
        return [self.channels[column] for column in columns], self.values[:, columns]

    def are_transformed(self, markers: Sequence[str]) -> bool:
        return scales.are_transformed(*self.take([self.names.index(name) for name in markers]))
