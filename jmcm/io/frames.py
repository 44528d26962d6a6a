"""A fitted state as pandas tables."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jmcm.fitted import Fitted
from jmcm.hierarchy.changes import Changes
from jmcm.hierarchy.merge import cluster_losses
from jmcm.labels.description import Profiles

_MOST_OTHERS = 3


def column_names(names: list[str] | None, count: int) -> list[str]:
    return names or [f"x{column}" for column in range(count)]


def _prefixed(prefix: str, values: np.ndarray, names: list[str] | None) -> pd.DataFrame:
    return pd.DataFrame(values, columns=[prefix + n for n in column_names(names, values.shape[1])])


def _with_position(
    facts: dict[str, Any], points: np.ndarray, names: list[str] | None, index: str
) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(facts), _prefixed("at_", points, names)], axis=1).rename_axis(
        index
    )


def _named(fitted: Fitted, numbers: np.ndarray, n_clusters: int | None) -> dict[str, list[str]]:
    """Return a column of names, if any cluster of that cut has one."""
    names = fitted.names(n_clusters)
    return {"name": [names.get(number, "") for number in numbers]} if names else {}


def cluster_table(
    fitted: Fitted, n_clusters: int | None, profiles: Profiles, names: list[str] | None
) -> pd.DataFrame:
    founded, graph = fitted.founded(n_clusters), fitted.graph
    k, numbers, n_columns = len(founded), np.sort(founded), profiles.medians.shape[1]
    clusters, highest = fitted.mode_clusters(k), fitted.highest_modes(k)[numbers]
    sizes, peaks = fitted.cluster_sizes(k)[numbers], fitted.user_modes()[highest]
    noise = np.bincount(clusters, fitted.noise_weights)[numbers]
    losses = cluster_losses(
        graph.adjacency, graph.saddle_log_density, fitted.losses, fitted.tree, k
    )
    facts = {
        **_named(fitted, numbers, k),
        "size": sizes,
        "share": sizes / fitted.mode_sizes.sum(),
        **({"noise": noise} if fitted.marks_noise and np.isfinite(noise).all() else {}),
        "significance": losses[np.argsort(founded)],
        "n_modes": np.bincount(clusters)[numbers],
        "mode": highest,
    }
    words = [profiles.in_words(cluster, column_names(names, n_columns)) for cluster in numbers]
    medians = profiles.medians[numbers]
    parts = [
        _with_position(facts, peaks, names, "cluster"),
        pd.DataFrame({"set_apart_by": words}),
        _prefixed("typical_", np.where(np.isnan(medians), peaks, medians), names),
    ]
    return pd.concat(parts, axis=1).set_axis(_index(numbers)).rename_axis("cluster")


def _index(numbers: np.ndarray) -> pd.Index:
    return pd.RangeIndex(len(numbers)) if numbers.max() < len(numbers) else pd.Index(numbers)


def change_table(fitted: Fitted) -> pd.DataFrame:
    changes, roster = fitted.changes or Changes.of_a_first_fit(), fitted.numbering
    kinds, sizes = changes.kinds(fitted.founded(None)), np.zeros((2, len(roster.names)))
    numbers, after = np.array(list(kinds)), fitted.cluster_sizes(None)
    sizes[0, changes.numbers], sizes[1, : len(after)] = changes.sizes, after
    facts = {
        "cluster": numbers,
        **({"name": roster.names[numbers].tolist()} if any(roster.names[numbers]) else {}),
        "change": [kind for kind, _ in kinds.values()],
        "came_from": [sources for _, sources in kinds.values()],
        "size_before": sizes[0, numbers],
        "size_after": sizes[1, numbers],
    }
    return pd.DataFrame(facts, _index(numbers))


def support_table(fitted: Fitted) -> pd.DataFrame:
    ks = fitted.support.n_clusters
    return pd.DataFrame(dataclasses.asdict(fitted.support) | {"finest": ks == ks.max()})


def _probabilities_at_cut(fitted: Fitted) -> str:
    """Return sentences on the splits on either side of the cut, if the tree has probabilities."""
    tree, k = fitted.tree, int(fitted.n_clusters)
    made, left = np.split(tree.probability[: max(tree.n_large, k) - 1], [k - 1])
    if np.isnan(tree.probability).any() or not len(made) + len(left):
        return ""
    parts = [f"as low as {made.min():.2f} for the splits made"] if len(made) else []
    parts += [f"at most {left.max():.2f} for the splits not made"] if len(left) else []
    words = f" The probability of two different groups is {', and '.join(parts)}."
    if n_doubtful := np.sum(made < 0.5):
        words += f" It is under a half for {n_doubtful} of the {len(made)} made."
    return words


def _listed(words: list[str]) -> str:
    return ", ".join(words[:-1]) + " and " * (len(words) > 1) + words[-1]


def k_in_words(fitted: Fitted) -> str:
    """Return a few sentences on the number of clusters, and on what else the data supports."""
    k, why = int(fitted.n_clusters), _probabilities_at_cut(fitted)
    support = dict(zip(fitted.support.n_clusters.tolist(), fitted.support.support, strict=True))
    if k == max(support) == 1:
        return (
            f"1 cluster: no valley in the density shows that there are groups.{why} If you expect "
            "some, give their number, leave out columns that are noise, or cluster a better "
            "embedding of the rows."
        )
    words = f"{k} cluster{'s' * (k > 1)}"
    if others := sorted([n for n in support if n not in (1, k)][:_MOST_OTHERS]):
        words += f"; {_listed([str(n) for n in others])} {'are' if len(others) > 1 else 'is'} also"
        words += f" supported, by {_listed([f'{support[n]:.2f}' for n in others])} out of 1"
    return f"{words}.{why} The finest cut that holds up has {max(support)}."


def merge_table(fitted: Fitted) -> pd.DataFrame:
    tree = fitted.tree
    numbers = fitted.numbering.with_founders(len(tree.order)).numbers  # as recut would give them
    facts = {
        "n_clusters": np.arange(2, len(numbers) + 1),
        "cluster": numbers[1:],
        "into": numbers[tree.parent],
        "probability": tree.probability,
        "size": tree.size,
        "loss": tree.loss,
        "cumulative_loss": np.cumsum(tree.loss[::-1])[::-1],
        "z": tree.z,
        "saddle": tree.saddle,
        "prominence": tree.prominence,
        "separation": tree.separation,
        "void": tree.void,
    }
    return pd.DataFrame(facts).rename_axis("split")


def mode_table(fitted: Fitted, names: list[str] | None) -> pd.DataFrame:
    graph = fitted.user_graph()
    facts = {
        "cluster": fitted.mode_clusters(None),
        "size": fitted.mode_sizes,
        "log_density": graph.mode_log_density,
    }
    return _with_position(facts, graph.modes, names, "mode")


def saddle_table(fitted: Fitted, names: list[str] | None) -> pd.DataFrame:
    graph = fitted.user_graph()
    facts = {
        "mode_a": graph.adjacency[:, 0],
        "mode_b": graph.adjacency[:, 1],
        "log_density": graph.saddle_log_density,
        "merges": np.isin(np.arange(len(graph.saddles)), fitted.tree.saddle),
        "bridged": graph.bridged,
    }
    return _with_position(facts, graph.saddles, names, "saddle")


def path_table(fitted: Fitted) -> pd.DataFrame:
    return pd.DataFrame(vars(fitted.path) | {"n_modes": pd.array(fitted.path.n_modes, "Int64")})
