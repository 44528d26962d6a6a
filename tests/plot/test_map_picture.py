import copy
import dataclasses
import itertools

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from sklearn.preprocessing import normalize

import jmcm
from jmcm.plot import _map
from jmcm.plot._shades import shades_of
from jmcm.plot._style import unlikeness
from tests.helpers import SAVED, data_in


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


def names_on(ax):
    ax.figure.draw_without_rendering()
    return [text for text in ax.texts if text.get_visible() and text.get_bbox_patch()]


def in_order(dots, values):
    """Return the values of the dots by their place across, whatever order they were drawn in."""
    return np.asarray(values)[np.argsort(dots[:, 0])]


def colours_on(ax):
    return in_order(ax.collections[0].get_offsets(), ax.collections[0].get_facecolors())


@pytest.fixture
def cells(mapped):
    X, y, _ = mapped
    genes = sparse.csr_matrix(np.column_stack([y == 0, y * 2.0]))
    obs = pd.DataFrame({"donor": np.where(y < 4, "$a^$", "_b")}, map(str, range(len(y))))
    var = pd.DataFrame(index=["CD3", "CD4"])
    return anndata.AnnData(genes, obs, var, obsm={"X_pca": X, "X_umap": X[:, :2]})


def test_every_row_is_drawn_in_the_hue_of_its_clusters_name(mapped, ax):
    X, _, est = mapped
    assert jmcm.plot.map(est, X, ax=ax) is ax
    inks = {int(text.get_text()): text.get_color() for text in names_on(ax)}
    expected = in_order(est.to_map(X), [inks[label] for label in est.labels_])
    np.testing.assert_allclose(normalize(colours_on(ax)[:, :3]), normalize(expected))
    assert len(set(inks.values())) == 8
    assert len(names_on(jmcm.plot.map(est, n_clusters=3))) == 3


@pytest.mark.parametrize("plot", ["map", "scatter", "landscape"])
@pytest.mark.parametrize("inches", [3, 7])
def test_names_do_not_overlap_at_any_size_and_those_left_out_are_counted(plot, inches, ax):
    est = jmcm.load(SAVED / "version_3_climbed.jmcm")
    est.rename({c: f"a long name, with $ and ^{c}$" for c in range(20)})
    getattr(jmcm.plot, plot)(est, ax=ax)
    ax.figure.set_size_inches(inches, inches)
    boxes = [text.get_bbox_patch().get_window_extent() for text in names_on(ax)]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    told = f"{len(boxes)} of 20 clusters are named" in [text.get_text() for text in ax.texts]
    assert told == (len(boxes) < 20) and (len(boxes) < 20 if inches == 3 else len(boxes) > 9)


def test_neighbours_differ_in_colour_among_many_clusters():
    # In a grid of this width, the usual colours would repeat down every column.
    labels = np.arange(1200)
    shades = shades_of(np.column_stack(np.divmod(labels, 60)).astype(float), labels)[1]
    grid = jmcm.plot.cluster_colors(shades[:-1]).reshape(20, 60, 4)
    for first, second in ((grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1])):
        assert np.diag(unlikeness(first.reshape(-1, 4), second.reshape(-1, 4))).min() >= 0.45


def test_many_rows_are_a_density_with_the_rare_clusters_as_dots(blobs, ax, monkeypatch):
    monkeypatch.setattr(_map, "_MOST_DOTS", 1000)
    X, _, est = blobs
    rows = np.vstack([np.random.default_rng(0).normal(0, 0.5, (5000, 2)), X[-3:]])
    jmcm.plot.map(est, rows, ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), X[-3:])
    image, (left, right, bottom, top) = ax.images[0].get_array(), ax.images[0].get_extent()
    row, column = np.average(np.indices(image.shape[:2]), (1, 2), image[..., 3]) / len(image)
    assert np.hypot(left + column * (right - left), bottom + row * (top - bottom)) < 0.2


def test_the_users_coordinates_need_no_map(mapped, ax):
    est = copy.copy(mapped[2]).fit(mapped[0])
    own = pd.DataFrame(mapped[0][:, 2:4], columns=["UMAP 1", "UMAP 2"], copy=True)
    own.iloc[0, 0] = np.nan
    jmcm.plot.map(est, coords=own, ax=ax)
    dots = ax.collections[0].get_offsets()
    assert {*map(tuple, dots.tolist())} == {*map(tuple, own[1:].to_numpy().tolist())}
    assert est._state.charts is None and ax.get_xlabel() == "UMAP 1"
    assert "1 of 480 dots lie outside" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("name", ["x3", "outlier_score", "CD4"])
def test_a_named_colour_is_that_of_its_values(mapped, cells, name):
    X, y, est = mapped
    values = {"x3": X[:, 3], "outlier_score": est.outlier_score(X), "CD4": y * 2.0}[name]
    named = jmcm.plot.map(est, cells, coords="X_umap", color=name)
    given = jmcm.plot.map(est, coords=X[:, :2], color=values)
    np.testing.assert_array_equal(colours_on(named), colours_on(given))
    green = colours_on(named)[:, 1]  # It rises all along viridis.
    assert np.corrcoef(green, in_order(X, values))[0, 1] > 0.95
    assert named.figure.axes[1].get_ylabel() == name


def test_rows_that_are_all_noise_are_drawn_without_names(mapped, ax):
    X, _, est = mapped
    est = copy.copy(est)
    est._fitted = dataclasses.replace(est._state, noise_threshold=0.5)
    assert names_on(jmcm.plot.map(est, X + 20, ax=ax)) == []
    np.testing.assert_array_equal(np.unique(colours_on(ax), axis=0), jmcm.plot.cluster_colors([-1]))
    page = data_in(jmcm.plot.explorer(est, X + 20, hover=["some words"] * 480).html)
    assert len(page["x"]) == 480 and page["levels"][0]["clusters"] == []


def test_categories_get_a_legend(mapped, cells, ax):
    jmcm.plot.map(mapped[2], cells, color="donor", ax=ax).figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().texts] == ["$a^$", "_b"]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"coords": np.zeros((5, 2))}, "coords has 5 rows, but the model holds 480"),
        ({"coords": np.zeros((480, 3))}, "two columns, but it has 3"),
        ({"coords": np.full((480, 2), "a")}, "coords must be numbers"),
        ({"coords": np.full((480, 2), np.nan)}, "No row has a place"),
        ({"coords": "X_umap"}, "needs an AnnData"),
        ({"color": np.zeros((480, 2))}, "one column"),
        ({"color": 3}, "a name, or have a value for each row"),
        ({"color": "x0"}, "give the rows as X"),
        ({"color": "CD3", "X": np.zeros((4, 8))}, "no column or gene 'CD3'"),
        ({"color": ["a", "b"], "X": np.zeros((4, 8))}, "one for each row"),
    ],
)
def test_wrong_coordinates_and_colours_are_named(mapped, options, message):
    with pytest.raises(ValueError, match=message):
        jmcm.plot.map(mapped[2], **options)


def test_the_heat_map_takes_the_users_values_or_genes(mapped, cells):
    _, y, est = mapped
    table = pd.DataFrame({"CD3": y == 0, "CD4": y * 2.0})
    expected = (table.groupby(est.labels_).mean() - table.mean()) / table.std(ddof=0)
    for rows, values in ((None, table), (cells, ["CD3", "CD4"])):
        ax = jmcm.plot.heatmap(est, rows, values=values)
        np.testing.assert_allclose(ax.images[0].get_array(), expected)
        assert [label.get_text() for label in ax.get_xticklabels()] == ["CD3", "CD4"]
