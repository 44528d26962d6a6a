"""The rows of a map: where they lie, and the colours that tell their clusters apart."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jmcm._types import Weights
from jmcm.atlas.placing import Places, places_of_points, places_of_rows, training_points
from jmcm.device.engine import Engine
from jmcm.estimator import MCM
from jmcm.io.cells import is_anndata
from jmcm.labels.gaps import own_count_of_unlabelled
from jmcm.labels.labeller import Labeller
from jmcm.plot._names import few_of_each, middles
from jmcm.plot._style import N_COLOURS, cluster_colors, unlikeness
from jmcm.plot._values import numbers_in, table_of

_NEIGHBOURS = 6
_DISTINCT = 0.45  # in ``unlikeness``


def _own_places(estimator: MCM, X: Any, coords: Any, n_rows: int) -> tuple[Places, list[str]]:
    if isinstance(coords, str):
        if not (is_anndata(X) and coords in X.obsm):
            raise ValueError(f"coords={coords!r} needs an AnnData as X, with that key in obsm.")
        axes = np.asarray(X.obsm[coords]).T[:2]
        coords = {f"{coords} {at}": values for at, values in enumerate(axes, 1)}
    table = table_of(estimator, X, coords, n_rows, "coords")
    if table.shape[1] != 2:
        raise ValueError(f"coords must have two columns, but it has {table.shape[1]}.")
    return numbers_in(table, "coords"), [name if isinstance(name, str) else "" for name in table]


@dataclasses.dataclass(frozen=True)
class Plotted:
    """Those of ``X``; without it the training rows, or if the model lacks them, its summary."""

    modes: Int[np.ndarray, " n"]
    log_density: Float[np.ndarray, " n"]
    weights: Weights
    places: Places
    axes: list[str] | None = None  # their names, if the places are the user's own
    are_rows: bool = True

    @classmethod
    def of(cls, estimator: MCM, X: Any, coords: Any = None) -> "Plotted":
        fitted, axes = estimator._mapped() if coords is None else estimator._state, None
        if X is not None:
            with estimator._labelling(X) as rows, own_count_of_unlabelled():
                found = rows.labeller.locate(rows.source)
                modes, heights, weights = rows.kept(found.modes), found.log_density, None
                places = places_of_rows(rows) if coords is None else None
        elif coords is None and training_points(fitted) is None:
            return cls._of_summary(estimator)
        else:
            modes, heights, weights = fitted.row_modes, fitted.row_log_density, fitted.row_weights
            places = estimator.to_map() if coords is None else None
        if places is None:
            places, axes = _own_places(estimator, X, coords, len(modes))
        if np.isnan(places).any(axis=1).all():
            raise ValueError("No row has a place on the map: each has too many missing values.")
        return cls(
            modes, heights, np.ones(len(modes)) if weights is None else weights, places, axes
        )

    @classmethod
    def _of_summary(cls, estimator: MCM) -> "Plotted":
        with Engine.local(estimator.n_devices).working() as engine:
            labeller, summary = Labeller(estimator._state, engine), estimator._state.summary
            found = labeller.locate_points(summary.points)
            places = places_of_points(labeller, summary.points)
        return cls(found.modes, found.log_density, summary.weights, places, are_rows=False)

    @property
    def has_place(self) -> Bool[np.ndarray, " n"]:
        return ~np.isnan(self.places).any(axis=1)

    def table(self, estimator: MCM, X: Any, given: Any, argument: str) -> pd.DataFrame:
        if not self.are_rows:
            raise ValueError(f"The model does not hold its training rows, so {argument} needs X.")
        return table_of(estimator, X, given, len(self.modes), argument)


def _neighbours(
    places: Places, labels: np.ndarray, centres: pd.DataFrame
) -> Int[np.ndarray, "p 2"]:
    """Return the pairs of clusters whose dots touch, or whose middles are near."""
    some = few_of_each(labels)
    pairs = []
    for dots, own in ((places[some], labels[some]), (centres.to_numpy(), centres.index.to_numpy())):
        near = KDTree(dots).query(dots, np.arange(min(_NEIGHBOURS + 1, len(dots))) + 1)[1]
        pairs.append(np.column_stack([np.repeat(own, near.shape[1]), own[near].ravel()]))
    both = np.vstack(pairs)
    return np.unique(np.vstack([both, both[:, ::-1]]), axis=0)


def shades_of(places: Places, labels: np.ndarray) -> tuple[pd.DataFrame, Int[np.ndarray, " k+1"]]:
    """Return the clusters' middles, and the number whose colour each takes; noise's is last.

    A cluster has its usual colour, unless a larger neighbour's is too like it.
    """
    centres, shades = middles(places, labels), np.full(labels.max(initial=-1) + 2, -1)
    if not len(centres):
        return centres, shades
    pairs, palette = _neighbours(places, labels, centres), cluster_colors(np.arange(N_COLOURS))
    starts, apart = np.searchsorted(pairs[:, 0], range(len(shades))), unlikeness(palette, palette)
    uses = np.bincount(centres.index % N_COLOURS, minlength=N_COLOURS)
    for cluster in centres.index:
        taken = shades[pairs[starts[cluster] : starts[cluster + 1], 1]]
        options = np.append(cluster % N_COLOURS, np.argsort(uses, kind="stable"))
        gaps = apart[options][:, taken[taken >= 0]].min(axis=1, initial=_DISTINCT)
        shades[cluster] = options[gaps.argmax()]
        uses[shades[cluster]] += gaps.argmax() > 0
    return centres, shades
