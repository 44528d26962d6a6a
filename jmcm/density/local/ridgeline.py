"""Seeds for the search of saddles, from the ridgelines between components.

Every critical point of two Gaussians lies on x(α) = [(1 − α)P₁ + αP₂]⁻¹[(1 − α)P₁μ₁ + αP₂μ₂],
where α is the second one's share of the density (Ray and Lindsay 2005).
"""

import numpy as np
from jaxtyping import Int
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import minimum_spanning_tree

from jmcm._types import Points
from jmcm.density.local.mixture import LocalMixture
from jmcm.density.neighbourhoods import Members
from jmcm.periodic import wrapped

_NEAREST = 3  # by distance, and again by the rows that they share
_SEEDS_PER_BORDER = 2
_BISECTIONS = 40
_PAIRS_AT_ONCE = 4096
_LOG_ODDS = np.linspace(-20, 20, 41)


def _separations(mixture: LocalMixture, members: Members) -> tuple[Members, np.ndarray]:
    """Return each component's neighbours, and how many deviations from both centres they meet."""
    centres, whiteners = np.asarray(mixture.centres), np.asarray(mixture.whiteners)
    others = members if members.size else np.tile(np.arange(len(centres)), (len(centres), 1))
    gaps = wrapped(centres[others] - centres[:, None, :], mixture.periods)
    there = np.linalg.norm(gaps @ whiteners.swapaxes(1, 2), axis=2) + 1e-9
    back = there.T
    if members.size:
        seen = [whiteners[other] @ gaps[:, k, :, None] for k, other in enumerate(others.T)]
        back = np.linalg.norm(np.concatenate(seen, axis=2), axis=1) + 1e-9
    return others, there * back / (there + back)


def _ranks(groups: np.ndarray, values: np.ndarray) -> Int[np.ndarray, " n"]:
    """Return how many of its own group come before each value."""
    order, ranks = np.lexsort([values, groups]), np.empty(len(groups), int)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _neighbours(
    mixture: LocalMixture, members: Members, modes: np.ndarray, overlap: coo_array
) -> Int[np.ndarray, "pairs 2"]:
    """Return pairs of components of different modes that are near, or that share rows."""
    (others, separations), count = _separations(mixture, members), len(modes)
    own = np.broadcast_to(np.arange(count)[:, None], others.shape)
    edges = own.ravel(), others.ravel()
    nearest = np.take_along_axis(others, np.argsort(separations, axis=1)[:, 1 : _NEAREST + 1], 1)
    across = modes[overlap.row] != modes[overlap.col]
    sharing = np.column_stack(overlap.coords)[across]
    # Pairs within a mode are cheapest, so that the tree joins the modes by their nearest parts.
    costs = (separations * (modes[own] != modes[others]) + 1).ravel()
    spanning = minimum_spanning_tree(csr_array((costs, edges), (count, count))).nonzero()
    pairs = np.vstack(
        [
            np.column_stack([own[:, : nearest.shape[1]].ravel(), nearest.ravel()]),
            sharing[_ranks(sharing[:, 0], -overlap.data[across]) < _NEAREST],
            np.column_stack(spanning),
        ]
    )
    pairs = np.unique(np.sort(pairs[modes[pairs[:, 0]] != modes[pairs[:, 1]]], axis=1), axis=0)
    if not len(pairs):
        return pairs
    closeness = csr_array((1 / separations.ravel(), edges), (count, count))
    closeness = closeness.maximum(closeness.T)[pairs[:, 0], pairs[:, 1]]
    borders = np.sort(modes[pairs], axis=1) @ [modes.max() + 1, 1]
    return pairs[_ranks(borders, -closeness) < _SEEDS_PER_BORDER]


def ridgeline_lows(
    mixture: LocalMixture, members: Members, modes: np.ndarray, overlap: coo_array
) -> Points:
    """Return the saddle that each two neighbouring components would have by themselves."""
    pairs = _neighbours(mixture, members, modes, overlap)
    parts = np.array_split(pairs, 1 + len(pairs) // _PAIRS_AT_ONCE)
    return np.concatenate([two_component_saddles(mixture, *part.T) for part in parts])


def two_component_saddles(mixture: LocalMixture, first: np.ndarray, second: np.ndarray) -> Points:
    centres, whiteners = np.asarray(mixture.centres), np.asarray(mixture.whiteners)
    # In these axes the first component is the standard normal, and the second is diagonal.
    roots = np.linalg.inv(whiteners[first])
    relative = whiteners[second] @ roots
    precisions, axes = np.linalg.eigh(relative.swapaxes(1, 2) @ relative)
    precisions = np.maximum(precisions, 1e-30)
    gaps = wrapped(centres[second] - centres[first], mixture.periods)
    ends = np.einsum("pji,pj->pi", axes, np.einsum("pjk,pk->pj", whiteners[first], gaps))
    log_peaks = mixture.gaussians().log_peaks
    lead = log_peaks[second] - log_peaks[first]

    def at(log_odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the point, and how far the second's true log-odds there are above these."""
        pulls = np.exp(log_odds)[..., None] * precisions
        points = ends * pulls / (1 + pulls)
        squares = np.sum(precisions * (ends - points) ** 2 - points**2, axis=-1)
        return points, lead - squares / 2 - log_odds

    # The excess falls through zero at a mode, and rises through it at a saddle.
    excess = at(_LOG_ODDS[:, None])[1]
    rises = np.diff(excess, axis=0)
    crossing = (excess[:-1] < 0) & (excess[1:] >= 0)
    low = _LOG_ODDS[np.where(crossing.any(axis=0), crossing.argmax(axis=0), rises.argmax(axis=0))]
    width = _LOG_ODDS[1] - _LOG_ODDS[0]
    for _ in range(_BISECTIONS):
        width /= 2
        low = np.where(at(low + width)[1] < 0, low + width, low)
    return centres[first] + np.einsum("pij,pj->pi", roots @ axes, at(low)[0])
