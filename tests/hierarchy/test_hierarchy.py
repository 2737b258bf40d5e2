from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from helpers.jobs import ROOT
from helpers.oracle import CELLS, Plain, assert_close, box, example, integral, rough, warped
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

import lodfenics as lod
from lodfenics.hierarchy import elements


def midpoints(domain):
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim, dim)
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    return mesh.compute_midpoints(domain, dim, cells)


def from_arrays(cell, cells, points):
    domain = elements.domain(cell, points.shape[1])
    return mesh.create_mesh(MPI.COMM_SELF, np.ascontiguousarray(cells), domain, points)


@pytest.mark.parametrize("cell", CELLS)
def test_without_coarsening_level_0_is_the_input_mesh(cell):
    coarse = warped(cell)
    hierarchy = lod.Hierarchy(coarse, refinements=2, coarsen=False)
    points, dim = midpoints(hierarchy.mesh), coarse.topology.dim
    ancestors, count = hierarchy.ancestors(0), coarse.topology.index_map(dim).size_local
    assert hierarchy.depth == (0 if cell in ("triangle", "tetrahedron") else 1)
    assert np.bincount(ancestors).tolist() == [4**dim] * count
    assert integral(1.0, hierarchy.mesh) == pytest.approx(integral(1.0, coarse), rel=1e-13)
    centres = np.array([points[ancestors == index].mean(axis=0) for index in range(count)])
    distances, parents = spatial.KDTree(midpoints(coarse)).query(centres)
    assert distances.max() < 1e-14
    boxes = geometry.compute_collisions_points(geometry.bb_tree(coarse, dim), points)
    holders = geometry.compute_colliding_cells(coarse, boxes, points)
    assert all(parents[ancestor] in holders.links(i) for i, ancestor in enumerate(ancestors))


@pytest.mark.parametrize("cell", CELLS)
def test_the_fine_mesh_is_conforming(cell):
    coarse = warped(cell)
    fine = lod.Hierarchy(coarse, refinements=2).mesh
    dim = coarse.topology.dim
    for domain in (coarse, fine):
        domain.topology.create_connectivity(dim - 1, dim)
    outer = [len(mesh.exterior_facet_indices(domain.topology)) for domain in (coarse, fine)]
    assert outer[1] == outer[0] * 4 ** (dim - 1)


@pytest.mark.parametrize("cell", CELLS[::2])
def test_a_single_cell_gives_the_same_levels_with_and_without_coarsening(cell):
    one, other = (lod.Hierarchy(box(cell, 1), refinements=3, coarsen=c) for c in (True, False))
    assert one.depth == other.depth == 2
    assert all((one.ancestors(k) == other.ancestors(k)).all() for k in range(3))


def test_a_cartesian_grid_is_agglomerated_into_squares():
    hierarchy = lod.Hierarchy(box("quadrilateral", 16))
    assert hierarchy.depth == 3
    for level in range(4):
        squares = (midpoints(hierarchy.mesh)[:, :2] * 2**level).astype(int) @ [1, 16]
        pairs = np.unique(np.column_stack([squares, hierarchy.ancestors(level)]), axis=0)
        assert len(pairs) == 4**level


def test_equal_squares_have_the_classical_haar_functions():
    basis = Plain(lod.Hierarchy(box("quadrilateral", 1), refinements=2)).haar(1)
    assert_close(np.abs(basis), np.ones_like(basis), 1e-14)


def test_agglomerates_of_a_graded_mesh_are_connected_and_of_equal_measure():
    hierarchy = example("aquifer", 0)
    topology = hierarchy.mesh.topology
    topology.create_connectivity(2, 1)
    facets = topology.connectivity(2, 1)
    sides = sparse.csr_array((np.ones(len(facets.array)), facets.array, facets.offsets))
    first, second = (sides @ sides.T).nonzero()
    for level in range(hierarchy.depth + 1):
        cells = hierarchy.ancestors(level)
        inner = cells[first] == cells[second]
        graph = sparse.csr_array((np.ones(inner.sum()), (first[inner], second[inner])))
        assert connected_components(graph)[0] == cells.max() + 1
    measures = hierarchy.measures(2)
    assert len(measures) == 16
    assert measures.max() < 1.3 * measures.min()


def test_tetrahedra_keep_their_shape():
    def worst(domain):
        quality = ufl.CellVolume(domain) / ufl.CellDiameter(domain) ** 3
        cells = np.arange(domain.topology.index_map(3).size_local, dtype=np.int32)
        return (
            fem.Expression(quality, np.full((1, 3), 0.25), MPI.COMM_SELF).eval(domain, cells).min()
        )

    twice, often = (lod.Hierarchy(warped("tetrahedron"), refinements=r).mesh for r in (2, 4))
    assert worst(often) == pytest.approx(worst(twice), rel=1e-9)


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 3]), st.integers(0, 2))
def test_levels_are_nested_and_the_haar_basis_is_orthonormal(seed, dim, refinements):
    rng = np.random.default_rng(seed)
    points = rng.random((int(rng.integers(25, 40)), dim)) ** 2
    if dim == 1:
        points.sort(axis=0)
        cells = np.arange(len(points) - 1)[:, None] + [0, 1]
    else:
        cells = spatial.Delaunay(points).simplices.astype(np.int64)
    domain = from_arrays(["interval", "triangle", "tetrahedron"][dim - 1], cells, points)
    hierarchy = lod.Hierarchy(domain, refinements=refinements)
    assert not hierarchy.ancestors(0).any()
    for level in range(1, hierarchy.depth + 1):
        parents = hierarchy.parents(level)
        assert (parents[hierarchy.ancestors(level)] == hierarchy.ancestors(level - 1)).all()
        assert 1 <= np.bincount(parents).min() <= np.bincount(parents).max() <= 2**dim
    plain, level = Plain(hierarchy), min(hierarchy.depth, 3)
    basis = plain.haar(level)
    assert_close(basis.T @ (plain.measures[:, None] * basis), np.eye(basis.shape[1]), 1e-11)

    # Every cell of the finest level has a vertex that is its own, and not on the boundary.
    cells = hierarchy.ancestors(hierarchy.depth)
    members = sparse.csr_array((np.ones(len(cells)), (np.arange(len(cells)), cells)))
    touched = (plain.coupling @ members)[plain.free].toarray() > 0
    assert touched[touched.sum(axis=1) == 1].any(axis=0).all()


@settings(derandomize=True, deadline=None, max_examples=10, database=None)
@given(st.integers(0, 10**6), st.sampled_from(CELLS))
def test_a_renumbered_and_reoriented_mesh_gives_the_same_matrix(seed, cell):
    rng, domain = np.random.default_rng(seed), warped(cell)
    dim, cells = domain.topology.dim, domain.geometry.dofmaps[0].astype(np.int64)
    if cell in ("triangle", "tetrahedron"):
        turned = rng.permuted(cells, axis=1)
    else:
        cubes = cells.reshape(-1, *[2] * dim)
        turned = np.array(
            [np.flip(c.transpose(rng.permutation(dim)), rng.integers(dim)) for c in cubes]
        )
    order = rng.permutation(len(domain.geometry.x))
    shuffled = np.argsort(order)[rng.permutation(turned.reshape(cells.shape))]
    other = from_arrays(cell, shuffled, domain.geometry.x[order, :dim])
    first, second = (
        lod.compress(lod.Hierarchy(m, refinements=2), [rough], level=2) for m in (domain, other)
    )
    assert_close(first.matrix.toarray(), second.matrix.toarray(), 1e-12)


@pytest.mark.parametrize("name", ["aquifer", "block"])
def test_tags_survive_refinement(name):
    data = lod.read_mesh(ROOT / "meshes" / f"{name}.msh", MPI.COMM_SELF)
    fine = lod.Hierarchy(data, refinements=1)

    def moment(tagged, dim, tag):
        domain, top = tagged.mesh, tagged.mesh.topology.dim
        entities = (tagged.cell_tags if dim == top else tagged.facet_tags).find(tag)
        domain.topology.create_connectivity(dim, top)
        return mesh.compute_midpoints(domain, dim, entities).sum(axis=0), len(entities)

    for dim, tag in data.physical_groups.values():
        (before, count), (after, refined) = moment(data, dim, tag), moment(fine, dim, tag)
        assert refined == count * 2**dim
        assert_close(after / 2**dim, before, 1e-12)


def test_curved_cells_are_taken_by_their_corners():
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    points = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])
    curved = mesh.create_mesh(MPI.COMM_SELF, np.arange(6)[None], domain, points)
    with pytest.warns(lod.LodWarning, match="corners"):
        assert lod.Hierarchy(curved, refinements=2).measures(0) == pytest.approx([0.5])
