"""Passes over any number of rows with a fitted mixture, one slab at a time."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy.special import gammainc

from jmcm._types import PyTree
from jmcm.density.frame import Frame
from jmcm.device.engine import Engine
from jmcm.device.padding import capacity, pad
from jmcm.exceptions import ClusteringWarning
from jmcm.model import cluster_shares
from jmcm.morse.ascent import Targets
from jmcm.morse.basins import find_basins
from jmcm.morse.terrain import Terrain, log_densities
from jmcm.pipeline.result import Fitted
from jmcm.pipeline.survey import mixture_terrain, mode_targets
from jmcm.source import Source

MODE_DTYPE = np.int16
_OWN_ROWS = 1.5


def basins_by_slab(
    source: Source, frame: Frame, terrain: Terrain, targets: Targets
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the position of each slab, and its rows' modes, log-densities and weights."""
    n_unfinished = 0
    for where, rows, weights in source.slabs("labelling"):
        modes, log_density, unfinished = find_basins(terrain, targets, frame.to_working(rows))
        n_unfinished += unfinished
        yield where, modes, log_density, weights
    if n_unfinished:
        warnings.warn(
            f"The ascent of {n_unfinished} rows did not finish, and they went to the mode nearest "
            "to where it stopped. A larger step_size takes fewer steps.",
            ClusteringWarning,
            stacklevel=2,
        )


def shares_kernel(shared: PyTree, block: PyTree) -> jax.Array:
    """Return the clusters' probabilities for a block of rows."""
    mixture, membership = shared
    return jax.vmap(functools.partial(cluster_shares, mixture, membership))(block[0])


class Labeller:
    """Answers questions about rows, in blocks of fixed shape so that nothing compiles again."""

    def __init__(self, fitted: Fitted, engine: Engine) -> None:
        self.fitted, self.engine, self.frame = fitted, engine, fitted.unit_frame
        self.terrain = mixture_terrain(fitted.mixture, float(fitted.step_size), engine)

    def basins(self, source: Source) -> np.ndarray:
        """Return the mode that each row climbs to."""
        modes = np.empty(len(source), MODE_DTYPE)
        targets = mode_targets(self.fitted.graph)
        for where, found, _, _ in basins_by_slab(source, self.frame, self.terrain, targets):
            modes[where] = found
        return modes

    def without_noise(self, source: Source, modes: np.ndarray) -> np.ndarray:
        """Return ``modes`` with -1 for the rows whose outlier score passes the threshold."""
        if self.fitted.noise_threshold >= 1:
            return modes
        noise = self.outlier_scores(source, modes) > self.fitted.noise_threshold
        return np.where(noise, MODE_DTYPE(-1), modes)

    def log_density(self, source: Source) -> np.ndarray:
        def in_user_units(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
            return log_densities(self.terrain, points) + self.frame.log_volume(rows.astype(float))

        return self._map(source, in_user_units)

    def probabilities(self, source: Source, n_clusters: int | None) -> np.ndarray:
        membership = self.fitted.model(n_clusters).component_membership
        k = membership.shape[1]
        padded = pad(pad(membership.T, capacity(k), 0).T, self.terrain.mode_slots, 0)
        shared = (self.terrain.log_density, self.engine.share(padded))

        def normalised(_: np.ndarray, points: np.ndarray) -> np.ndarray:
            shares = self.engine.map_rows(shares_kernel, shared, points)[:, :k].astype(float)
            return shares / shares.sum(axis=1, keepdims=True)

        return self._map(source, normalised, k)

    def outlier_scores(self, source: Source, modes: np.ndarray) -> np.ndarray:
        """Return the share of a Gaussian that lies nearer its peak, in density, than each row.

        A lone training row gets a component of its own, and so would vouch for itself. Each
        component therefore gives up about the weight of one row first.
        """
        fitted, mixture = self.fitted, self.fitted.mixture
        weights = np.exp(mixture.log_weights)
        own = min(_OWN_ROWS / fitted.summary.n_observations, weights.max() / 2)
        with np.errstate(divide="ignore"):
            others = dataclasses.replace(mixture, log_weights=np.log(np.maximum(weights - own, 0)))
        terrain = mixture_terrain(others, float(fitted.step_size), self.engine)
        clusters = fitted.mode_clusters(None)
        peaks = np.full(clusters.max() + 1, -np.inf)
        np.maximum.at(peaks, clusters, fitted.graph.mode_log_density)
        depth = peaks[clusters][modes] - self._map(source, lambda _, x: log_densities(terrain, x))
        return gammainc(len(mixture.scales) / 2, np.maximum(depth, 0))

    def _map(
        self, source: Source, function: Callable[[np.ndarray, np.ndarray], np.ndarray], *shape: int
    ) -> np.ndarray:
        result = np.empty((len(source), *shape))
        for where, rows, _ in source.slabs("scoring"):
            result[where] = function(rows, self.frame.to_working(rows))
        return result
