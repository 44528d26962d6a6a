"""Fitting two Gaussians to the rows of each of many components, side by side."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Float

from jmcm.density.growth.evidence import Owners, surprise
from jmcm.density.growth.worth import Trials
from jmcm.density.local.em import Layout, Moments, Options, Prior, Step, em_kernel
from jmcm.density.local.fit import LocalFitter
from jmcm.density.local.mixture import LocalMixture
from jmcm.density.neighbourhoods import MOST_DENSE
from jmcm.density.tiles import Tiling, grouped
from jmcm.device.padding import capacity, pad
from jmcm.periodic import wrapped

_RIVALS = 4  # the component alone, its two halves, and a seed of each size beside it
_STEPS = 5
_SUSPECTS = 128
_CLUMP_ROWS = (4, 10)
_LOOSER = 1.5  # than the tightest rows of a group, is the whole of it
_SEED_SHARE = 0.05
_HALF_GAP = 0.8  # deviations from the middle of a Gaussian to the mean of one half


def _clumps(
    gaps: Float[np.ndarray, "s t d"], present: Bool[np.ndarray, "s t"]
) -> Iterator[tuple[Float[np.ndarray, "s d"], Float[np.ndarray, " s"]]]:
    """Yield the mean and variance of the clump of each size that a standard normal fits worst.

    That is a peak of the paper's gradient function, with a kernel as wide as the rows ask.
    """
    count, length, d = gaps.shape
    norms = np.einsum("std,std->st", gaps, gaps)
    between = gaps @ np.ascontiguousarray(-2 * gaps.swapaxes(1, 2))
    between += np.where(present, norms, np.inf)[:, None, :]
    ranked = np.sort(between, axis=2)
    # Capped, or a few remote rows would outrank any group.
    terms = np.dstack([gaps, norms, np.minimum(norms, d + 5 * (2 * d) ** 0.5), np.ones_like(norms)])
    for size in _CLUMP_ROWS:
        reach = np.minimum(ranked[:, :, min(size, length) - 1, None], np.finfo(ranked.dtype).max)
        sums = (between <= reach).astype(terms.dtype) @ terms
        means = sums / sums[:, :, -1:]
        variances = np.maximum(means[:, :, d] - np.sum(means[:, :, :d] ** 2, axis=2), 1e-4) / d
        scores = np.where(present, means[:, :, d + 1] - d * np.log(variances), -np.inf)
        best = np.arange(count), scores.argmax(axis=1)
        yield means[best][:, :d], np.minimum(_LOOSER * variances[best], 1)


def _starts(
    parents: LocalMixture,
    gaps: Float[np.ndarray, "s t d"],
    present: Bool[np.ndarray, "s t"],
    rng: np.random.Generator,
    slots: int,
) -> Moments:
    """Return the rivals that each parent's trial starts from, measured from its centre."""
    (count, d), roots = parents.centres.shape, np.linalg.inv(parents.whiteners)
    # In the parent's deviations, a direction that leans to its longest axis.
    directions = rng.normal(size=(count, d, 1))
    for _ in range(2):
        directions = roots.swapaxes(1, 2) @ (roots @ directions)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    centres = np.zeros((count, _RIVALS, 2, d))
    centres[:, 1] = _HALF_GAP * (roots @ directions).swapaxes(1, 2) * [[1], [-1]]
    covariances = np.tile((roots @ roots.swapaxes(1, 2))[:, None, None], (1, _RIVALS, 2, 1, 1))
    covariances -= centres[..., :, None] * centres[..., None, :]
    whitened = np.clip(gaps @ parents.whiteners.swapaxes(1, 2), -1e9, 1e9).astype(np.float32)
    for rival, (means, variances) in enumerate(_clumps(whitened, present), 2):
        centres[:, rival, 1] = (roots @ means[..., None])[..., 0]
        covariances[:, rival, 1] *= variances[:, None, None]
    shares = np.array([[1, 0], [0.5, 0.5], *[[1 - _SEED_SHARE, _SEED_SHARE]] * 2])
    mass = np.exp(parents.log_weights)[:, None, None] * shares
    return Moments.exactly(
        mass.ravel(), centres.reshape(-1, d), covariances.reshape(-1, d, d), slots
    )


def try_splits(
    fitter: LocalFitter,
    mixture: LocalMixture,
    prior: Prior,
    owners: Owners,
    rng: np.random.Generator,
) -> Trials:
    """Fit one Gaussian and several pairs to the rows of each component."""
    engine, points, d = fitter.engine, fitter.summary.points, fitter.summary.n_features
    # Within a component, the surprising rows tend to come first.
    lots = rng.uniform(size=len(owners.rows)) / surprise(owners.squares, d)
    shuffled = np.argsort(lots.astype(np.float32))
    # Parents of like size share a batch, so that little of it is padding.
    by_size = np.argsort(np.bincount(owners.components, None, len(mixture.centres)))
    ranks = np.argsort(by_size)
    order, counts = grouped(ranks[owners.components[shuffled]], len(ranks))
    rows = owners.rows[shuffled[order]]
    starts = np.append(0, np.cumsum(counts))
    width = capacity(0) if len(counts) <= MOST_DENSE else MOST_DENSE
    members, room = np.arange(width * _RIVALS * 2).reshape(width, -1), len(fitter.points.points)
    options = Options(1.0 - fitter.diagonal, False, prior)
    steps, results = engine.share((np.zeros(_STEPS, bool), options)), []
    for batch in np.split(np.arange(len(counts)), range(width, len(counts), width)):
        parents, sizes = mixture.take(by_size[batch]), counts[batch]
        places = np.arange(np.clip(sizes.max(), 1, _SUSPECTS))
        suspects = starts[batch, None] + np.minimum(places, sizes[:, None] - 1)
        gaps = wrapped(points[rows[suspects]] - parents.centres[:, None], mixture.periods)
        seen = gaps, places < np.maximum(sizes, 1)[:, None]
        moments = engine.share(_starts(parents, *seen, rng, members.size))
        own = rows[starts[batch[0]] : starts[batch[-1] + 1]]
        tiling = Tiling.by_home(own, sizes, members, engine, pad(parents.centres, width), room)
        layout = Layout.of(tiling, fitter.points, False, engine, _RIVALS)
        results.append(em_kernel(layout, fitter.points, tiling, moments, *steps)[0])
    last = jax.tree.map(
        lambda *parts: np.vstack(parts) if np.ndim(parts[0]) > 1 else np.hstack(parts),
        *engine.fetch(results),
    )
    return _compared(fitter, mixture, last, ranks)


def _compared(fitter: LocalFitter, parents: LocalMixture, last: Step, places: np.ndarray) -> Trials:
    """Set each pair against the first rival, which is one Gaussian on the same rows."""
    found = last.mixture, last.moments.mass, last.moments.observation_weights
    rivals, masses, each = jax.tree.map(
        lambda leaf: leaf.reshape(-1, _RIVALS, 2, *leaf.shape[1:])[places].astype(float), found
    )
    totals = masses.sum(axis=2, keepdims=True) + 1e-300
    # EM scaled the weights of a whole batch to sum to one, and not those of each pair.
    scales = np.log(np.exp(rivals.log_weights).sum(axis=2) + 1e-300)
    heights = last.log_likelihoods[places] - totals[..., 0] * scales
    heights -= np.sum(masses * fitter.hidden_costs(rivals.whiteners), axis=2)
    prices = fitter.prices(masses, each)
    extra = prices[:, 1:].sum(axis=2) - prices[:, :1].sum(axis=2)
    log_weights = np.log(masses / totals + 1e-300) + parents.log_weights[:, None, None]
    centres = rivals.centres + parents.centres[:, None, None]
    return Trials(
        parents=dataclasses.replace(parents, whiteners=rivals.whiteners[:, 0, 0]),
        pairs=LocalMixture(centres[:, 1:], log_weights[:, 1:], rivals.whiteners[:, 1:]),
        masses=masses[:, 1:],
        counts=(masses / (each + 1e-300))[:, 1:],
        gains=heights[:, 1:] - heights[:, :1],
        prices=np.maximum(extra, prices[:, 1:].min(axis=2)),
    )
