"""Fitting two Gaussians to the rows of each of many components, side by side."""

import dataclasses

import jax
import numpy as np

from jmcm.core.criteria import hidden_costs, prices
from jmcm.core.em import Prior, Step, run_em
from jmcm.core.tiles import Tiling
from jmcm.density.local import LocalMixture
from jmcm.device.padding import pad
from jmcm.mixtures.fitter import Fitter, grouped
from jmcm.mixtures.growth.evidence import Owners, surprise
from jmcm.mixtures.growth.starts import RIVALS, rival_starts
from jmcm.mixtures.growth.worth import Trials
from jmcm.periodic import wrapped

_PARENTS_AT_ONCE = 256
_STEPS = 5
_SUSPECTS = 128


def try_splits(
    fitter: Fitter,
    mixture: LocalMixture,
    prior: Prior,
    owners: Owners,
    rng: np.random.Generator,
) -> Trials:
    """Fit one Gaussian and several pairs to the rows of each component."""
    engine, summary, d = fitter.engine, fitter.summary, fitter.summary.n_features
    # Within a component, the surprising rows tend to come first.
    surprises = surprise(owners.squares, d)
    lots = rng.uniform(size=len(surprises)) / surprises
    shuffled = np.argsort(lots.astype(np.float32))
    # Parents of like size share a batch, so that little of it is padding.
    by_size = np.argsort(np.bincount(owners.components, None, len(mixture.centres)))
    ranks = np.argsort(by_size)
    order, counts = grouped(ranks[owners.components[shuffled]], len(ranks))
    order = shuffled[order]
    rows = owners.rows[order]
    starts = np.append(0, np.cumsum(counts))
    width = _PARENTS_AT_ONCE // (4 if len(counts) <= _PARENTS_AT_ONCE else 1)
    members, results = np.arange(width * RIVALS * 2).reshape(width, -1), []
    options = dataclasses.replace(
        fitter.options, prior=prior, hard_steps=0, fewest_steps=_STEPS, most_steps=_STEPS
    )
    for batch in np.split(np.arange(len(counts)), range(width, len(counts), width)):
        parents, sizes = mixture.take(by_size[batch]), counts[batch]
        places = np.arange(np.clip(sizes.max(), 1, _SUSPECTS))
        suspects = order[starts[batch, None] + np.minimum(places, sizes[:, None] - 1)]
        cutoffs = np.where(sizes > _SUSPECTS, lots[suspects[:, -1]], 1)[:, None]
        chances, seen = np.minimum(cutoffs * surprises[suspects], 1), owners.rows[suspects]
        weights = summary.weights[seen] / chances * (places < np.maximum(sizes, 1)[:, None])
        gaps = wrapped(summary.points[seen] - parents.centres[:, None], mixture.periods)
        moments = rival_starts(parents, gaps, weights, rng, members.size)
        own = rows[starts[batch[0]] : starts[batch[-1] + 1]]
        origins = pad(parents.centres, width)
        tiling = Tiling.by_home(own, sizes, members, engine.n_devices, fitter.length, origins)
        results.append(fitter.run(run_em, fitter.place(tiling, RIVALS), moments, options))
    last = jax.tree.map(
        lambda *parts: np.vstack(parts) if np.ndim(parts[0]) > 1 else np.hstack(parts),
        *engine.fetch(results),
    )
    return _compared(fitter, mixture, last, ranks)


def _compared(fitter: Fitter, parents: LocalMixture, last: Step, places: np.ndarray) -> Trials:
    """Set each pair against the first rival, which is one Gaussian on the same rows."""
    found = last.mixture, last.moments.mass, last.moments.observation_weights
    rivals, masses, each = jax.tree.map(
        lambda leaf: leaf.reshape(-1, RIVALS, 2, *leaf.shape[1:])[places].astype(float), found
    )
    totals = masses.sum(axis=2, keepdims=True) + 1e-300
    # EM scaled the weights of a whole batch to sum to one, and not those of each pair.
    scales = np.log(np.exp(rivals.log_weights).sum(axis=2) + 1e-300)
    heights = last.log_likelihoods[places] - totals[..., 0] * scales
    heights -= np.sum(masses * hidden_costs(fitter.on_host, rivals.whiteners), axis=2)
    costs = prices(fitter.on_host, masses, each, fitter.options)
    extra = costs[:, 1:].sum(axis=2) - costs[:, :1].sum(axis=2)
    log_weights = np.log(masses / totals + 1e-300) + parents.log_weights[:, None, None]
    centres = rivals.centres + parents.centres[:, None, None]
    return Trials(
        parents=dataclasses.replace(parents, whiteners=rivals.whiteners[:, 0, 0]),
        pairs=LocalMixture(centres[:, 1:], log_weights[:, 1:], rivals.whiteners[:, 1:]),
        masses=masses[:, 1:],
        counts=(masses / (each + 1e-300))[:, 1:],
        gains=heights[:, 1:] - heights[:, :1],
        prices=np.maximum(extra, costs[:, 1:].min(axis=2)),
    )
