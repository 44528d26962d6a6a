"""The curves behind the choices of k and of the bandwidth."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from sklearn.utils.validation import check_is_fitted

from jmcm.any_density.clustering import DensityClustering
from jmcm.estimator import MCM
from jmcm.hierarchy.choice import Support
from jmcm.plot._style import GREY, INK, axes_or_new, loss_axis, note, tree_and_cut

_SUPPORTED = "#D55E00"
_MOST_ANNOTATED = 4


def losses(
    clustering: MCM | DensityClustering, n_clusters: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw, against k, the loss of the merge that leaves k - 1 clusters, and its separation.

    Examples
    --------
    >>> import jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> jmcm.plot.losses(jmcm.MCM(n_clusters=3).fit(X)).get_xlabel()
    'number of clusters, k'
    """
    tree, k = tree_and_cut(clustering, n_clusters)
    support = clustering._state.support if isinstance(clustering, MCM) else Support.only(1)
    shown = max(19, 2 * k, support.n_clusters.max() + 2)
    ax, loss, label = axes_or_new(ax), tree.loss[:shown], "loss of log-likelihood from k to k − 1"
    ax.set(xlabel="number of clusters, k", ylabel=label)
    if not len(loss):
        note(ax, "The density has one mode, so no merge loses anything.")
        return ax
    ax.plot(np.arange(len(loss)) + 2, loss, "o-", color=INK, markersize=4, clip_on=False)
    # In many dimensions few rows lie above a saddle, and the losses alone show little.
    apart = tree.separation[:shown]
    ax.plot(np.arange(len(apart)) + 2, apart, ".-", color=GREY, linewidth=1, label="separation")
    ax.axvline(k + 0.5, color=GREY, linestyle="--", label=f"cut at k = {k}")
    ks, shares = (field[support.n_clusters > 1] for field in (support.n_clusters, support.support))
    if len(ks):
        rings: dict[str, Any] = {"facecolors": "none", "edgecolors": _SUPPORTED, "clip_on": False}
        ax.scatter(ks, loss[ks - 2], 130, label="supported, and how well", **rings)
    for supported, share in list(zip(ks, shares, strict=True))[:_MOST_ANNOTATED]:
        place = (supported, loss[supported - 2])
        ax.annotate(
            f"{share:.2f}", place, (7, 7), textcoords="offset points", size=8, color=_SUPPORTED
        )
    loss_axis(ax, max(loss.max(), apart.max(initial=0)), label)
    ax.set_xlim(1, len(loss) + 2)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax


def bandwidth_path(estimator: MCM, *, ax: Axes | None = None) -> Axes:
    """Draw AICc against the bandwidth of each mixture that was tried, and the choice made.

    Examples
    --------
    >>> import jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> jmcm.plot.bandwidth_path(jmcm.MCM(n_clusters=3).fit(X)).get_xlabel()
    'bandwidth'
    """
    check_is_fitted(estimator)
    ax, path = axes_or_new(ax), estimator.bandwidth_path_
    finite = path[np.isfinite(path["aicc"])]
    excess = finite["aicc"] - finite["aicc"].min()
    tied = finite["shared"] & ~path["shared"].all()
    ax.plot(finite["bandwidth"][~tied], excess[~tied], "o-", color=INK, markersize=4, clip_on=False)
    if tied.any():
        ax.plot(finite["bandwidth"][tied], excess[tied], "s", color=GREY, label="one covariance")
    top = 2 * max(excess.to_numpy().max(initial=0), 1)
    if len(infinite := path["bandwidth"].drop(finite.index)):
        ax.plot(infinite, np.full(len(infinite), top), "^", color=GREY, label="AICc is infinite")
    counts = path["n_modes"].dropna()
    for step, count in counts.items():
        place = (path["bandwidth"][step], excess.get(step, top))
        ax.annotate(str(count), place, (4, 4), textcoords="offset points", size=8)
    chosen = estimator.bandwidth_
    ax.axvline(chosen, color=GREY, linestyle="--", label=f"chosen: {chosen:.3g}")
    if len(counts):
        ax.plot([], [], " ", label="numbers count modes")
    loss_axis(ax, top, "AICc above its least")
    ax.set_xscale("log")
    if path["bandwidth"].max() < 100 * path["bandwidth"].min():
        wide = path["bandwidth"].max() > 4 * path["bandwidth"].min()
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if wide else MaxNLocator(5))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:.4g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel("bandwidth")
    ax.legend(frameon=False, loc="best")
    return ax
