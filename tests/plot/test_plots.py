import matplotlib.pyplot as plt
import numpy as np
import pytest

import jmcm
from tests.helpers import groups, two_blobs


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def labelled(ax, label):
    return next(artist for artist in ax.get_children() if artist.get_label() == label)


def test_the_cut_crosses_one_branch_for_each_cluster(circles, ax):
    est = circles[2]
    assert jmcm.plot.dendrogram(est, 5, ax=ax) is ax
    level = labelled(ax, "cut at 5 clusters").get_ydata()[0]
    assert sum(low < level < high for (_, low), (_, high) in ax.collections[0].get_segments()) == 5


def test_the_landscape_shows_every_mode_and_saddle(circles, ax):
    X, _, est = circles
    assert jmcm.plot.landscape(est, X, ax=ax) is ax
    np.testing.assert_allclose(labelled(ax, "mode").get_offsets(), est.modes_)
    merging, other = (
        len(labelled(ax, name).get_offsets()) for name in ("merging saddle", "saddle")
    )
    assert (merging, merging + other) == (len(est.modes_) - 3, len(est.saddles_))


def test_a_cluster_keeps_its_colour_across_cuts(circles, ax):
    colours = []
    for k in (3, 6):
        ax.clear()
        jmcm.plot.landscape(circles[2], n_clusters=k, ax=ax)
        colours.append(labelled(ax, "mode").get_facecolors()[:6])
    np.testing.assert_array_equal(colours[0][:3], colours[1][:3])
    assert len(np.unique(colours[1], axis=0)) == 6


def test_the_curves_show_the_losses_and_the_path(circles, ax):
    est = circles[2]
    np.testing.assert_allclose(
        jmcm.plot.losses(est, ax=ax).lines[0].get_ydata(), est.tree_.loss[:19]
    )
    ax.clear()
    assert jmcm.plot.bandwidth_path(est, ax=ax) is ax
    assert ax.lines[0].get_xdata()[0] == est.bandwidth_path_["bandwidth"][0]


@pytest.mark.parametrize(
    "X",
    [
        two_blobs()[0][:, :1],
        groups([[0, 0, 0], [6, 6, 0]], 100)[0],
        two_blobs()[0][:, [0, 0, 0]],
        np.ones((5, 2)),
    ],
    ids=["one column", "three columns", "three copies", "one mode"],
)
def test_every_plot_takes_any_fit(X):
    est = jmcm.MCM().fit(X)
    for plot in ("dendrogram", "landscape", "losses", "bandwidth_path"):
        ax = getattr(jmcm.plot, plot)(est)
        ax.figure.canvas.draw()
        plt.close(ax.figure)
        assert ax.get_xlabel() and ax.get_ylabel() and ax.has_data()


def test_the_tree_of_any_density_can_be_drawn(ax):
    X, _ = two_blobs()
    result = jmcm.cluster_density(jmcm.kde_density(X, 0.6), X)
    assert len(jmcm.plot.dendrogram(result, 2, ax=ax).get_xticks()) == len(result.modes)
