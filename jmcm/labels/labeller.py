"""Passes over any number of rows with a fitted model, one slab at a time."""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import gammainc, log_softmax

from jmcm._types import Points, PyTree
from jmcm.coordinates.frame import Frame
from jmcm.coordinates.projection import Projector
from jmcm.density.placed import PlacedMixture
from jmcm.device.engine import Engine
from jmcm.device.lanes import map_lanes
from jmcm.device.padding import capacity, pad, widened
from jmcm.device.plan import Plan
from jmcm.fitted import Fitted
from jmcm.labels.basins import MODE_DTYPE, NO_CHANCE, basins_of, cluster_logs
from jmcm.labels.description import Profiles
from jmcm.labels.locating import Located, locate_rows
from jmcm.rows.source import Source

_OWN_ROWS = 1.5
_ROUNDING = 1e-5  # of a column's usual size
_MOST_DESCRIBED = 1 << 23  # values


def logs_kernel(shared: PyTree, block: PyTree, plan: Plan) -> Float[Array, "n k"]:
    """Return the clusters' log-probabilities for a block of rows."""
    return map_lanes(functools.partial(cluster_logs, *shared), block[0], plan)


def tempered(logs: Float[np.ndarray, "n k"], temperature: float) -> Float[np.ndarray, "n k"]:
    """Divide log-probabilities by a temperature, and make them sum to one in float64."""
    held = ~(logs <= NO_CHANCE)
    return np.where(held, log_softmax(np.where(held, logs / temperature, -np.inf), 1), NO_CHANCE)


class Labeller:
    """Answers questions about rows, in blocks of fixed shape so that nothing compiles again.

    It takes rows as the frame does, so the user's go through ``embedded`` first.
    """

    def __init__(self, fitted: Fitted, engine: Engine) -> None:
        self.fitted, self.engine, self.frame = fitted, engine, fitted.scaled_frame
        self.placed = PlacedMixture(fitted.mixture, fitted.neighbours, engine)
        self.finder = basins_of(self.placed.local, *fitted.basin_rule, self.placed.slots)

    def embedded(self, source: Source) -> Source:
        embedding = self.fitted.embedding
        return source if embedding is None else embedding.apply(source, self.engine)

    def locate(self, source: Source) -> Located:
        return locate_rows(Projector(source, self.frame, self.engine), self.placed, self.finder)

    def locate_points(self, points: Points) -> Located:
        """The same for points in working coordinates."""
        return locate_rows(self.projector_of(points), self.placed, self.finder)

    def projector_of(self, points: Points) -> Projector:
        frame = Frame.identity(points.shape[1]).divided_by(np.asarray(self.fitted.mixture.scales))
        return Projector(Source(points), frame, self.engine)

    def basins(self, source: Source) -> Int[np.ndarray, " n"]:
        """Return the mode that each row climbs to."""
        return self.locate(source).modes

    def without_noise(self, source: Source, modes: np.ndarray) -> Int[np.ndarray, " n"]:
        """Return ``modes`` with -1 for the rows that are noise."""
        fitted = self.fitted
        if fitted.noise_threshold < 1:
            noise = self.outlier_scores(source, modes) > fitted.noise_threshold
        elif np.isfinite(fitted.background.log_density):
            foreground = self._reweighted(source, fitted.background.foreground_weights)
            noise = foreground < fitted.background.log_density
        else:
            return modes
        return np.where(noise, MODE_DTYPE(-1), modes)

    def profiles(self, n_clusters: int | None) -> Profiles:
        """Describe the clusters by the original rows, or else by the summary's points."""
        fitted, summary = self.fitted, self.fitted.summary
        if (kept := fitted.originals) is not None:
            rows, modes, weights = kept.rows.astype(float), kept.modes, kept.weights
        else:
            step = 1 + len(summary.points) * fitted.n_features // _MOST_DESCRIBED
            rows, weights = fitted.frame.to_user(summary.points[::step]), summary.weights[::step]
            rows, modes = fitted.user_rows(rows), self.basins(Source(rows))
            # A zero comes back from the points with an error, and perhaps a sign.
            rows = np.where(np.abs(rows) < _ROUNDING * np.abs(rows).mean(axis=0), 0, rows)
        labels, k = fitted.labels(modes, n_clusters), fitted.mode_clusters(n_clusters).max() + 1
        return Profiles.of(rows, labels, weights, k, fitted.periods)

    def log_density(self, source: Source) -> Float[np.ndarray, " n"]:
        def in_user_units(rows: np.ndarray, points: Points) -> np.ndarray:
            return self.placed.log_densities(points) + self.frame.log_volume(rows.astype(float))

        return self._map(source, in_user_units)

    def log_probabilities(
        self, source: Source, n_clusters: int | None, temperature: float, distant: bool
    ) -> Float[np.ndarray, "n k"]:
        """If ``distant`` clusters' figures are wanted too, every row meets every component."""
        whole = PlacedMixture.of(self.fitted.mixture, self.engine, indexing=False)
        clusters, placed = self.fitted.mode_clusters(n_clusters), whole if distant else self.placed
        k, slots, placed = clusters.max() + 1, capacity(len(clusters), placed.slots), placed.widened
        finder, *clustering = self.engine.share(
            (self.finder.widened(placed.width), pad(clusters, slots), np.zeros(capacity(k)), 1.0)
        )
        shared = finder, placed.density, *clustering

        def answer(_: np.ndarray, points: Points) -> np.ndarray:
            rows = widened(points, placed.width)
            logs = self.engine.map_rows(logs_kernel, shared, rows, placed.cost, width=capacity(k))
            return tempered(logs[:, :k].astype(float), temperature)

        return self._map(source, answer, k)

    def outlier_scores(self, source: Source, modes: np.ndarray) -> Float[np.ndarray, " n"]:
        """Return about the share of rows that are less unusual than each.

        A climb takes even a stranger to some cluster, so then remoteness alone counts. Otherwise
        the greater of two shares does, squared so that it is uniform again.
        """
        remoteness, remote = self.fitted.remoteness, source.remoteness
        if remoteness is None:
            return self._depths(source, modes)
        if remoteness.slopes is not None:
            remote = self._map(source, lambda rows, _: remoteness.in_frame(self.fitted.frame, rows))
        shares = np.zeros(len(source)) if remote is None else remoteness.shares(remote)
        if self.fitted.summary.climbed:
            return shares
        return np.maximum(shares, self._depths(source, modes)) ** 2

    def _depths(self, source: Source, modes: np.ndarray) -> Float[np.ndarray, " n"]:
        """Return the share of a Gaussian that lies nearer its peak, in density, than each row.

        A lone training row gets a component of its own, and so would vouch for itself. Each
        component therefore gives up about the weight of one row first.
        """
        fitted = self.fitted
        weights = np.exp(fitted.mixture.log_weights)
        own = min(_OWN_ROWS / fitted.summary.n_rows, weights.max() / 2)
        depth = fitted.fitted_peaks()[modes] - self._reweighted(
            source, np.maximum(weights - own, 0)
        )
        return gammainc(fitted.summary.n_features / 2, np.maximum(depth, 0))

    def _reweighted(self, source: Source, weights: np.ndarray) -> Float[np.ndarray, " n"]:
        """Return the working log-density of the same components under other weights."""
        placed = self.placed.reweighted(weights)
        return self._map(source, lambda _, points: placed.log_densities(points))

    def _map(
        self, source: Source, function: Callable[[np.ndarray, Points], np.ndarray], *shape: int
    ) -> np.ndarray:
        result = np.empty((len(source), *shape))
        for where, rows, _ in source.slabs("scoring"):
            result[where] = function(rows, self.frame.to_working(rows))
        return result
