"""Pictures of a clustering. Each but the explorer takes and returns a matplotlib ``ax``."""

from jmcm.plot._columns import heatmap, scatter
from jmcm.plot._criteria import bandwidth_path, losses
from jmcm.plot._dendrogram import dendrogram
from jmcm.plot._landscape import landscape
from jmcm.plot._map import map
from jmcm.plot._page.explorer import explorer
from jmcm.plot._style import cluster_colors

__all__ = [
    "bandwidth_path",
    "cluster_colors",
    "dendrogram",
    "explorer",
    "heatmap",
    "landscape",
    "losses",
    "map",
    "scatter",
]
