"""A full shared covariance, which is a diagonal one along turned axes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jmcm.density.candidate import Candidate
from jmcm.density.placed import PlacedMixture
from jmcm.device.engine import Engine
from jmcm.summary.summary import Summary
from jmcm.summary.tilt import whitening_axes

_MOST_COMPONENTS = 16  # many small ones would hide a tilt


def tilt_of_components(
    tried: Sequence[Candidate], best: Candidate, summary: Summary, engine: Engine
) -> Float[np.ndarray, "d d"] | None:
    """Return axes that decorrelate the points about the components of a wide fit, if that pays."""
    wider = [fit.mixture for fit in tried if fit.mixture.bandwidth >= best.mixture.bandwidth]
    few = [mixture for mixture in wider if len(mixture.centres) <= _MOST_COMPONENTS] or wider[:1]
    mixture = min(few, key=lambda mixture: mixture.bandwidth)
    scales = np.asarray(mixture.scales)
    points, centres = summary.points / scales, mixture.centres / scales
    shares = softmax(
        PlacedMixture.of(mixture, engine, indexing=False).log_joints(points)[1], axis=1
    )
    shares *= summary.weights[:, None] / summary.weights.sum()
    scatter = np.diag(summary.hidden_variance / scales**2 + 1e-9)
    for centre, share in zip(centres, shares.T, strict=True):
        near = share > 1e-12 * share.max()
        gaps = points[near] - centre
        scatter += gaps.T * share[near] @ gaps
    axes = whitening_axes(scatter)
    return None if axes is None else axes / scales[:, None] * np.exp(np.log(scales).mean())
