"""The nested partitions that adapted means and coarse models are built on."""

from itertools import pairwise

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers.oracle import CELLS, box
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, ward
from scipy.sparse.csgraph import connected_components

from lodfenics.hierarchy.clusters import cluster, neighbours


def lattice(rows, columns):
    """The pairs of neighbours."""
    cells = np.arange(rows * columns).reshape(rows, columns)
    sides = (cells[:-1], cells[1:]), (cells[:, :-1], cells[:, 1:])
    return np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in sides])


def components(labels, pairs):
    """The number of connected sets of cells with one label."""
    inside = pairs[labels[pairs[:, 0]] == labels[pairs[:, 1]]]
    graph = sparse.coo_array((np.ones(len(inside)), inside.T), (len(labels),) * 2)
    return connected_components(graph, directed=False)[0]


def refines(fine, coarse):
    return len(set(zip(fine, coarse, strict=True))) == len(set(fine))


def squares_within(values, weights, labels):
    _, labels = np.unique(labels, return_inverse=True)
    means = np.bincount(labels, weights * values) / np.bincount(labels, weights)
    return weights @ (values - means[labels]) ** 2


@pytest.mark.parametrize("cell", CELLS)
def test_neighbours_are_the_cells_on_both_sides_of_a_facet(cell):
    domain = box(cell, 3)
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    sides = domain.topology.connectivity(dim - 1, dim)
    inner = np.setdiff1d(np.arange(sides.num_nodes), mesh.exterior_facet_indices(domain.topology))
    found = neighbours(fem.functionspace(domain, ("Lagrange", 1)).dofmap.list, dim)
    assert sorted(found.tolist()) == sorted(sorted(sides.links(facet)) for facet in inner)


@pytest.mark.parametrize("spread", [1.0, 0.0], ids=["noise", "all ties"])
@pytest.mark.parametrize("leaves", [1, 40, 117, 500])
def test_each_count_has_so_many_connected_clusters_within_those_of_the_last(leaves, spread):
    rng = np.random.default_rng(0)
    pairs = lattice(9, 13)
    clusters = cluster(rng.normal(0, spread, (117, 3)), rng.uniform(0.1, 5, 117), pairs, leaves)
    assert len(clusters) == min(leaves, 117)
    counts = range(1, len(clusters) + 1)
    for count in counts:
        labels = clusters.labels(count)
        assert np.array_equal(np.unique(labels), np.arange(count))
        assert components(labels, pairs) == count
    for fewer, count in [*pairwise(counts), (1, len(clusters))]:
        parents = clusters.parents(count, fewer)
        assert np.array_equal(parents[clusters.labels(count)], clusters.labels(fewer))
        assert np.all(np.diff(parents) >= 0)  # Siblings lie together, as the Haar basis needs.


def test_the_arguments_stay_as_they_were():
    rng = np.random.default_rng(0)
    given = rng.normal(size=(20, 2)), rng.uniform(1, 2, 20), lattice(4, 5)
    copies = [each.copy() for each in given]
    cluster(*given, 8)
    assert all(map(np.array_equal, given, copies))


def test_one_cell_is_one_cluster():
    assert cluster(np.ones((1, 1)), np.ones(1), lattice(1, 1), 8).labels(1).tolist() == [0]


@pytest.mark.parametrize("count", [3, 4, 16, 64])
def test_no_cluster_crosses_a_jump(count):
    y, x = np.mgrid[:24, :24].reshape(2, -1) / 24
    layers = np.digitize(y - 0.3 * x, [0.3, 0.42])
    values = 100.0 * (layers == 1) + np.sin(5 * x) + y
    clusters = cluster(values[:, None], np.ones(576), lattice(24, 24), 64)
    assert refines(clusters.labels(count), layers)


def test_islands_are_joined_last_even_with_equal_values():
    pairs = np.vstack([lattice(4, 5), 20 + lattice(3, 3)])
    islands = np.repeat([0, 1, 2], [20, 9, 1])  # The last is a cell without neighbours.
    values = np.random.default_rng(0).normal(size=(30, 1))
    values[20:] = values[0]
    clusters = cluster(values, np.ones(30), pairs, 30)
    for count in range(1, 31):
        labels = clusters.labels(count)
        assert len(set(labels)) == count
        assert refines(labels, islands) if count >= 3 else refines(islands, labels)
        assert components(labels, pairs) == max(count, 3)


def test_the_variance_within_is_near_that_of_wards_method():
    # On sorted numbers, SciPy's method joins only neighbours too.
    values, weights = np.sort(np.random.default_rng(0).lognormal(size=300)), np.ones(300)
    clusters = cluster(values[:, None], weights, lattice(1, 300), 64)
    tree = ward(values[:, None])
    for count in (4, 8, 16, 32, 64):
        expected = squares_within(values, weights, fcluster(tree, count, "maxclust"))
        # Half as many clusters leave four times as much, so this is under half a level.
        assert squares_within(values, weights, clusters.labels(count)) < 2 * expected


def test_clusters_are_small_where_the_cells_count_most():
    # Equal shares of the variance mean widths that go as the weight to the power -1/3.
    weights = np.repeat([1.0, 512.0], 1000)
    values = np.arange(2000) + np.random.default_rng(0).uniform(0, 0.5, 2000)
    labels = cluster(values[:, None], weights, lattice(1, 2000), 90).labels(90)
    ratio = len(set(labels[1000:])) / len(set(labels[:1000]))
    assert 8 / 2 < ratio < 8 * 2  # Unions double a width.
