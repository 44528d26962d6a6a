"""The estimator's map, which is learnt on first use."""

import dataclasses

import jax
import numpy as np
from numpy.typing import ArrayLike

from jmcm.atlas.learning import learn_charts
from jmcm.atlas.placing import is_flat, places_of_points, places_of_rows, training_points
from jmcm.atlas.pytree import Map
from jmcm.device.engine import Engine
from jmcm.estimator.state import State
from jmcm.fitted import Fitted
from jmcm.labels.labeller import Labeller
from jmcm.rows.validation import draw_seed


class Maps(State):
    def to_map(self, X: ArrayLike | None = None) -> np.ndarray:
        """Return each row's place on a map of the clusters; by default, the training rows'.

        Neighbours lie near each other, but the distances between clusters mean little.
        """
        points = training_points(self._state)
        if X is not None:
            self._mapped()
            with self._labelling(X) as rows:
                return places_of_rows(rows)
        if points is None:
            raise ValueError(
                "This model does not hold its training rows; large and older ones do not. "
                "Give them as X."
            )
        with Engine.local(self.n_devices).working() as engine:
            places = places_of_points(Labeller(self._mapped(), engine), points)
        if not self._state.marks_noise:  # Then a row with no mode had too many missing values.
            places[self._state.row_modes < 0] = np.nan
        return places

    @property
    def map_(self) -> Map:
        """The map as a callable pytree, for use under ``jit``, ``vmap`` and ``grad``."""
        return Map.of(self._mapped(), self.model_)

    def _mapped(self) -> Fitted:
        if self._state.charts is None and not is_flat(self._state):
            # The first use may be inside a function that is being traced.
            with jax.core.eval_context(), Engine.local(self.n_devices).working() as engine:
                charts = learn_charts(
                    Labeller(self._state, engine),
                    np.random.default_rng(draw_seed(self.random_state)),
                )
            self._fitted = dataclasses.replace(self._state, charts=charts)
        return self._state

    def __dir__(self) -> list[str]:
        # scikit-learn reads every attribute that is listed, to complete names or show a pipeline.
        return [name for name in object.__dir__(self) if name != "map_" and hasattr(self, name)]
