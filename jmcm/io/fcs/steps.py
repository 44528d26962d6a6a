"""Telling the user how a study was read."""

import collections
from collections.abc import Sequence

from jmcm.io.fcs.events import Events
from jmcm.io.fcs.pool import Pool
from jmcm.io.fcs.spill import NoSpill, Spill
from jmcm.io.remembered import Reading
from jmcm.io.tabular.table import counted, listed


def steps_of_files(
    files: Sequence[Events], spills: Sequence[Spill | NoSpill], data_set: int
) -> list[str]:
    said = collections.defaultdict(list)
    for events, spill in zip(files, spills, strict=True):
        if events.n_data_sets > 1:
            said[f"Read data set {data_set} of {events.n_data_sets}."].append(events.file)
        said[
            f"Compensated {counted(len(spill.columns), 'channel')} by the file's spill matrix."
            if isinstance(spill, Spill)
            else f"The file was not compensated: {spill.why}."
        ].append(events.file)
    return [step if len(n) == len(files) else f"{listed(n)}: {step}" for step, n in said.items()]


def steps_of_scales(pool: Pool, reading: Reading, automatic: bool) -> list[str]:
    own = {name: reading["cofactors"].get(name, 0) for name in reading["markers"]}
    floors = {
        name: channel.log_floor for name, channel in zip(pool.names, pool.channels, strict=True)
    }
    logs = [name for name, c in own.items() if automatic and 0 < c < floors.get(name, 0)]
    bent = {name: c for name, c in own.items() if c and name not in logs}
    steps = [f"Kept log-amplified markers on a log scale: {', '.join(logs)}."] * bool(logs)
    if len(set(bent.values())) == 1:
        which = "the markers" if bent == own else ", ".join(bent)
        steps.append(f"Put {which} on the scale asinh(x / {max(bent.values()):g}).")
    elif bent:
        each = ", ".join(f"{name} {cofactor:g}" for name, cofactor in bent.items())
        steps.append(f"Put markers on the scale asinh(x / c), with c for {each}.")
    if reading["transformed"] and not all(own.values()):
        steps.append("Markers that are transformed already were left on their scale.")
    return steps


def steps_of_channels(reasons: dict[str, str]) -> list[str]:
    groups = collections.defaultdict(list)
    for name, reason in reasons.items():
        groups[reason].append(name)
    parts = [f"{', '.join(names)} ({reason})" for reason, names in groups.items() if reason]
    return [f"Left out: {'; '.join(parts)}."] if parts else []
