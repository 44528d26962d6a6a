"""A data set's channels, and its events on a linear scale."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmcm.io.fcs.segments import DataSet, Keywords, number
from jmcm.io.tabular.table import distinct_names

# What a file of linear floats cannot say of a channel in the standard's keywords.
LOG_FLOOR, WAS_INTEGER = "JMCM_P{}_LOG_FLOOR", "JMCM_P{}_WAS_INTEGER"


class Channel(NamedTuple):
    name: str  # of the detector's signal, such as FITC-A
    stain: str  # what the user called it, if anything
    type: str  # and the next, as version 3.2 gives them; in lower case
    feature: str
    is_float: bool  # as the instrument stored it
    full_scale: float
    log_floor: float  # the least value that a logarithmic amplifier gives; 0 for a linear one


@dataclasses.dataclass(frozen=True)
class Events:
    file: str
    keywords: Keywords
    channels: list[Channel]
    columns: list[str]  # a distinct name for each channel
    values: Float[np.ndarray, "n channels"]
    n_data_sets: int


def _linearise(values: np.ndarray, keywords: Keywords, at: int, is_float: bool) -> float:
    """Undo a channel's amplifier in place, and return the floor of a logarithmic one."""
    if keywords.get(f"$P{at}N", "").lower() == "time":  # whose gain, if it has one, is the step
        values *= number(keywords.get("$TIMESTEP"), 1)
        return 0
    decades, floor = (number(text, 0) for text in f"{keywords.get(f'$P{at}E', '')},".split(",")[:2])
    gain, top = number(keywords.get(f"$P{at}G"), 1), number(keywords.get(f"$P{at}R"), 0)
    gain, floor = gain if gain > 0 else 1, floor if floor > 0 else 1
    if is_float:  # Floats are linear, as version 3.1 says, but Guava's hold the decades themselves.
        top = decades * (np.nanmax(values, initial=0) <= 1.001 * decades)
    if amplified := decades > 0 and top > 0:
        values[:] = floor * 10 ** (decades * values / top)
    values /= gain
    return floor / gain if amplified else max(number(keywords.get(LOG_FLOOR.format(at)), 0), 0)


def _column_names(channels: list[Channel]) -> list[str]:
    stains = [channel.stain for channel in channels]
    names = [
        name if not stain else stain if stains.count(stain) == 1 else f"{stain} ({name})"
        for name, stain, *_ in channels
    ]
    # Spaces within a name stay, unless it has to be told from another.
    return names if len(set(names) - {""}) == len(names) else distinct_names(names)


def events_of(file: str, data: DataSet) -> Events:
    """Take over the data set's numbers."""
    keywords, channels = data.keywords, []
    for at, (values, is_float) in enumerate(zip(data.stored.T, data.is_float, strict=True), 1):
        name, stain, analyte, kind, feature, top = (
            keywords.get(f"$P{at}{part}", "")
            for part in ("N", "S", "ANALYTE", "TYPE", "FEATURE", "R")
        )
        with np.errstate(over="ignore"):
            floor = _linearise(values, keywords, at, is_float)
        kind = re.sub("_", " ", kind.lower())
        is_float = is_float and WAS_INTEGER.format(at) not in keywords
        channels.append(
            Channel(name, stain or analyte, kind, feature.lower(), is_float, number(top, 0), floor)
        )
    return Events(file, keywords, channels, _column_names(channels), data.stored, data.n_data_sets)
