"""What a fitted estimator says of any rows."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jmcm.device.engine import Engine
from jmcm.estimator.state import State
from jmcm.labels.labeller import Labeller
from jmcm.labels.p_values import split_p_values
from jmcm.model import draw_points
from jmcm.rows import validation
from jmcm.rows.dlpack import adopted
from jmcm.rows.gaps import Gaps


class Answers(State):
    def predict(self, X: ArrayLike, n_clusters: int | None = None) -> np.ndarray:
        """Return the cluster that each row climbs to."""
        with self._labelling(X) as rows:
            modes = rows.kept(rows.labeller.basins(rows.source))
        return self._state.labels(modes, n_clusters)

    def predict_proba(self, X: ArrayLike, n_clusters: int | None = None) -> np.ndarray:
        """Return the share of each row's density that each cluster's components hold."""
        with self._labelling(X) as rows:
            logs = rows.log_probabilities(n_clusters, 1, distant=False)
        return np.exp(logs, out=logs)

    def predict_log_proba(
        self, X: ArrayLike, temperature: float = 1.0, *, n_clusters: int | None = None
    ) -> np.ndarray:
        """Return the log of ``predict_proba``, which stays finite where that rounds to zero.

        The logs are divided by ``temperature`` and normalised again, so above 1 they are softer.
        """
        validation.check_parameters({"temperature": temperature})
        with self._labelling(X) as rows:
            return rows.log_probabilities(n_clusters, temperature, distant=True)

    def sample(self, key: Any, n: int, cluster: int | None = None) -> np.ndarray:
        """Draw ``n`` rows from the density, or from one ``cluster``. ``key`` may be any seed."""
        state = self._state
        if not isinstance(key, jax.Array):
            key = jax.random.key(validation.draw_seed(key) % (1 << 31))
        points = np.asarray(draw_points(self.model_, key, n, cluster), float)
        return state.user_rows(state.scaled_frame.to_user(points))

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Return the fitted log-density at each row; with reduction, that of its projection."""
        with self._labelling(X) as rows:
            return rows.log_density()

    def score(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean of ``score_samples``."""
        scores = self.score_samples(X)
        weights = validation.check_weights(sample_weight, len(scores))
        return float(np.average(scores, weights=weights))

    def outlier_score(self, X: ArrayLike) -> np.ndarray:
        """Return 0 at a cluster's peak, rising to 1 far away; uniform on a Gaussian cluster."""
        with self._labelling(X) as rows:
            return rows.labeller.outlier_scores(rows.source, rows.labeller.basins(rows.source))

    def split_p_values(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> np.ndarray:
        """Test each split on rows that the fit has not seen, against there being no valley.

        Entry ``j`` is for the split that makes ``j + 2`` clusters: row ``j`` of ``merge_table``.
        Rows with missing values are left out, since the model would fill them with its own valleys.
        """
        X = adopted(X)
        with Engine.local(self.n_devices, X).working() as engine:
            labeller = Labeller(self._state, engine)
            gaps = Gaps.of(self._source(X, engine, sample_weight))
            return split_p_values(labeller, gaps.left_out())
