"""Clustering an AnnData, with scanpy's habits."""

from typing import Any

import pandas as pd

from jmcm.estimator import MCM
from jmcm.io.cells import as_categories, in_memory


def cluster_anndata(
    adata: Any,
    n_clusters: int | None = None,
    *,
    resolution: float = 1.0,
    use_rep: str | None = None,
    key_added: str = "cluster",
    map_key: str | None = None,
    **parameters: Any,
) -> MCM:
    """Cluster the cells, write the categorical ``adata.obs[key_added]``, and return the estimator.

    A higher ``resolution`` gives more clusters. ``use_rep`` is ``"X"`` or a key of ``adata.obsm``;
    by default ``"X_pca"`` if it is there. Other ``parameters`` are those of ``MCM``. A cell that
    is marked as noise has a missing value.

    With ``key_added="cluster"``, ``obsm["cluster_hierarchy"]`` gets ``MCM.hierarchy()``, and
    ``uns["cluster_graph"]`` gets ``MCM.cluster_graph()``. ``obsm[map_key]`` gets the cells' places
    on the map; scanpy draws ``"X_map"`` as ``basis="map"``.
    """
    name, rows = in_memory(adata, use_rep)
    estimator = MCM(n_clusters, resolution=resolution, **parameters).fit(rows)
    estimator.reading_ = {"use_rep": name}
    levels = {str(k): as_categories(labels) for k, labels in estimator.hierarchy().items()}
    graph = estimator.cluster_graph()
    if map_key is not None:
        adata.obsm[map_key] = estimator.to_map(rows)
    adata.obs[key_added] = as_categories(estimator.labels_)
    adata.obsm[f"{key_added}_hierarchy"] = pd.DataFrame(levels, adata.obs_names)
    adata.uns[f"{key_added}_graph"] = graph
    return estimator
