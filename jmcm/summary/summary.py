"""A weighted summary of all the rows, on which the density is fitted."""

import numpy as np
from jaxtyping import Float

from jmcm._types import Points, Weights, record
from jmcm.device.precision import finest_scale

HEAVIEST_OBSERVATION = 20  # times the mean
FINEST_SHARE = 1 / 256
"""Of the weight: a summary of the usual size holds too few rows of a lighter group to judge it."""


@record
class Summary:
    """Weighted rows in working coordinates. Small data has one point for each distinct row."""

    points: Points
    weights: Weights
    counts: Float[np.ndarray, " n"]  # the independent observations behind each weight
    rounding_variance: Float[np.ndarray, " d"]
    row_weight: float  # of one typical row of the data
    spread: float | None = None  # if the points have climbed, their squared gap from neighbours

    @property
    def climbed(self) -> bool:
        return self.spread is not None

    @property
    def n_features(self) -> int:
        return self.points.shape[1]

    @property
    def n_rows(self) -> float:
        """The size of the data, in typical rows."""
        return float(self.weights.sum() / self.row_weight)

    @property
    def heaviest_observation(self) -> float:
        """Caps an observation's weight, or one value that many rows share would count as noise."""
        return HEAVIEST_OBSERVATION * float(self.weights.sum() / self.counts.sum())

    @property
    def observation_weight(self) -> float:
        """The weight that carries as much sampling error as one row of an unweighted sample."""
        each = np.minimum(self.weights / self.counts, self.heaviest_observation)
        return float(np.average(each, weights=self.weights))

    @property
    def n_observations(self) -> float:
        """Kish's effective size of the summary."""
        return float(self.weights.sum() / self.observation_weight)

    @property
    def hidden_variance(self) -> Float[np.ndarray, " d"]:
        return self.rounding_variance + finest_scale() ** 2
