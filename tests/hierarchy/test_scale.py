"""Merging ten thousand modes, and moving rare groups up the tree."""

import numpy as np
import pytest

import jmcm
from jmcm.hierarchy.choice import Support
from jmcm.hierarchy.forest import Sampling
from jmcm.hierarchy.losses import LossTable, truncation_levels
from jmcm.hierarchy.merge import merge_modes
from jmcm.hierarchy.order import Kept
from jmcm.hierarchy.rare import rare_splits, wanted_cuts, with_rare_groups
from jmcm.spanning import bottlenecks, closest_links
from tests.helpers import same_partition
from tests.hierarchy.test_merge import chain, random_graph


@pytest.mark.parametrize("order", ["loss", "auto"])
def test_ten_thousand_modes_lose_all_that_is_truncated(order):
    graph, basins = random_graph(0, 10_000, 50_000)
    tree = jmcm.merge_clusters(graph, basins, merge_order=order)
    ceilings = np.append(np.inf, graph.saddle_log_density[tree.saddle])
    for child, parent in enumerate(tree.parent, 1):
        ceilings[child] = min(ceilings[child], ceilings[parent])
    lost = basins.row_log_density - ceilings[np.argsort(tree.order)][basins.row_modes]
    assert tree.loss.sum() == pytest.approx(np.maximum(lost, 0).sum())


def test_a_rare_group_joins_the_chosen_cut_and_the_ripples_do_not():
    graph, basins = chain([3, 3, 3, 3, 0], [2, -3, 2, -6], [9000, 9000, 9000, 9000, 60])
    links, weights = (graph.adjacency, graph.saddle_log_density), np.ones(len(basins.row_modes))
    levels = truncation_levels(5, *links, False)
    table = LossTable.of_rows(levels, basins.row_modes, basins.row_log_density, weights)
    given = graph.mode_log_density, *links, table, Sampling.plain(5), 10, False
    tree = merge_modes(*given)
    assert not rare_splits(tree, weights.sum(), observation_weight=1).any()
    rare = rare_splits(tree, weights.sum(), observation_weight=50)
    assert rare.tolist() == [False, False, False, True]
    cuts = wanted_cuts(tree, 2, rare)
    moved = merge_modes(*given, Kept(cuts))
    support = Support(np.array([2, 4]), *np.ones((3, 2)))
    assert with_rare_groups(support, rare, moved, cuts).n_clusters.tolist() == [3, 5]
    assert same_partition(moved.cut(2), [0, 0, 1, 1, 1])
    assert same_partition(moved.cut(3), [0, 0, 1, 1, 2])


def test_the_lowest_edge_between_two_nodes():
    forest, heights = np.array([[3, 1], [0, 2], [1, 2]]), np.array([5.0, 4, 2])
    pairs = np.array([[1, 3], [2, 0], [3, 0], [1, 4]])
    assert bottlenecks(5, forest, heights, pairs).tolist() == [5, 4, 2, -np.inf]


def test_pieces_are_joined_by_their_closest_points():
    points, pieces = np.array([[0.0], [1], [5], [9], [10], [30]]), np.array([0, 0, 1, 2, 2, 3])
    assert closest_links(points, pieces).tolist() == [[1, 2], [2, 3], [4, 5]]
