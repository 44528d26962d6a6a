"""What the rule is told of two neighbouring clusters. docs/method.md defines each input."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jmcm.density.local import LocalMixture
from jmcm.hierarchy.forest import Forest, separation
from jmcm.hierarchy.rule import Rule
from jmcm.hierarchy.stability import Refits, found_again
from jmcm.periodic import wrapped


@dataclasses.dataclass(frozen=True)
class Shapes:
    """What a mixture's components, and other starts, say of its modes."""

    mixture: LocalMixture
    component_modes: Int[np.ndarray, " l"]
    refits: Refits
    climbed: bool


class Judge:
    """Follows a forest's merges, and gives the log-odds that a link joins different groups."""

    def __init__(self, forest: Forest, shapes: Shapes, rule: Rule) -> None:
        self.forest, self.rule, self.periods = forest, rule, shapes.mixture.periods
        self.latest = np.zeros(len(forest.level))  # the log-odds that each link last got
        count, owners, mixture = len(forest.size), shapes.component_modes, shapes.mixture
        weights, d = np.exp(mixture.log_weights) + 1e-300, mixture.centres.shape[1]
        self.mass = np.bincount(owners, weights, count) + 1e-300

        def mean(values: np.ndarray) -> np.ndarray:
            sums = np.zeros((count, *values.shape[1:]))
            np.add.at(sums, owners, (values.T * weights / self.mass[owners]).T)
            return sums

        # Angles are averaged as gaps from one of the mode's own centres.
        self.centre = np.zeros((count, d))
        self.centre[owners] = mixture.centres
        self.centre += mean(wrapped(mixture.centres - self.centre[owners], self.periods))
        gaps = wrapped(mixture.centres - self.centre[owners], self.periods)
        covariances = mixture.covariances
        self.covariance = mean(covariances + gaps[:, :, None] * gaps[:, None])
        log_volumes = -np.log(np.diagonal(mixture.whiteners, axis1=1, axis2=2)).sum(axis=1)
        entropies = log_volumes + d / 2 * np.log(2 * np.pi * np.e)
        self.height = mean(np.log(weights) - entropies)
        self.grain = mean(np.trace(covariances, axis1=1, axis2=2))
        self.components = np.bincount(owners, None, count)
        self.floor, self.seams = forest.peak.copy(), np.zeros(count)
        self.border = np.bincount(forest.sides.ravel(), forest.shared.repeat(2), count)
        self.held, self.node_sizes = shapes.refits.copy(), shapes.refits.sum(axis=0)
        away = wrapped(self.centre - self.centre[self.mass.argmax()], self.periods)
        away -= self.mass @ away
        self.spread = self.mass @ (np.einsum("mii->m", self.covariance) + np.sum(away**2, axis=1))
        self.total, self.d = forest.signal.sum(), d
        n = self.total / forest.observation_weight
        self.whole = {
            "observations": np.log(n),
            "dimensions": np.log(d),
            "climbed": float(shapes.climbed),
            "refitted": float(self.held.size > 0),
            "sharing": np.log(forest.shared.sum() / self.total + 1e-3),
            "modes": np.log(self.total**2 / np.sum(forest.signal**2)),
            "fineness": np.log(n / len(owners)),
        }
        self.found = self._found_again(self.held)

    def _found_again(self, held: Refits) -> Float[np.ndarray, " e"]:
        return found_again(held, self.node_sizes) if held.size else np.zeros(len(held))

    def inputs(self, links: np.ndarray, overlap: np.ndarray) -> dict[str, np.ndarray]:
        """Return each input for each link, given the weight of the rows that its sides share."""
        forest, level, sides = self.forest, self.forest.level[links], self.forest.sides[links].T
        sides = np.where(forest.signal[sides[0]] > forest.signal[sides[1]], sides[::-1], sides)
        small, large = sides
        observations = forest.observations(sides) + 1
        signal = forest.signal[sides] + 1e-12 * self.total
        gaps = wrapped(self.centre[small] - self.centre[large], self.periods)
        squares = np.einsum("ei,ei->e", gaps, gaps) + 1e-300
        covariances = self.covariance[sides]
        along = np.einsum("sei,ei->se", (covariances @ gaps[:, :, None])[..., 0], gaps) / squares
        along, spreads = along + 1e-30, np.einsum("seii->se", covariances) + 1e-30
        of_sides = {
            "observations": np.log(observations),
            "share": np.log(signal / self.total),
            "peak": np.arcsinh(forest.peak[sides] - level),
            "typical": np.arcsinh(self.height[sides] - level),
            "floor": np.arcsinh(self.floor[sides] - level),
            "border": np.log(np.maximum(self.border[sides], 0) / signal + 0.1 / observations),
            "seams": np.log(self.seams[sides] / signal + 0.003),
            "elongation": np.log(along / spreads),
            "extent": np.log(spreads / self.spread),
            "lumpiness": np.log(spreads / (self.grain[sides] + 1e-30)),
            "components": np.log1p(self.components[sides]),
            "foreground": signal / (forest.size[sides] + 1e-12 * self.total),
            "found": self.found[sides],
        }
        of_link = {
            "overlap": np.log(overlap / signal[0] + 0.1 / observations[0]),
            "separation": np.log(
                separation(
                    *forest.counts(sides),
                    np.maximum(forest.peak[sides].min(axis=0) - level, 0),
                    overlap / forest.observation_weight,
                )
                / self.total
                * forest.observation_weight
                + 1e-6
            ),
            "gap": np.log(squares / (along[0] + along[1])),
            "distance": np.log(squares / self.spread),
            "found_together": self._found_again(self.held[small] + self.held[large]),
        }
        return (
            {f"small_{name}": values[0] for name, values in of_sides.items()}
            | {f"large_{name}": values[1] for name, values in of_sides.items()}
            | of_link
            | self.whole
        )

    def log_odds(self, links: np.ndarray, overlap: np.ndarray) -> Float[np.ndarray, " e"]:
        inputs, table = self.inputs(links, overlap), np.empty((len(self.rule.names), len(links)))
        for row, name in enumerate(self.rule.names):
            table[row] = inputs[name]
        self.latest[links] = self.rule.log_odds(table.T)
        return self.latest[links]

    def absorb(self, child: int, parent: int, level: float, overlap: float) -> None:
        """Pool two clusters, before the forest does."""
        share = self.mass[child] / (self.mass[child] + self.mass[parent])
        gap = wrapped(self.centre[child] - self.centre[parent], self.periods)
        self.centre[parent] += share * gap
        for means in (self.covariance, self.height, self.grain):
            means[parent] += share * (means[child] - means[parent])
        self.covariance[parent] += share * (1 - share) * gap * gap[:, None]
        for sums in (self.mass, self.components, self.seams, self.border, self.held):
            sums[parent] += sums[child]
        self.seams[parent] += overlap
        self.border[parent] -= 2 * overlap
        if share > 0.1:  # The valley round a scrap says nothing of the cluster's own.
            self.floor[parent] = min(self.floor[parent], self.floor[child], level)
        self.found[parent] = self._found_again(self.held[parent : parent + 1])[0]
