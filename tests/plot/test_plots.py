import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.spatial.distance import pdist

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


def test_the_splits_beside_the_cut_show_their_probabilities(circles, ax):
    est = circles[2]
    shown = [text.get_text() for text in jmcm.plot.dendrogram(est, ax=ax).texts]
    assert [s for s in shown if "P" in s] == [f"P = {p:.2f}" for p in est.tree_.probability[:4]]


def test_the_dendrogram_is_drawn_in_what_ranked_the_merges(circles, ax):
    X, _, est = circles

    def top(clustering, **options):
        ax.clear()
        segments = jmcm.plot.dendrogram(clustering, ax=ax, **options).collections[0].get_segments()
        return np.max(segments, axis=(0, 1))[1]

    assert top(est) == est.tree_.separation[0] and ax.get_ylabel() == "separation"
    assert top(est, height="loss") == est.linkage_[-1, 2] == pytest.approx(est.tree_.loss.sum())
    paper = jmcm.MCM(3, merge_order="loss").fit(X)
    assert top(paper) == paper.linkage_[-1, 2]
    with pytest.raises(ValueError, match="height must be"):
        top(est, height="depth")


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
    for plot in ("dendrogram", "landscape", "losses", "bandwidth_path", "heatmap", "scatter"):
        ax = getattr(jmcm.plot, plot)(est)
        ax.figure.canvas.draw()
        plt.close(ax.figure)
        assert ax.get_xlabel() and ax.get_ylabel()
        one_mode = len(est.modes_) == 1 and plot in ("dendrogram", "losses")
        assert "one mode" in ax.texts[0].get_text() if one_mode else ax.has_data()


def test_sixty_clusters_have_sixty_colours():
    colours = jmcm.plot.cluster_colors(np.arange(-1, 60))
    assert pdist(colours).min() > 0.08


@pytest.mark.parametrize("plot", ["dendrogram", "landscape", "scatter"])
def test_each_cluster_is_numbered_in_its_own_colour(circles, ax, plot):
    getattr(jmcm.plot, plot)(circles[2], ax=ax)
    badges = {
        t.get_text(): t.get_bbox_patch().get_facecolor() for t in ax.texts if t.get_bbox_patch()
    }
    np.testing.assert_allclose([badges[n] for n in "012"], jmcm.plot.cluster_colors([0, 1, 2]))


@pytest.mark.parametrize("plot", ["landscape", "scatter"])
def test_outliers_do_not_squash_the_view_and_circles_are_round(circles, ax, plot):
    X, _, est = circles
    getattr(jmcm.plot, plot)(est, np.vstack([X, [[1e4, 0], [0, -1e4]]]), ax=ax)
    assert np.abs([ax.get_xlim(), ax.get_ylim()]).max() < 8 and ax.get_aspect() == 1
    assert "2 of 602 dots lie outside" in [text.get_text() for text in ax.texts]


def test_the_heat_map_shows_each_clusters_median(blobs, ax):
    X, _, est = blobs
    scores = jmcm.plot.heatmap(est, X, ax=ax).images[0].get_array()
    assert scores[est.labels_[0], 0] == pytest.approx(-1, abs=0.1) and abs(scores[:, 1]).max() < 0.3


def test_the_loss_plot_rings_the_supported_cuts(circles, ax):
    est = circles[2]
    rings = labelled(jmcm.plot.losses(est, ax=ax), "supported, and how well").get_offsets()
    assert rings[:, 0].tolist() == est.k_support_["n_clusters"].tolist()


def test_the_tree_of_any_density_can_be_drawn(ax):
    X, _ = two_blobs()
    result = jmcm.cluster_density(jmcm.kde_density(X, 0.6), X)
    assert len(jmcm.plot.dendrogram(result, 2, ax=ax).get_xticks()) == len(result.modes)
