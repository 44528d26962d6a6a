"""How much evidence a heavy row is.

A survey weight, or a shared address, makes one observation heavy. Rounding makes many
observations coincide. The first is one observation; the second fills a lattice.
"""

import dataclasses

import numpy as np

from jmcm._types import Weights
from jmcm.coordinates.discrete import lattice_neighbours
from jmcm.rows.sample import Sample
from jmcm.summary.summary import Summary

_UNTRIMMED = 0.95
_CATEGORY_WIDTH = 0.03  # of their spread; they are exact, but a density needs some width


def typical_weight(weights: Weights) -> float:
    return float(np.minimum(weights, np.quantile(weights, _UNTRIMMED)).mean())


def count_observations(sample: Sample) -> tuple[Weights, float]:
    """Return the independent observations in each row, and the weight of one typical row.

    On a lattice, neighbouring weights differ as Poisson counts do, which gives the weight of one
    observation: the quasi-Poisson dispersion Σ(w − w')² / Σ(w + w').
    """
    weights, typical = sample.weights, typical_weight(sample.weights)
    pairs = None if weights.min() == weights.max() else lattice_neighbours(sample.rows)
    if pairs is None:
        return np.ones(len(weights)), typical
    first, second = weights[pairs.T] / typical
    squares = (first - second) ** 2
    usual = squares <= np.quantile(squares, _UNTRIMMED, method="higher")
    dispersion = max(typical * squares[usual].sum() / (first + second)[usual].sum(), weights.min())
    return np.maximum(weights / dispersion, 1), min(float(dispersion), typical)


def as_categories(summary: Summary) -> Summary:
    """Return the summary in which every repeat is an observation, and no value was rounded."""
    variance = _CATEGORY_WIDTH**2 * summary.points.var(axis=0).mean()
    widths = np.full(summary.n_features, variance)
    return dataclasses.replace(
        summary, counts=summary.weights, rounding_variance=widths, row_weight=1.0
    )
