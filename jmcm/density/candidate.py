"""One fitted mixture among those that a fit chooses from, and the record of them all."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jmcm._types import AnyArray, record
from jmcm.density.local import LocalMixture
from jmcm.density.shared.mixture import Mixture
from jmcm.summary.summary import Summary


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A mixture in the summary's coordinates, and how its fit went."""

    mixture: Mixture | LocalMixture
    log_likelihood: float  # its weighted mean over the rows
    aicc: float
    penalty: float  # AICc's, in the units of the log-likelihood
    converged: bool
    shared: bool  # whether its components have one covariance
    merit: float = -math.inf  # by which the size of a start is chosen

    @property
    def n_components(self) -> int:
        return len(self.mixture.log_weights)


def least_aicc(candidates: Sequence[Candidate]) -> Candidate:
    """Return the best; with so few rows that AICc is infinite throughout, that is the first."""
    return min(candidates, key=lambda candidate: candidate.aicc)


def require_finite(values: AnyArray | float) -> None:
    if not np.isfinite(values).all():
        raise FloatingPointError(
            "The fit of the mixture is not finite. The data may span more orders of magnitude "
            "than float32 holds: enable jax_enable_x64, or transform the columns."
        )


@record
class Path:
    """The mixtures that were tried, coarsest first. NaN marks what was not worked out."""

    bandwidth: Float[np.ndarray, " p"]
    n_components: Int[np.ndarray, " p"]
    log_likelihood: Float[np.ndarray, " p"]
    aicc: Float[np.ndarray, " p"]
    converged: Bool[np.ndarray, " p"]
    n_modes: Float[np.ndarray, " p"]
    chosen: Bool[np.ndarray, " p"]
    shared: Bool[np.ndarray, " p"]

    @classmethod
    def of(
        cls,
        tried: Sequence[Candidate],
        n_modes: Mapping[Candidate, int],
        chosen: Candidate,
        summary: Summary,
        working_length: float,
    ) -> "Path":
        """Record the candidates in the user's units, in which they have that working length."""
        shift = summary.n_features * math.log(working_length)
        return cls(
            bandwidth=working_length * np.array([fit.mixture.bandwidth for fit in tried]),
            n_components=np.array([fit.n_components for fit in tried]),
            log_likelihood=summary.weights.sum()
            * np.array([fit.log_likelihood - shift for fit in tried]),
            aicc=np.array([fit.aicc for fit in tried]) + 2 * summary.n_observations * shift,
            converged=np.array([fit.converged for fit in tried]),
            n_modes=np.array([n_modes.get(fit, np.nan) for fit in tried], float),
            chosen=np.array([fit is chosen for fit in tried]),
            shared=np.array([fit.shared for fit in tried]),
        )
