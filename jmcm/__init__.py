"""Modal clustering in JAX: clusters of any shape, merged by significance."""

import importlib
from typing import TYPE_CHECKING, Any

from jmcm import forks as forks

__version__ = "0.3.0"

# Names load on first use, so that the command line can answer --help without JAX.
_HOMES = {
    "MCM": "estimator",
    "load": "estimator",
    "cluster_anndata": "single_cell",
    "read_fcs": "io.fcs.reading",
    "cluster_counts": "io.counts",
    "Model": "model",
    "Map": "atlas.pytree",
    "fit_model": "traced.fitting",
    "ClusteringWarning": "exceptions",
    "cluster_density": "any_density.clustering",
    "merge_losses": "any_density.clustering",
    "DensityClustering": "any_density.clustering",
    "fit_mixture": "pipeline.papers_mixture",
    "find_modes": "any_density.stages",
    "find_saddles": "any_density.stages",
    "find_critical_points": "any_density.stages",
    "merge_clusters": "any_density.stages",
    "Basins": "any_density.stages",
    "LocalMixture": "density.local",
    "Mixture": "density.shared.mixture",
    "kde_density": "density.ready",
    "gaussian_mixture_density": "density.ready",
    "fit_fixed_mixture": "density.shared.fixed",
    "refine_mixture": "density.refine",
    "ModeGraph": "morse.graph",
    "track_critical_points": "any_density.tracking",
    "MergeTree": "hierarchy.tree",
}
_MODULES = ("datasets", "plot")

__all__ = [
    "MCM",
    "Basins",
    "ClusteringWarning",
    "DensityClustering",
    "LocalMixture",
    "Map",
    "MergeTree",
    "Mixture",
    "ModeGraph",
    "Model",
    "cluster_anndata",
    "cluster_counts",
    "cluster_density",
    "datasets",
    "find_critical_points",
    "find_modes",
    "find_saddles",
    "fit_fixed_mixture",
    "fit_mixture",
    "fit_model",
    "gaussian_mixture_density",
    "kde_density",
    "load",
    "merge_clusters",
    "merge_losses",
    "plot",
    "read_fcs",
    "refine_mixture",
    "track_critical_points",
]

if TYPE_CHECKING:
    from jmcm import datasets, plot
    from jmcm.any_density.clustering import DensityClustering, cluster_density, merge_losses
    from jmcm.any_density.stages import (
        Basins,
        find_critical_points,
        find_modes,
        find_saddles,
        merge_clusters,
    )
    from jmcm.any_density.tracking import track_critical_points
    from jmcm.atlas.pytree import Map
    from jmcm.density.local import LocalMixture
    from jmcm.density.ready import gaussian_mixture_density, kde_density
    from jmcm.density.refine import refine_mixture
    from jmcm.density.shared.fixed import fit_fixed_mixture
    from jmcm.density.shared.mixture import Mixture
    from jmcm.estimator import MCM, load
    from jmcm.exceptions import ClusteringWarning
    from jmcm.hierarchy.tree import MergeTree
    from jmcm.io.counts import cluster_counts
    from jmcm.io.fcs.reading import read_fcs
    from jmcm.model import Model
    from jmcm.morse.graph import ModeGraph
    from jmcm.pipeline.papers_mixture import fit_mixture
    from jmcm.single_cell import cluster_anndata
    from jmcm.traced.fitting import fit_model


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jmcm.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jmcm.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jmcm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
