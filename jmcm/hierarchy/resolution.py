"""From the chosen number of clusters to that of another resolution, in the same tree."""

import numpy as np

from jmcm.hierarchy.tree import MergeTree


def at_resolution(tree: MergeTree, n_clusters: int, resolution: float) -> int:
    """Return the number of clusters at ``resolution``, given that at 1.

    Above 1, the cut gains each split within a factor of resolution² of the clearest that it
    lacks. Below 1, it loses each within that factor of the faintest that it has. Separation goes
    as size squared, so twice the resolution reaches groups about half as large.
    """
    kept, left = np.split(tree.levels()[: tree.n_large - 1], [n_clusters - 1])
    if resolution > 1 and len(left):
        return n_clusters + int(np.sum(left > left[0] / resolution / resolution))
    if resolution < 1 and len(kept):
        return 1 + int(np.sum(kept * resolution * resolution > kept[-1]))
    return n_clusters
