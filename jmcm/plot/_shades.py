"""Colouring the clusters of a map, so that neighbours differ."""

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy.spatial import KDTree

from jmcm.atlas.placing import Places
from jmcm.plot._names import few_of_each, middles
from jmcm.plot._style import N_COLOURS, cluster_colors, unlikeness

_NEIGHBOURS = 6
_DISTINCT = 0.45  # in ``unlikeness``


def _neighbours(
    places: Places, labels: np.ndarray, centres: pd.DataFrame
) -> Int[np.ndarray, "p 2"]:
    """Return the pairs of clusters whose dots touch, or whose middles are near."""
    some = few_of_each(labels)
    pairs = []
    for dots, own in ((places[some], labels[some]), (centres.to_numpy(), centres.index.to_numpy())):
        near = KDTree(dots).query(dots, np.arange(min(_NEIGHBOURS + 1, len(dots))) + 1)[1]
        pairs.append(np.column_stack([np.repeat(own, near.shape[1]), own[near].ravel()]))
    both = np.vstack(pairs)
    return np.unique(np.vstack([both, both[:, ::-1]]), axis=0)


def shades_of(places: Places, labels: np.ndarray) -> tuple[pd.DataFrame, Int[np.ndarray, " k+1"]]:
    """Return the clusters' middles, and the number whose colour each takes; noise's is last.

    A cluster has its usual colour, unless a larger neighbour's is too like it.
    """
    centres, shades = middles(places, labels), np.full(labels.max(initial=-1) + 2, -1)
    if not len(centres):
        return centres, shades
    pairs, palette = _neighbours(places, labels, centres), cluster_colors(np.arange(N_COLOURS))
    starts, apart = np.searchsorted(pairs[:, 0], range(len(shades))), unlikeness(palette, palette)
    uses = np.bincount(centres.index % N_COLOURS, minlength=N_COLOURS)
    for cluster in centres.index:
        taken = shades[pairs[starts[cluster] : starts[cluster + 1], 1]]
        options = np.append(cluster % N_COLOURS, np.argsort(uses, kind="stable"))
        gaps = apart[options][:, taken[taken >= 0]].min(axis=1, initial=_DISTINCT)
        shades[cluster] = options[gaps.argmax()]
        uses[shades[cluster]] += gaps.argmax() > 0
    return centres, shades
