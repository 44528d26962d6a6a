"""The error rate and the power of ``split_p_values``, by simulation."""

import functools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import jmcm
from benchmarks import data
from benchmarks.report import show

_ROWS = 500
_FITS = 10
_TESTS_PER_FIT = 40


def _two_gaussians(gap: float, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return rng.normal(size=(_ROWS, 2)) + np.outer(rng.integers(2, size=_ROWS), [gap, 0])


def _row(name: str, draw: Callable[[int], np.ndarray]) -> dict[str, object]:
    """Force a split in two, and test it on fresh samples."""
    p_values = []
    for seed in range(_FITS):
        with warnings.catch_warnings(action="ignore", category=jmcm.ClusteringWarning):
            est = jmcm.MCM(2).fit(draw(seed))
        fresh = _FITS + seed * _TESTS_PER_FIT + np.arange(_TESTS_PER_FIT)
        p_values += [est.split_p_values(draw(int(other)))[0] for other in fresh]
    rates = {f"p < {level}": np.mean(np.less(p_values, level)) for level in (0.05, 0.01)}
    return {"data": name, "tests": len(p_values)} | rates


def main() -> None:
    rows = [
        _row(f"one {kind}, d = {d}", functools.partial(data.unimodal, kind, _ROWS, d))
        for kind in data.UNIMODAL
        for d in (1, 2, 5)
    ]
    for gap in (3, 4, 5):
        rows.append(_row(f"two Gaussians, {gap} apart", functools.partial(_two_gaussians, gap)))
    show(f"Share of top splits rejected: {_ROWS} rows fitted, {_ROWS} held out", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
