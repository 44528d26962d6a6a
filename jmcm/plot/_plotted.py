"""The rows of a map: their modes, and where they lie."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jmcm._types import Weights
from jmcm.atlas.placing import Places, places_of_points, places_of_rows, training_points
from jmcm.device.engine import Engine
from jmcm.estimator import MCM
from jmcm.io.cells import is_anndata
from jmcm.labels.gaps import own_count_of_unlabelled
from jmcm.labels.labeller import Labeller
from jmcm.plot._values import numbers_in, table_of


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
