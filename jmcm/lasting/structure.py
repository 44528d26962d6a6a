"""How the clusters lie: side by side, and one within another."""

import numpy as np

from jmcm.fitted import Fitted
from jmcm.hierarchy.choice import shows_groups
from jmcm.hierarchy.judge import Judge
from jmcm.hierarchy.merge import merge_down_to
from jmcm.hierarchy.rule import calibrated
from jmcm.lasting.regrouping import forest_of, shapes_of, with_sampling
from jmcm.pipeline.settings import FitContext

_MOST_COARSER = 2


def levels(fitted: Fitted) -> list[int]:
    """Return the model's k, the finest that holds up, and the best supported of those well below.

    If none of those is, it takes the cut near √k after which separation falls most. The supported
    cut after which it falls most is there too.
    """
    k, supported = (
        int(fitted.n_clusters),
        np.minimum(fitted.support.n_clusters, fitted.tree.n_occupied),
    )
    coarser = supported[(supported > 1) & (3 * supported <= 2 * k)][:_MOST_COARSER].tolist()
    near = np.arange(max(int(k**0.5 / 2), 2), min(int(2 * k**0.5), k // 2) + 1)
    if not coarser and len(near):
        drops = -np.diff(np.log(np.maximum(fitted.tree.levels(), 1)))
        coarser = [int(near[drops[near - 2].argmax()])]
    clearest = int(supported[np.argmax(fitted.support.drop)])
    return sorted({*coarser, k, max(int(supported.max()), k), clearest if clearest > 1 else k})


def neighbours(
    fitted: Fitted, n_clusters: int | None, context: FitContext
) -> dict[str, np.ndarray]:
    """Describe each pair of clusters that a saddle joins, at the highest such saddle."""
    numbers, fitted = fitted.founded(n_clusters), with_sampling(fitted, context)
    forest, k = forest_of(fitted), len(numbers)
    judge = Judge(forest, shapes_of(fitted), calibrated())
    merge_down_to(k, fitted.tree, forest, judge)
    saddles = forest.highest(np.flatnonzero(np.not_equal(*forest.sides[: len(forest.level)].T)))
    shared = forest.overlaps_across(saddles)
    first, second = np.sort(numbers[forest.sides[saddles]], axis=1).T
    judge.assess(saddles, shared)
    has_groups = shows_groups(fitted.tree.probability, fitted.tree.n_large)
    facts = {
        "cluster_a": first,
        "cluster_b": second,
        "saddle": saddles,
        "log_density": fitted.framed_graph().saddle_log_density[saddles],
        "shared_rows": shared,
        "probability": judge.probability(saddles, has_groups),
    }
    return {name: values[np.lexsort((second, first))] for name, values in facts.items()}
