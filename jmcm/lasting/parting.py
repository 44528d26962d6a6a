"""Fitting some modes more finely, so that given parts of them have modes of their own."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Int
from scipy.linalg import orth
from scipy.sparse import coo_array
from scipy.spatial.distance import pdist
from scipy.special import logsumexp, softmax

from jmcm.core.em import prior_rows
from jmcm.density.local import LocalMixture, joined
from jmcm.device.hosts import Hosts
from jmcm.exceptions import ClusteringWarning
from jmcm.fitted import Fitted, Unedited
from jmcm.hierarchy.numbering import RELATED, shared_weights
from jmcm.hierarchy.standing import commonest
from jmcm.labels.basins import MODE_DTYPE
from jmcm.labels.labeller import Labeller
from jmcm.periodic import wrapped
from jmcm.pipeline.candidates import Choice
from jmcm.pipeline.carrying import carried_densest, stand_ins
from jmcm.pipeline.fitting import assemble_on, with_noise_counted, with_noise_estimated
from jmcm.pipeline.mapping import map_mixture
from jmcm.pipeline.settings import FitContext
from jmcm.rows.lookup import looked_up
from jmcm.rows.source import Source
from jmcm.spanning import connected_pieces
from jmcm.summary.parts import Parts

_APART = 3.5, 4, 5, 8  # deviations between the parts, tried in turn
_AS_THEY_WERE = (
    *("embedding", "remoteness", "noise_threshold", "weight_at_search"),
    *("row_points", "row_weights", "n_earlier_rows", "waiting"),
)


def _working_mixture(fitted: Fitted) -> LocalMixture:
    local, scales = fitted.mixture.scaled().as_local().take(slice(None)), fitted.mixture.scales
    return dataclasses.replace(
        local, centres=local.centres * scales, whiteners=local.whiteners / scales
    )


def _cut_up(mode: LocalMixture, own: Parts, apart: float, prior: float) -> LocalMixture:
    """Give each part of a mode a component, so narrow that the nearest two are that far ``apart``.

    They have one shape, so their borders are flat. The old components stay, faintly, or the outer
    rows would be lost to other clusters.
    """
    origin, periods, shares = mode.centres[0], mode.periods, softmax(mode.log_weights)
    means, sizes = own.means(origin, periods)
    spread = wrapped(mode.centres - origin, periods)
    spread -= shares @ spread
    whole = np.tensordot(shares, mode.covariances, 1) + spread.T * shares @ spread
    gaps = (
        wrapped(own.points - origin, periods) - means[np.unique(own.labels, return_inverse=True)[1]]
    )
    root = np.linalg.cholesky((gaps.T * own.weights @ gaps + prior * whole) / (sizes.sum() + prior))
    offsets = np.linalg.solve(root, (means - means[0]).T)
    across = root @ orth(offsets)
    narrowing = np.clip(pdist(offsets.T).min() / apart, 0.01, 1) ** 2
    covariance = root @ root.T - (1 - narrowing) * across @ across.T
    whiteners = np.tile(np.tril(np.linalg.inv(np.linalg.cholesky(covariance))), (len(sizes), 1, 1))
    faint = -(apart**2) / 4
    log_weights = logsumexp(mode.log_weights) + np.log(-np.expm1(faint) * sizes / sizes.sum())
    old = dataclasses.replace(mode, log_weights=mode.log_weights + faint)
    return joined([old, LocalMixture(origin + means, log_weights, whiteners, periods)])


def _units(links: np.ndarray, n_modes: int) -> Int[np.ndarray, " m"]:
    """Number the sets of modes that ``links`` join, with -1 for a mode that has no link."""
    return np.where(np.isin(np.arange(n_modes), links), connected_pieces(n_modes, links), -1)


def _finer(
    fitted: Fitted, parts: Parts, homes: np.ndarray, units: np.ndarray, apart: float
) -> tuple[LocalMixture, Int[np.ndarray, " l"]]:
    """Cut up each of the ``units`` of modes, where -1 is none.

    Return the new mixture, and the mode that each of its components came from.
    """
    mixture, modes = _working_mixture(fitted), fitted.component_modes
    prior = prior_rows(fitted.summary.n_features) * fitted.summary.row_weight
    totals, whole = np.bincount(parts.labels, parts.weights), np.ones(len(modes), bool)
    pieces, sources = [], []
    for unit in np.unique(units[units >= 0]):
        inside, components = units[homes] == unit, units[modes] == unit
        here = np.bincount(parts.labels, parts.weights * inside)
        # A few strays of another part would get a component, and make all the others narrow.
        inside &= (here >= RELATED * np.minimum(here.max(), totals))[parts.labels]
        own = parts.take(inside)
        if np.ptp(own.labels) and components.any():
            whole &= ~components
            pieces.append(_cut_up(mixture.take(components), own, apart, prior))
            usual = [
                np.bincount(homes[inside][own.labels == p]).argmax() for p in np.unique(own.labels)
            ]
            sources += [modes[components], np.array(usual)]
    return joined([mixture.take(whole), *pieces]), np.concatenate([modes[whole], *sources])


def _mapped(old: Fitted, mixture: LocalMixture, sources: np.ndarray, context: FitContext) -> Fitted:
    """Return the model of a finer mixture, in which each row has the heir of its old mode."""
    found = map_mixture(mixture, old.shares_covariance, old.summary, context)
    if old.holds_every_row:
        rows = Source(old.row_points, old.row_weights)
        points, weights = rows.rows, rows.weights_of(slice(None))
    else:
        points, weights = stand_ins(old, context.engine)
    counted = dataclasses.replace(old.summary, points=points, weights=weights)
    choice = Choice(old.frame, old.summary, found, old.path)
    new = assemble_on(counted, choice, old.working_length, context)
    shape, shift = (len(old.graph.modes), len(new.graph.modes)), np.log(old.mixture.scales).sum()
    shared = shared_weights(sources, new.component_modes, np.exp(mixture.log_weights), shape)
    heirs, parents = np.maximum(commonest(shared)[0], 0), commonest(shared.T)[0]
    return dataclasses.replace(
        new,
        **{name: getattr(old, name) for name in _AS_THEY_WERE},
        row_modes=looked_up(np.append(heirs, -1).astype(MODE_DTYPE), old.row_modes),
        row_log_density=old.row_log_density - np.float32(shift),
        noise_weights=np.bincount(heirs, old.noise_weights, shape[1]),
        unedited=Unedited(old.fitted_peaks()[parents] - shift, old.converged and new.converged),
    )


def _relabelled(old: Fitted, new: Fitted, context: FitContext) -> Fitted:
    """Label again all the rows that the model has kept."""
    labeller = Labeller(new, context.engine)
    if (kept := old.originals) is not None:
        modes = labeller.basins(labeller.embedded(Source(kept.rows)))
        kept = dataclasses.replace(kept, modes=np.where(kept.modes < 0, kept.modes, modes))
    new = dataclasses.replace(
        new, originals=kept, densest=carried_densest(old, new, context.engine)
    )
    if new.row_points is None:
        warnings.warn(
            "The model does not hold its training rows, so labels_ cannot follow the finer fit. "
            "It gives those of a mode that was parted to its largest part. Call predict on them.",
            ClusteringWarning,
            stacklevel=2,
        )
        return new
    rows = Source(new.frame.to_user(new.row_points.astype(float)), new.row_weights)
    located = labeller.locate(rows)
    # The points cannot show a row that is remote from them, or that had too few values.
    unknowable = (old.remoteness is not None) | (rows.weights_of(slice(None)) == 0)
    modes = labeller.without_noise(rows, located.modes)
    modes = np.where(unknowable & (old.row_modes < 0), MODE_DTYPE(-1), modes)
    new = dataclasses.replace(new, row_modes=modes, row_log_density=located.log_density)
    if old.holds_every_row:
        return with_noise_counted(new, rows, located.modes, modes, Hosts())
    if old.remoteness is not None:
        return new
    every = Source(new.frame.to_user(new.summary.points), new.summary.weights)
    return with_noise_estimated(new, every, context)


def lacking_modes(parts: Parts, modes: np.ndarray, shared: coo_array) -> Int[np.ndarray, " p"]:
    """Return the parts of which over a third lies in modes of others."""
    at_home = commonest(shared)[0][modes] == parts.labels
    sizes, kept = (np.bincount(parts.labels, parts.weights * w) for w in (1, at_home))
    return np.flatnonzero(3 * kept < 2 * sizes)


def shares_of(fitted: Fitted, parts: Parts, context: FitContext) -> tuple[np.ndarray, coo_array]:
    """Return the mode of each point, and the weight of each mode in each part."""
    modes = Labeller(fitted, context.engine).locate_points(parts.points).modes
    shape = len(fitted.graph.modes), parts.labels.max(initial=0) + 1
    return modes, shared_weights(modes, parts.labels, parts.weights, shape)


def parted(fitted: Fitted, parts: Parts, wanted: np.ndarray, context: FitContext) -> Fitted:
    """Return a model in which the ``wanted`` parts have modes, or as many of them as can.

    Its clusters are yet to be chosen and numbered. Only the modes that hold those parts change.
    """
    # The paper's components share one covariance, which no piece of one can.
    local: dict[str, Any] = {"covariance": "auto", "bandwidth": "auto", "n_clusters": None}
    context = dataclasses.replace(
        context, settings=dataclasses.replace(context.settings, **local), hosts=Hosts()
    )
    (homes, shared), tried = shares_of(fitted, parts, context), []
    excused = np.setdiff1d(lacking_modes(parts, homes, shared), wanted)
    links = np.tile(np.unique(homes[np.isin(parts.labels, wanted)]), (2, 1))
    for apart in _APART:
        units = _units(links, len(fitted.graph.modes))
        finer = _mapped(fitted, *_finer(fitted, parts, homes, units, apart), context)
        modes, shared = shares_of(finer, parts, context)
        lacking = np.setdiff1d(lacking_modes(parts, modes, shared), excused)
        tried.append((len(lacking), finer))
        if not len(lacking):
            break
        # A narrow part may swallow a mode beside it, which must then be cut up with it.
        for label in lacking:
            strayed_to = np.bincount(modes, parts.weights * (parts.labels == label)).argmax()
            met = np.bincount(homes, parts.weights * (modes == strayed_to))
            large = np.flatnonzero(met >= RELATED * met.max())
            links = np.hstack([links, [large, np.roll(large, 1)]])
    return _relabelled(fitted, min(tried, key=lambda each: each[0])[1], context)
