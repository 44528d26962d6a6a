"""Events and their clusters as one FCS file, for gating software.

FlowIO's writer would strip the $ from keywords that it does not know, such as ``$PnTYPE``.
"""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jmcm.io.fcs.events import LOG_FLOOR, WAS_INTEGER, Channel
from jmcm.io.fcs.segments import HEADER
from jmcm.io.fcs.spill import KEYWORDS, Spill
from jmcm.io.fcs.study import Sample
from jmcm.io.tabular.table import distinct_names

_OF_STORAGE = re.compile(
    r"\$?((BEGIN|END)\w+|BYTEORD|DATATYPE|MODE|NEXTDATA|PAR|TOT|TIMESTEP|UNICODE|DFC\d+TO\d+"
    r"|P\d+([BEGNRS]|DATATYPE))|JMCM_\w+"
)
_OF_A_CHANNEL = re.compile(r"\$?P\d+\D")
_STORAGE = {"$BYTEORD": "1,2,3,4", "$DATATYPE": "F", "$MODE": "L", "$NEXTDATA": "0"} | {
    f"${end}{segment}": "0" for end in ("BEGIN", "END") for segment in ("ANALYSIS", "STEXT")
}
_LAST_IN_HEADER = 99_999_999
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


def _of_channel(at: int, name: str, known: Channel | None, values: pd.Series) -> dict[str, str]:
    top = float(np.nan_to_num(values.to_numpy(float), posinf=0).max(initial=0))
    full_scale = 0 if known is None or known.log_floor else known.full_scale
    parts = {"N": name, "B": "32", "E": "0,0", "R": str(int(max(full_scale, top + 1)))}
    if known is None:
        return {f"$P{at}{part}": value for part, value in parts.items()}
    parts |= {"S": known.stain, "TYPE": known.type.title(), "FEATURE": known.feature.title()}
    return {f"$P{at}{part}": value for part, value in parts.items()} | {
        LOG_FLOOR.format(at): repr(known.log_floor) if known.log_floor else "",
        WAS_INTEGER.format(at): "" if known.is_float else "1",
    }


def _opening(keywords: dict[str, str], n_bytes: int) -> bytes:
    """Return the header and the keywords of a file with that many bytes of events."""
    # A delimiter cannot be escaped at the start of a word.
    words = [word.lstrip("/") for pair in keywords.items() for word in pair]
    pairs = [pair for pair in zip(words[::2], words[1::2], strict=True) if all(pair)]
    text = "".join(f"/{word.replace('/', '//')}" for pair in pairs for word in pair).encode()
    offsets = "/$BEGINDATA/{:020}/$ENDDATA/{:020}/"
    start = HEADER + len(text) + len(offsets.format(0, 0))
    data = start, start + n_bytes - 1
    places = HEADER, start - 1, *(data if data[1] <= _LAST_IN_HEADER else (0, 0)), 0, 0
    header = "FCS3.1    " + "".join(f"{place:>8}" for place in places)
    return header.encode() + text + offsets.format(*data).encode()


def write_fcs(
    table: pd.DataFrame, channels: Sequence[Channel], keywords: dict[str, str], path: Path
) -> None:
    """Write columns of numbers as 32-bit floats. The first ones are ``channels``."""
    added = list(table.columns[len(channels) :])
    names = [name.replace(",", " ") for name in (*(c.name for c in channels), *added)]
    names[len(channels) :] = distinct_names(names)[len(channels) :]
    described = _STORAGE | {"$PAR": str(len(names)), "$TOT": str(len(table))}
    for at, (name, known) in enumerate(itertools.zip_longest(names, channels), 1):
        described |= _of_channel(at, name, known, table.iloc[:, at - 1])
    with open(path, "wb") as file:
        file.write(_opening(described | keywords, 4 * table.size))
        for start in range(0, len(table), _WRITTEN_ROWS):
            file.write(table.iloc[start : start + _WRITTEN_ROWS].to_numpy("<f4").tobytes())
        file.write(b"00000000")  # in place of a checksum
