"""The modal cluster merger."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jmcm.hierarchy.choice import shows_groups
from jmcm.hierarchy.forest import Forest, Sampling, separation
from jmcm.hierarchy.judge import Judge, Shapes
from jmcm.hierarchy.losses import LossTable
from jmcm.hierarchy.order import Merge, by_loss, by_separation, tiers
from jmcm.hierarchy.rule import calibrated
from jmcm.hierarchy.tree import MergeTree

_FEWEST_ROWS, FEWEST_CLIMBED = 10, 3
_SMALL_SHARE = 0.03


def minimum_size(
    min_cluster_size: float | str,
    sizes: np.ndarray,
    row_weight: float,
    climbed: bool = False,
    papers_mixture: bool = False,
) -> float:
    """Return the weight under which a cluster merges first, given the weights of the modes.

    "auto" is ten rows, but at most half of the mode of the median row, and 3% of the data. The
    paper's mixture makes modes of any few stray rows, so it does without the last. Of rows that
    have ``climbed`` it is three, since so few already meet by more than chance.
    """
    if isinstance(min_cluster_size, str):
        usual = np.quantile(sizes, 0.5, weights=sizes, method="inverted_cdf") if sizes.any() else 0
        size = min((FEWEST_CLIMBED if climbed else _FEWEST_ROWS) * row_weight, usual / 2)
        size = size if papers_mixture else min(size, _SMALL_SHARE * sizes.sum())
    else:
        size = min_cluster_size if min_cluster_size > 1 else 0
    return float(size) * (1 - 1e-6)  # a little less, because sums of weights round


def squared_depths(forest: Forest, adjacency: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return the squared depth, in standard errors, of each saddle below its two modes.

    If a mode holds n rows, its like at a saddle p nats down holds n·e⁻ᵖ, and the square root of
    a count has a constant error. Of the saddles between two modes, only the highest counts.
    """
    depths = np.maximum(forest.peak[adjacency].min(axis=1) - heights, 0)
    squares = forest.observations(adjacency).min(axis=1) * np.expm1(-depths / 2) ** 2
    descending = np.argsort(-heights, kind="stable")
    highest = descending[np.unique(adjacency[descending], axis=0, return_index=True)[1]]
    return np.where(np.isin(np.arange(len(heights)), highest), squares, 0)


def merge_modes(
    peaks: Float[np.ndarray, " m"],
    adjacency: np.ndarray,
    heights: Float[np.ndarray, " s"],
    table: LossTable,
    sampling: Sampling,
    min_size: float,
    by_loss_alone: bool,
    shapes: Shapes | None = None,
    kept: np.ndarray | None = None,
) -> MergeTree:
    """Merge the modes of a connected graph, given their log-densities and the saddles'.

    Without ``shapes`` the rule is not consulted, and the tree has no probabilities.
    """
    forest = Forest(peaks, adjacency, heights, table, sampling)
    judge = None if shapes is None else Judge(forest, shapes, calibrated())
    given = forest, min_size, judge
    order = by_loss(*given) if by_loss_alone else by_separation(*given, kept)
    return recorded(forest, judge, order, squared_depths(forest, adjacency, heights), min_size)


def _probabilities(judge: Judge | None, saddles: np.ndarray, n_large: int) -> np.ndarray:
    """Once some split shows that there are groups, all are judged in the light of that."""
    if judge is None:
        return np.full(len(saddles), np.nan)
    in_doubt = judge.probability(saddles, has_groups=False)
    return judge.probability(saddles, has_groups=shows_groups(in_doubt, n_large))


def recorded(
    forest: Forest,
    judge: Judge | None,
    order: Iterator[Merge],
    squared_z: np.ndarray,
    min_size: float,
) -> MergeTree:
    """Make the merges of an ``order``, and return their tree."""
    merges, parent = [], 0
    for child, link in order:
        parent, level = forest.sides[link].sum() - child, forest.level[link]
        pair, edges = np.array([child, parent]), forest.between(child, parent)
        saddles = edges[edges < len(squared_z)]
        prominence = max(forest.peak[pair].min() - level, 0)
        shared = forest.shared[edges].sum()
        merges.append(
            (
                *pair,
                link,
                len(saddles),
                forest.loss(child, level),
                prominence,
                min(forest.void[child], prominence),
                shared,
                forest.observations(pair).min(),
                np.sqrt(squared_z[saddles].sum()),
                forest.size[child],
                *forest.counts(pair),
            )
        )
        if judge is not None:
            judge.absorb(child, parent, level)
        forest.absorb(child, parent, level)
    columns = np.array(merges[::-1]).reshape(-1, 13).T
    children, parents, saddle, n_saddles = columns[:4].astype(int)
    loss, depth, void, overlap, count, z, size, own, other = columns[4:]
    founders, tier = np.append(parent, children), tiers(size, min_size)
    n_large = 1 + int(np.sum(tier > 1))
    return MergeTree(
        order=founders,
        parent=np.argsort(founders)[parents],
        saddle=saddle,
        n_saddles=n_saddles,
        loss=loss,
        size=size,
        prominence=depth,
        z=z,
        n_occupied=1 + int(np.sum(tier > 0)),
        n_large=n_large,
        overlap=overlap,
        n_observations=count,
        separation=separation(own, other, depth, overlap / forest.observation_weight),
        void=void,
        probability=_probabilities(judge, saddle, n_large),
    )


def merge_down_to(n_clusters: int, tree: MergeTree, forest: Forest, judge: Judge | None) -> None:
    """Make the merges of a tree again, as far as a cut."""
    for split in reversed(range(n_clusters - 1, len(tree.parent))):
        child, parent = tree.order[[split + 1, tree.parent[split]]]
        if judge is not None:
            judge.absorb(child, parent, forest.level[tree.saddle[split]])
        forest.absorb(child, parent, forest.level[tree.saddle[split]])


def cluster_losses(
    adjacency: np.ndarray, heights: np.ndarray, table: LossTable, tree: MergeTree, n_clusters: int
) -> Float[np.ndarray, " k"]:
    """Return what merging each cluster of a cut away would lose: the paper's significance."""
    n_modes = len(tree.order)
    forest = Forest(np.zeros(n_modes), adjacency, heights, table, Sampling.plain(n_modes))
    merge_down_to(n_clusters, tree, forest, None)
    return np.array([forest.significance(cluster) for cluster in tree.order[:n_clusters]])
