"""Merging ten thousand modes."""

import numpy as np
import pytest

import jmcm
from jmcm.spanning import bottlenecks, closest_links
from tests.hierarchy.test_merge import random_graph


@pytest.mark.parametrize("order", ["loss", "auto"])
def test_ten_thousand_modes_lose_all_that_is_truncated(order):
    graph, basins = random_graph(0, 10_000, 50_000)
    tree = jmcm.merge_clusters(graph, basins, merge_order=order)
    ceilings = np.append(np.inf, graph.saddle_log_density[tree.saddle])
    for child, parent in enumerate(tree.parent, 1):
        ceilings[child] = min(ceilings[child], ceilings[parent])
    lost = basins.row_log_density - ceilings[np.argsort(tree.order)][basins.row_modes]
    assert tree.loss.sum() == pytest.approx(np.maximum(lost, 0).sum())


def test_the_lowest_edge_between_two_nodes():
    forest, heights = np.array([[3, 1], [0, 2], [1, 2]]), np.array([5.0, 4, 2])
    pairs = np.array([[1, 3], [2, 0], [3, 0], [1, 4]])
    assert bottlenecks(5, forest, heights, pairs).tolist() == [5, 4, 2, -np.inf]


def test_pieces_are_joined_by_their_closest_points():
    points, pieces = np.array([[0.0], [1], [5], [9], [10], [30]]), np.array([0, 0, 1, 2, 2, 3])
    assert closest_links(points, pieces).tolist() == [[1, 2], [2, 3], [4, 5]]
