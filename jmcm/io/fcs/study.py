"""The files of a study, compensated and on one scale."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmcm.io.fcs import scales
from jmcm.io.fcs.channels import counts_ions, not_signals, reasons_to_leave_out
from jmcm.io.fcs.events import Events, events_of
from jmcm.io.fcs.pool import Pool
from jmcm.io.fcs.segments import read_data_set
from jmcm.io.fcs.spill import KEYWORDS, NoSpill, Spill, spill_of
from jmcm.io.fcs.steps import steps_of_channels, steps_of_files, steps_of_scales
from jmcm.io.remembered import Reading
from jmcm.io.tabular.names import aligned, matches
from jmcm.io.tabular.table import listed, warn


@dataclasses.dataclass(frozen=True)
class Sample:
    """One file: as it was measured, and as it is clustered."""

    events: Events
    spill: Spill | NoSpill
    frame: pd.DataFrame


@dataclasses.dataclass(frozen=True)
class Study:
    samples: list[Sample]
    reading: Reading
    steps: list[str]
    cofactors_of_version_2: dict[str, float]


def _unexplained(reasons: Sequence[str]) -> list[int]:
    return [column for column, reason in enumerate(reasons) if not reason]


def _likely_spilled(events: Events) -> Iterator[list[int]]:
    """Yield the columns that a matrix without names may be for."""
    pool = Pool.of([events])
    signals = _unexplained(not_signals(pool.channels, pool.values))
    areas = [column for column in signals if pool.channels[column].name.endswith("-A")]
    markers = _unexplained(reasons_to_leave_out(pool.channels, pool.values, ()))
    yield from (pool.common, signals, areas, markers)


def _reasons(pool: Pool, first: Events, spill: Spill | NoSpill) -> dict[str, str]:
    """Say why each channel is left out; of a marker, nothing."""
    common = [pool.names[column] for column in pool.common]
    spilled = [first.columns[column] for column in spill.columns]
    found = reasons_to_leave_out(
        *pool.take(pool.common), [at for at, name in enumerate(common) if name in spilled]
    )
    reasons = dict(zip(pool.names, not_signals(pool.channels, pool.values), strict=True))
    if lost := [name for name, reason in reasons.items() if not reason and name not in common]:
        warn(f"These channels are not in every file, and were left out: {listed(lost)}.")
    return (
        reasons | dict.fromkeys(lost, "not in every file") | dict(zip(common, found, strict=True))
    )


def _cofactors(pool: Pool, given: float | None, transformed: bool) -> dict[str, float]:
    """Every signal gets one, so that a user may pick a channel that was left out."""
    signals = _unexplained(not_signals(pool.channels, pool.values))
    found = [float(given or 0)] * len(signals)
    if given is None:
        ions = counts_ions(pool.channels)
        found = scales.choose_cofactors(*pool.take(signals), ions, transformed)
    return dict.fromkeys(pool.names, 0.0) | {
        pool.names[column]: cofactor for column, cofactor in zip(signals, found, strict=True)
    }


def _warn_of_strays(
    files: Sequence[Events], spills: Sequence[Spill | NoSpill], reading: Reading, others: str
) -> None:
    """Warn of files that seem to have been prepared in another way."""
    for events, spill in zip(files, spills, strict=True):
        present = [name for name in reading["markers"] if name in events.columns]
        if present and Pool.of([events]).are_transformed(present) != reading["transformed"]:
            state = "linear" if reading["transformed"] else "transformed already"
            warn(f"{events.file} seems to be {state}, unlike {others}, but was read as they are.")
        elif isinstance(spill, NoSpill) and reading["compensated"]:
            warn(f"{events.file} was not compensated, unlike {others}: {spill.why}.")
        elif isinstance(spill, Spill) and not reading["compensated"]:
            warn(f"{events.file} was compensated, unlike {others}.")


def _sample(events: Events, spill: Spill | NoSpill, cofactors: dict[str, float]) -> Sample:
    values = spill.undone(events.values) if isinstance(spill, Spill) else events.values.copy("F")
    for column, name in zip(values.T, events.columns, strict=True):
        if cofactor := cofactors.get(name):
            np.arcsinh(column / cofactor, out=column)
    return Sample(events, spill, pd.DataFrame(values, columns=events.columns, copy=False))


def as_fitted(estimator: Any, cofactor: float | None) -> Reading:
    """Return how a model's FCS files were read, with its own columns as the markers."""
    if not hasattr(estimator, "reading_"):
        raise ValueError("like must be an MCM that has been fitted or loaded.")
    reading = dict(estimator.reading_)
    if "cofactors" in reading:
        names = getattr(estimator, "feature_names_in_", reading["markers"])
        reading["markers"] = list(filter(None, matches(names, list(reading["cofactors"]))))
    elif "as_version_2" not in reading and cofactor is None:
        warn(
            "The model was not fitted on FCS files, so it knows no scales for them. These were "
            "chosen from the files at hand, and may not be the fit's. Give the cofactor if you "
            "know it."
        )
    return reading


def read_study(
    contents: Iterable[tuple[str, bytes]],
    cofactor: float | None,
    compensate: bool | None,
    data_set: int | None,
    fitted: Reading,
) -> Study:
    """Read named files. What is None is as a model was ``fitted``, or else chosen from them."""
    if cofactor is not None and not 0 <= cofactor < np.inf:
        raise ValueError(f"cofactor must be a positive number or 0, not {cofactor}.")
    known, old = "cofactors" in fitted, "as_version_2" in fitted
    data_set = data_set or fitted.get("data_set", 1)
    compensate = fitted.get("compensate", True) if compensate is None else bool(compensate)
    files = [events_of(name, read_data_set(name, content, data_set)) for name, content in contents]
    spelt = aligned((events.columns for events in files), list(fitted.get("cofactors", ())))
    files = [dataclasses.replace(f, columns=names) for f, names in zip(files, spelt, strict=True)]
    keywords = KEYWORDS[:-1] if old else KEYWORDS
    spills = [spill_of(events, _likely_spilled, keywords) for events in files]

    pool = Pool.of(files)
    if known:
        markers, transformed = fitted["markers"], fitted["transformed"]
        reasons = {name: "not in the model" for name in pool.names if name not in markers}
    elif old:
        columns = scales.rule_of_version_2(pool.channels, pool.values)[0]
        markers, transformed = [pool.names[column] for column in columns], False
        reasons = {name: "no markers" for name in pool.names if name not in markers}
    else:
        reasons = _reasons(pool, files[0], spills[0])
        markers = [name for name, reason in reasons.items() if not reason]
        transformed = pool.are_transformed(markers)
    if transformed or not compensate:
        why = "it is transformed already" if compensate else "compensation is turned off"
        spills = [NoSpill(why)] * len(files)
    for events, spill in zip(files, spills, strict=True):
        if isinstance(spill, NoSpill) and spill.is_fault:
            warn(f"{events.file} was not compensated: {spill.why}.")

    pool = Pool.of(files, spills)
    columns, usual = scales.rule_of_version_2(pool.channels, pool.values)
    of_version_2 = {pool.names[column]: usual for column in columns}
    if old:
        cofactors = of_version_2 if cofactor is None else dict.fromkeys(markers, float(cofactor))
    elif known and cofactor is None:
        cofactors = fitted["cofactors"]
    else:
        cofactors = _cofactors(pool, cofactor, transformed)
    compensated = any(isinstance(spill, Spill) for spill in spills)
    reading = {
        "markers": list(markers),
        "cofactors": dict(cofactors),
        "data_set": int(data_set),
        "compensate": compensate,
        "compensated": compensated,
        "transformed": transformed,
    }
    if known:
        _warn_of_strays(files, spills, fitted, "the model's files")
        if any(
            cofactors.get(name) not in (None, fitted["cofactors"].get(name)) for name in markers
        ):
            warn(f"The model was fitted on other scales than a cofactor of {cofactor:g} gives.")
    elif len(files) > 1 and not old:
        _warn_of_strays(files, spills, reading, "the other files")
    steps = [
        *steps_of_files(files, spills, data_set),
        *steps_of_scales(pool, reading, cofactor is None and not old),
        *steps_of_channels(reasons),
    ]
    samples = [_sample(*each, cofactors) for each in zip(files, spills, strict=True)]
    return Study(samples, reading, steps, of_version_2)
