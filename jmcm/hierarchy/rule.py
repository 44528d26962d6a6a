"""The fitted probability that two neighbouring clusters are different groups.

It is the mean log-odds of a few small networks. ``benchmarks/calibration`` writes their weights.
Each has two outputs: one for a sample that may be a single group, and one for a sample that is
known to have several.
"""

import dataclasses
import functools
from pathlib import Path

import numpy as np
from jaxtyping import Float

RULE_FILE = Path(__file__).with_name("rule.npz")

IN_DOUBT, AMONG_GROUPS = 0, 1  # the outputs


@dataclasses.dataclass(frozen=True)
class Rule:
    """Each input is held to the range that calibration saw, which is mapped to [−2, 2]."""

    names: tuple[str, ...]
    bounds: Float[np.ndarray, "2 inputs"]
    layers: tuple[Float[np.ndarray, "networks before+1 after"], ...]  # the last row is the bias

    def scaled(self, inputs: Float[np.ndarray, "e inputs"]) -> Float[np.ndarray, "e inputs"]:
        low, high = self.bounds
        return 4 * (np.minimum(np.maximum(inputs, low), high) - low) / (high - low) - 2

    def log_odds(self, inputs: Float[np.ndarray, "e inputs"]) -> Float[np.ndarray, "e outputs"]:
        values = self.scaled(inputs)
        for layer in self.layers[:-1]:
            values = np.tanh(values @ layer[:, :-1] + layer[:, -1:])
        last = self.layers[-1]
        return (values @ last[:, :-1] + last[:, -1:]).sum(axis=0) / len(last)

    def save(self, path: Path) -> None:
        layers = (layer.astype(np.float16) for layer in self.layers)
        np.savez_compressed(path, *layers, names=" ".join(self.names).encode(), bounds=self.bounds)

    @classmethod
    def load(cls, path: Path) -> "Rule":
        with np.load(path) as saved:
            layers = tuple(saved[name].astype(float) for name in saved if name.startswith("arr"))
            return cls(tuple(saved["names"].item().decode().split()), saved["bounds"], layers)


@functools.cache
def calibrated() -> Rule:
    return Rule.load(RULE_FILE)
