"""What the rule is told of two neighbouring clusters. docs/method.md defines each input."""

import dataclasses
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit

from jmcm.hierarchy.forest import Forest
from jmcm.hierarchy.rule import AMONG_GROUPS, IN_DOUBT, Rule
from jmcm.periodic import wrapped

Inputs = dict[str, np.ndarray | float]


class Components(Protocol):
    """A Gaussian mixture, in NumPy."""

    @property
    def log_weights(self) -> Any: ...
    @property
    def centres(self) -> Any: ...
    @property
    def covariances(self) -> Any: ...
    @property
    def periods(self) -> Any: ...


@dataclasses.dataclass(frozen=True)
class Shapes:
    """The components that make up each mode."""

    mixture: Components
    component_modes: Int[np.ndarray, " l"]
    climbed: bool

    @classmethod
    def of(cls, mixture: Any, component_modes: np.ndarray, climbed: bool) -> "Shapes":
        """Take a mixture of either kind, in the coordinates of its graph."""
        return cls(mixture.scaled().as_local().take(slice(None)), component_modes, bool(climbed))


class Judge:
    """Follows a forest's merges, and gives the probability that a link joins different groups."""

    def __init__(self, forest: Forest, shapes: Shapes, rule: Rule) -> None:
        self.forest, self.rule, self.periods = forest, rule, shapes.mixture.periods
        self.latest = np.zeros((len(forest.level), 2))  # each link's last outputs of the rule
        self.floor, self.total = forest.peak.copy(), forest.signal.sum()
        self._pool_components(shapes)
        self.spread = self._typical_spread()
        self.whole: Inputs = {
            "dimensions": np.log(self.centre.shape[1]),
            "climbed": float(shapes.climbed),
            "sharing": np.log(forest.shared.sum() / self.total + 1e-3),
            "flatness": self.mass @ self.flatness,
            "modes": np.log(self.total**2 / np.sum(forest.signal**2)),
        }
        # A saddle's own two modes show whether it parts curves end to end or side by side.
        ends = forest.sides[: len(forest.level)].T
        lines = map(self._line, _batches(ends))
        self.elongation = np.hstack([np.log(along / every).mean(0) for _, along, every in lines])

    def _pool_components(self, shapes: Shapes) -> None:
        """Find each mode's mass, centre and covariance, and its components' size and shape."""
        count, owners, mixture = len(self.floor), shapes.component_modes, shapes.mixture
        weights, covariances = np.exp(mixture.log_weights) + 1e-300, mixture.covariances
        self.mass = np.bincount(owners, weights, count) + 1e-300

        def mean(values: np.ndarray) -> np.ndarray:
            sums = np.zeros((count, *values.shape[1:]))
            np.add.at(sums, owners, (values.T * weights / self.mass[owners]).T)
            return sums

        # Angles are averaged as gaps from one of the mode's own centres.
        self.centre = np.zeros((count, mixture.centres.shape[1]))
        self.centre[owners] = mixture.centres
        self.centre += mean(wrapped(mixture.centres - self.centre[owners], self.periods))
        gaps = wrapped(mixture.centres - self.centre[owners], self.periods)
        self.covariance = mean(covariances + gaps[:, :, None] * gaps[:, None])
        traces, d = np.trace(covariances, axis1=1, axis2=2), gaps.shape[1]
        self.grain = mean(traces)
        self.flatness = mean(np.log(traces / d) - np.linalg.slogdet(covariances)[1] / d)

    def _typical_spread(self) -> float:
        """Return the geometric mean of the modes' mean squared distances from the median.

        A variance would let a few remote rows make all the other groups look close together.
        """
        away = wrapped(self.centre - self.centre[self.mass.argmax()], self.periods)
        away -= np.quantile(away, 0.5, axis=0, weights=self.mass, method="inverted_cdf")
        squares = np.einsum("mii->m", self.covariance) + np.sum(away**2, axis=1)
        return float(np.exp(self.mass @ np.log(squares + 1e-300)))

    def _line(self, sides: Int[np.ndarray, "2 e"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the centres' squared distance, and each side's variance along that and in all."""
        gaps = wrapped(self.centre[sides[0]] - self.centre[sides[1]], self.periods)
        squares, covariances = np.einsum("ei,ei->e", gaps, gaps) + 1e-300, self.covariance[sides]
        along = np.einsum("sei,ei->se", (covariances @ gaps[:, :, None])[..., 0], gaps) / squares
        return squares, along + 1e-30, np.einsum("seii->se", covariances) + 1e-30

    def inputs(self, links: np.ndarray, overlap: np.ndarray) -> Inputs:
        """Return each input for each link, given the weight of the rows that its sides share."""
        forest, level, sides = self.forest, self.forest.level[links], self.forest.sides[links].T
        sides = np.where(forest.signal[sides[0]] > forest.signal[sides[1]], sides[::-1], sides)
        small, signal = sides[0], forest.signal[sides] + 1e-12 * self.total
        squares, along, spreads = self._line(sides)
        products = np.einsum("eij,eij->e", *self.covariance[sides])
        shares, peaks = np.log(signal / self.total), np.arcsinh(forest.peak[sides] - level)
        observations = forest.observations(small) + 1
        return self.whole | {
            "overlap": np.log(overlap / signal[0] + 0.1 / observations),  # finite at none
            "gap": np.log(squares / (along[0] + along[1])),
            "distance": np.log(squares / self.spread),
            "elongation": self.elongation[links],
            "small_observations": np.log(np.minimum(observations, 1000)),
            "small_share": shares[0],
            "large_share": shares[1],
            "small_peak": peaks[0],
            "large_peak": peaks[1],
            "small_floor": np.arcsinh(self.floor[small] - level),
            "large_floor": np.arcsinh(self.floor[sides[1]] - level),
            "small_extent": np.log(spreads[0] / self.spread),
            "small_lumpiness": np.log(spreads[0] / (self.grain[small] + 1e-30)),
            "grain": np.log(self.grain[small] / self.grain[sides[1]]),
            "alignment": np.log(products * self.centre.shape[1] / spreads.prod(axis=0) + 1e-9),
            "small_foreground": signal[0] / (forest.size[small] + 1e-12 * self.total),
        }

    def assess(self, links: np.ndarray, overlap: np.ndarray) -> None:
        """Put some links to the rule, as their clusters now stand."""
        for some, shared in zip(_batches(links), _batches(overlap), strict=True):
            inputs, table = self.inputs(some, shared), np.empty((len(self.rule.names), len(some)))
            for row, name in enumerate(self.rule.names):
                table[row] = inputs[name]
            self.latest[some] = self.rule.log_odds(table.T)
        self.latest[links] += np.reshape(self.lean(links), (-1, 1))

    def probability(self, links: np.ndarray, has_groups: bool) -> Float[np.ndarray, " e"]:
        """Return the probability that each link got when it was last assessed."""
        return expit(self.latest[links, AMONG_GROUPS if has_groups else IN_DOUBT])

    def lean(self, links: np.ndarray) -> np.ndarray | float:
        """Return each link's prior log-odds. A first fit has no reason for any."""
        return 0.0

    def absorb(self, child: int, parent: int, level: float) -> None:
        """Pool two clusters, before the forest does."""
        share = self.mass[child] / (self.mass[child] + self.mass[parent])
        gap = wrapped(self.centre[child] - self.centre[parent], self.periods)
        self.centre[parent] += share * gap
        for means in (self.covariance, self.grain):
            means[parent] += share * (means[child] - means[parent])
        self.covariance[parent] += share * (1 - share) * gap * gap[:, None]
        self.mass[parent] += self.mass[child]
        if share > 0.1:  # The valley round a scrap says nothing of the cluster's own.
            self.floor[parent] = min(self.floor[parent], self.floor[child], level)


def _batches(values: np.ndarray, size: int = 4096) -> list[np.ndarray]:
    """Cut the last axis, since each link takes a copy of two covariances."""
    return [values[..., start : start + size] for start in range(0, values.shape[-1] or 1, size)]
