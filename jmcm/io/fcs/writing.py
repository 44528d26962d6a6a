"""Events and their clusters as one FCS file, for gating software."""

import array
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jmcm.io.fcs.events import Channel
from jmcm.io.fcs.spill import KEYWORDS, Spill
from jmcm.io.fcs.study import Sample
from jmcm.io.tabular.table import distinct_names

_OF_STORAGE = re.compile(
    r"\$?((BEGIN|END)\w+|BYTEORD|DATATYPE|MODE|NEXTDATA|PAR|TOT|TIMESTEP|UNICODE|DFC\d+TO\d+"
    r"|P\d+([BEGNRS]|DATATYPE))"
)
_OF_A_CHANNEL = re.compile(r"\$?P\d+\D")
_WRITTEN_ROWS = 1 << 16


def _spill_text(sample: Sample) -> str:
    if not isinstance(spill := sample.spill, Spill):
        return ""
    names = [sample.events.channels[column].name.replace(",", " ") for column in spill.columns]
    return ",".join([str(len(names)), *names, *map(repr, spill.matrix.ravel().tolist())])


def _shared_keywords(samples: Sequence[Sample]) -> dict[str, str]:
    """Return what all the files say, but for how their events were stored."""
    first, *rest = (sample.events for sample in samples)
    in_order = all(events.columns == first.columns for events in rest)
    return {
        key: value
        for key, value in first.keywords.items()
        if not _OF_STORAGE.fullmatch(key)
        and (in_order or not _OF_A_CHANNEL.match(key))
        and all(events.keywords.get(key) == value for events in rest)
    }


def measured_events(
    samples: Sequence[Sample],
) -> tuple[pd.DataFrame, list[Channel], dict[str, str]]:
    """Return linear events with their channels and keywords.

    They stay uncompensated beside their matrix, as instruments write them, if they share one.
    """
    one_matrix = len(set(map(_spill_text, samples))) == 1
    keywords, frames = _shared_keywords(samples), []
    channels: dict[str, Channel] = {}
    for sample in samples:
        events, spill = sample.events, sample.spill
        undo = isinstance(spill, Spill) and not one_matrix
        values = spill.undone(events.values) if undo else events.values  # type: ignore[union-attr]
        frames.append(pd.DataFrame(values.astype(np.float32), columns=events.columns))
        channels = dict(zip(events.columns, events.channels, strict=True)) | channels
    if not one_matrix or _spill_text(samples[0]):
        keywords = {key: value for key, value in keywords.items() if key not in KEYWORDS}
        keywords["$SPILLOVER"] = _spill_text(samples[0]) * one_matrix
    table = pd.concat(frames, ignore_index=True)
    keywords |= {"$TIMESTEP": "1", "$ORIGINALITY": "DataModified"}
    return table, [channels[name] for name in table], keywords


def write_fcs(
    table: pd.DataFrame, channels: Sequence[Channel], keywords: dict[str, str], path: Path
) -> None:
    """Write columns of numbers as 32-bit floats. The first ones are ``channels``."""
    import flowio

    added = list(table.columns[len(channels) :])
    names = distinct_names([n.replace(",", " ") for n in (*(c.name for c in channels), *added)])
    keywords = {key: value.lstrip("/") for key, value in keywords.items()}  # the delimiter
    for at, (_, column) in enumerate(table.items(), 1):
        top = float(np.nan_to_num(column.to_numpy(float), posinf=0).max(initial=0))
        known = channels[at - 1] if at <= len(channels) else None
        full_scale = 0 if known is None or known.log_floor else known.full_scale
        keywords[f"$P{at}R"] = str(int(max(full_scale, top + 1)))
    events = array.array("f")
    for start in range(0, len(table), _WRITTEN_ROWS):
        events.frombytes(table.iloc[start : start + _WRITTEN_ROWS].to_numpy(np.float32).tobytes())
    stains = [channel.stain.lstrip("/") for channel in channels] + [""] * len(added)
    with open(path, "wb") as file:
        flowio.create_fcs(file, events, names, stains, {k: v for k, v in keywords.items() if v})
