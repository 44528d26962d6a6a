"""Fitting rows with missing values: draw them from a first density, and fit the rows so completed.

A mean in their place would make a mode of its own.
"""

import dataclasses
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from jmcm.device.hosts import Hosts
from jmcm.exceptions import ClusteringWarning
from jmcm.fitted import Fitted
from jmcm.hierarchy.losses import LossTable
from jmcm.labels.gaps import Completed, Marginals
from jmcm.labels.labeller import Labeller
from jmcm.pipeline.fitting import fit_rows, with_noise_counted
from jmcm.pipeline.keeping import with_points
from jmcm.pipeline.settings import FitContext
from jmcm.rows.gaps import Gaps, too_empty
from jmcm.rows.hashing import hash_gappy_rows
from jmcm.rows.source import Source

_FIRST_ROWS = 4096


def _lowest(rows: np.ndarray, weights: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Keep the distinct rows of lowest hash, so that neither order nor copies matter."""
    _, first, codes = np.unique(hash_gappy_rows(rows, seed), return_index=True, return_inverse=True)
    return rows[first[:_FIRST_ROWS]], np.bincount(codes, weights)[:_FIRST_ROWS]


def _sample(source: Source, seed: int, hosts: Hosts) -> tuple[np.ndarray, np.ndarray]:
    rows, weights = np.empty((0, source.n_features)), np.empty(0)
    for _, slab, own in source.slabs("sampling"):
        usable = (own > 0) & ~too_empty(np.isnan(slab))
        rows, weights = _lowest(
            np.vstack([rows, slab[usable]]), np.append(weights, own[usable]), seed
        )
    rows, weights = hosts.concatenate(rows, weights)
    return _lowest(rows, weights, seed)


def _from_neighbours(rows: np.ndarray, names: Sequence[str] | None) -> np.ndarray:
    """Give each gap the value of the nearest row that has one."""
    from sklearn.impute import KNNImputer  # slow to import

    missing = np.isnan(rows)
    for column in np.flatnonzero(missing.all(axis=0))[:1]:
        name = repr(names[column]) if names else column
        raise ValueError(f"Column {name} is NaN in all the rows, or nearly all. Drop it.")
    low, middle, high = np.nanquantile(rows, [0.05, 0.5, 0.95], axis=0)
    extents = np.where(high > low, high - low, np.nanmax(np.abs(rows - middle), axis=0))
    extents[extents == 0] = 1
    scaled = np.clip((rows - middle) / extents, -1e100, 1e100)
    imputer = KNNImputer(n_neighbors=1).set_output(transform="default")  # whatever the user set
    return np.where(missing, imputer.fit_transform(scaled) * extents + middle, rows)


def _rounded_alike(drawn: np.ndarray, missing: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """In a column of few distinct values, draws take those, or the fit would see no rounding."""
    for column, seen in enumerate(sample.T):
        levels = np.unique(seen := seen[~np.isnan(seen)])
        if 0 < 2 * len(levels) <= len(seen):
            own = missing[:, column]
            borders = levels[1:] / 2 + levels[:-1] / 2
            drawn[own, column] = levels[np.searchsorted(borders, drawn[own, column])]
    return drawn


def _first_fit(sample: Source, seed: int, context: FitContext) -> Fitted:
    """Only its density is used."""
    settings = dataclasses.replace(
        context.settings, n_clusters=1, resolution=1.0, noise_threshold=None
    )
    alone = FitContext(settings, context.engine, Hosts(), np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=ClusteringWarning):
        return fit_rows(sample, alone)


def _relabelled(fitted: Fitted, gaps: Gaps, context: FitContext, recount: bool) -> Fitted:
    """Label the rows as ``predict`` would, whatever was drawn for them."""
    rows = Completed(labeller := Labeller(fitted, context.engine), gaps)
    located = labeller.locate(rows.source)
    # A completed row lies too near its component's centre, so its draw's height is the fairer.
    same = located.modes == fitted.row_modes
    heights = np.where(same, fitted.row_log_density, located.log_density)
    kept = rows.kept(located.modes)
    fitted = dataclasses.replace(fitted, row_modes=kept, row_log_density=heights)
    fitted = with_points(fitted, rows.source)
    if not recount:
        return fitted
    weights = rows.source.weights_of(slice(None))
    own = LossTable.of_rows(fitted.losses.levels, located.modes, heights, weights)
    pools = context.hosts.concatenate(own.modes, own.weights, own.heights)
    fitted = dataclasses.replace(fitted, losses=LossTable(own.levels, *pools))
    return with_noise_counted(fitted, rows.source, located.modes, kept, context.hosts)


def fit_with_gaps(
    source: Source,
    context: FitContext,
    fit: Callable[[Source], Fitted],
    earlier: Fitted | None = None,
) -> Fitted:
    """Run ``fit`` on complete rows. A stream's ``earlier`` state knows more than a batch does."""
    gaps = Gaps.of(source)
    if not (source.allow_missing and context.hosts.add(np.array(len(gaps.index)))[0]):
        return fit(source)
    with context.timing("gaps"):
        seed, missing = int(context.rng.integers(1 << 31)), np.isnan(gaps.rows)
        sample, weights = _sample(source, seed, context.hosts)
        if not len(sample):
            raise ValueError("Every row lacks over two thirds of its values. Drop empty columns.")
        first = earlier or _first_fit(
            Source(_from_neighbours(sample, source.names), weights), seed, context
        )
        drawn = Marginals(Labeller(first, context.engine), gaps.rows).drawn(seed)
        filled = gaps.filled(_rounded_alike(drawn, missing, sample), too_empty(missing))
    fitted = fit(filled)
    del filled
    with context.timing("gaps"):
        return _relabelled(fitted, gaps, context, recount=earlier is None)
