"""The table of every task's lessons, which is kept between runs."""

import argparse
import itertools
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from benchmarks.calibration import graphs, tasks, training
from benchmarks.calibration.lessons import lessons_of
from benchmarks.calibration.tasks import Task
from jmcm.hierarchy.rule import Rule

_FILE = graphs.CACHE / "lessons.pickle"
_INDIFFERENT = Rule((), np.zeros((2, 0)), (np.zeros((1, 1, 2)),))


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--again",
        choices=["merges", "fits"],
        help="what an earlier run kept, and a change has outdated: the merges after one to the "
        "rule's inputs, the order or the list of tasks; the fits too after one to an earlier stage",
    )


def _gathered(chosen: Sequence[Task], rule: Rule, pool: Executor) -> pd.DataFrame:
    parts = pool.map(lessons_of, chosen, itertools.repeat(rule), chunksize=8)
    return pd.concat(parts, keys=list(map(tuple, chosen)), names=[*Task._fields, "link"])


def all_lessons(pool: Executor, again: str | None) -> pd.DataFrame:
    """Return the links that a rough rule meets, having learnt from those that separation meets."""
    if again == "fits":
        graphs.forget_fits()
    if again or not _FILE.exists():
        graphs.fit_missing(chosen := tasks.lessons(), pool)
        first = _gathered(chosen, _INDIFFERENT, pool)
        rough = pool.submit(training.train, first, networks=2).result()
        _gathered(chosen, rough, pool).to_pickle(_FILE)
    return pd.read_pickle(_FILE)
