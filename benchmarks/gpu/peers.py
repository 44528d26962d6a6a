"""k-means on the cores, and with torch on the card, k-means and an exact graph of neighbours.

That graph is only the first step of HDBSCAN, UMAP and Leiden. Both kinds of k-means are told k.
"""

import importlib.util
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

from benchmarks import data
from benchmarks.gpu.cases import Facts
from benchmarks.report import timed

NEIGHBOURS = 15
_LLOYD_STEPS = 100
_SETTLED = 1e-4  # of the variance, as in scikit-learn
_DISTANCES_AT_ONCE = 1 << 28
_MOST_DISTANCES = 1 << 37  # past which only some rows' neighbours are sought
_SCORED_ROWS = 1_000_000


def _nearest(points: Any, among: Any, count: int) -> Any:
    import torch

    norms = among.square().sum(dim=1)
    found = [
        torch.addmm(norms, some, among.T, alpha=-2).topk(count, largest=False).indices
        for some in points.split(max(_DISTANCES_AT_ONCE // len(among), 1))
    ]
    return torch.cat(found)


def lloyd(X: np.ndarray, k: int, device: str) -> np.ndarray:
    """Start from random rows. The time includes the upload, as a fit's does."""
    import torch

    points = torch.asarray(X, device=device).float()
    centres = points[np.random.default_rng(0).choice(len(X), k, replace=False)]
    least = _SETTLED * points.var(dim=0).mean()
    for _ in range(_LLOYD_STEPS):
        labels = torch.cdist(points, centres).argmin(dim=1)
        counts = labels.bincount(minlength=k)[:, None]
        sums = torch.zeros_like(centres).index_add_(0, labels, points)
        before, centres = centres, torch.where(counts > 0, sums / counts, centres)
        if (centres - before).square().sum() <= least:
            break
    return labels.cpu().numpy()


def neighbours(points: Any, n_queries: int) -> np.ndarray:
    """Return the nearest other rows of the first rows."""
    return _nearest(points[:n_queries], points, 1 + NEIGHBOURS)[:, 1:].cpu().numpy()


def _graph(X: np.ndarray, device: str) -> Facts:
    """Every row's search costs the same, so the time for some gives that for all."""
    import torch

    points = torch.asarray(X, device=device).float()
    n_queries = min(len(X), _MOST_DISTANCES // len(X))
    neighbours(points, 100)
    seconds = timed(lambda: neighbours(points, n_queries))[1]
    return {
        "rows_searched": n_queries,
        "seconds": seconds,
        "seconds_scaled_to_all": seconds * len(X) / n_queries,
    }


def timings(X: np.ndarray, y: np.ndarray, device: str) -> Facts:
    def scored(labels: np.ndarray, seconds: float) -> Facts:
        return {"seconds": seconds, "ari": data.ari(y[:_SCORED_ROWS], labels[:_SCORED_ROWS])}

    k, rows = data.n_classes(y), X.astype(np.float32, copy=False)
    facts = {"KMeans": scored(*timed(lambda: KMeans(k, random_state=0).fit_predict(rows)))}
    if importlib.util.find_spec("torch"):
        facts["Lloyd"] = scored(*timed(lambda: lloyd(X, k, device), repeats=2))
        facts["graph"] = _graph(X, device)
    return facts
