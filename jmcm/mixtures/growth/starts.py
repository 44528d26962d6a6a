"""The pairs of Gaussians that a component's trial starts from."""

import numpy as np
from jaxtyping import Float

from jmcm.core.em import Moments
from jmcm.density.local import LocalMixture
from jmcm.mixtures.growth.worth import FEWEST_ROWS

RIVALS = 4  # the component alone, its two halves, and a seed of each size beside it
_CLUMP_ROWS = 10
_LOOSER = 1.5  # than the tightest rows of a group, is the whole of it
_SEED_SHARE = 0.05
_HALF_GAP = 0.8  # deviations from the middle of a Gaussian to the mean of one half

_Seed = tuple[Float[np.ndarray, "s d"], Float[np.ndarray, " s"]]
"""A mean and a variance for each parent."""


def _seeds(gaps: Float[np.ndarray, "s t d"], shares: Float[np.ndarray, "s t"]) -> list[_Seed]:
    """Return the speck that a standard normal fits worst, and the clump that would gain most.

    Each is a peak of the paper's gradient function, with a kernel as wide as the rows ask.
    """
    (count, length, d), present = gaps.shape, shares > 0
    norms = np.einsum("std,std->st", gaps, gaps)
    between = gaps @ np.ascontiguousarray(-2 * gaps.swapaxes(1, 2))
    between += np.where(present, norms, np.inf)[:, None, :]
    ranked = np.sort(between, axis=2)
    # Capped, or a few remote rows would outrank any group.
    capped = np.minimum(norms, d + 5 * (2 * d) ** 0.5)
    terms = np.dstack([gaps, norms, capped, shares.astype(norms.dtype), np.ones_like(norms)])
    seeds = []
    for size in (FEWEST_ROWS, _CLUMP_ROWS):
        reach = np.minimum(ranked[:, :, min(size, length) - 1, None], np.finfo(ranked.dtype).max)
        sums = (between <= reach).astype(terms.dtype) @ terms
        means, share = sums / sums[:, :, -1:], sums[:, :, -2]
        variances = np.maximum(means[:, :, d] - np.sum(means[:, :, :d] ** 2, axis=2), 1e-4) / d
        gains = 0.5 * (means[:, :, d + 1] - d * np.log(variances) - d)
        if size == _CLUMP_ROWS:  # The suspects crowd the tails, so weigh what they stand for.
            gains = share * (gains + np.log(share))
        best = np.arange(count), np.where(present, gains, -np.inf).argmax(axis=1)
        seeds.append((means[best][:, :d], np.minimum(_LOOSER * variances[best], 1)))
    return seeds


def _half_gaps(parents: LocalMixture, rng: np.random.Generator) -> Float[np.ndarray, "s d"]:
    """Return the way from each centre to that of one half, leaning to its longest axis."""
    roots = np.linalg.inv(parents.whiteners)
    directions = rng.normal(size=parents.centres.shape)[..., None]
    for _ in range(2):
        directions = roots.swapaxes(1, 2) @ (roots @ directions)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return _HALF_GAP * (roots @ directions)[..., 0]


def rival_starts(
    parents: LocalMixture,
    gaps: Float[np.ndarray, "s t d"],
    weights: Float[np.ndarray, "s t"],
    rng: np.random.Generator,
    slots: int,
) -> Moments:
    """Return each parent's rivals, measured from its centre, as are the ``gaps`` of its suspects.

    A suspect has the weight of the rows that it stands for. Padding has none.
    """
    (count, d), roots = parents.centres.shape, np.linalg.inv(parents.whiteners)
    centres = np.zeros((count, RIVALS, 2, d))
    centres[:, 1] = _half_gaps(parents, rng)[:, None] * [[1], [-1]]
    covariances = np.tile((roots @ roots.swapaxes(1, 2))[:, None, None], (1, RIVALS, 2, 1, 1))
    covariances -= centres[..., :, None] * centres[..., None, :]
    whitened = np.clip(gaps @ parents.whiteners.swapaxes(1, 2), -1e9, 1e9).astype(np.float32)
    shares = np.maximum(weights / weights.sum(axis=1, keepdims=True), 1e-30 * (weights > 0))
    for rival, (means, variances) in enumerate(_seeds(whitened, shares), 2):
        centres[:, rival, 1] = (roots @ means[..., None])[..., 0]
        covariances[:, rival, 1] *= variances[:, None, None]
    splits = np.array([[1, 0], [0.5, 0.5], *[[1 - _SEED_SHARE, _SEED_SHARE]] * 2])
    mass = np.exp(parents.log_weights)[:, None, None] * splits
    return Moments.exactly(
        mass.ravel(), centres.reshape(-1, d), covariances.reshape(-1, d, d), slots
    )
