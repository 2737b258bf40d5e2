import itertools

import dolfinx
import numpy as np

from helpers.msh_writer import TYPES
from lodfenics.meshfile import file_cells

ENCODINGS = [*itertools.product(["2.1", "2.2", "4", "4.0", "4.1"], [False, True])]

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]

HALVES = [("triangle", [(0, 1, 2), (0, 2, 3)], (1,))]


def corners(mesh, dim, entities=None):
    """The coordinates of entities, by default of the owned cells."""
    if entities is None:
        entities = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    return mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim, entities)]


def as_sets(coordinates):
    return sorted(sorted(map(tuple, entity)) for entity in coordinates.tolist())


def group(data, name):
    dim, tag = data.physical_groups[name]
    tags = data[1 + data.mesh.topology.dim - dim]
    return as_sets(corners(data.mesh, dim, tags.find(tag)))


def measure(mesh):
    """The measure of simplices or parallelepipeds, from the edges at DOLFINx's first corner."""
    dim, simplex = mesh.topology.dim, mesh.basix_cell().name in ("triangle", "tetrahedron")
    x = corners(mesh, dim)
    edges = x[:, ([1, 2, 3] if simplex else [1, 2, 4])[:dim]] - x[:, :1]
    volumes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
    return volumes.sum() / ([1, 1, 2, 6][dim] if simplex else 1)


def assert_holds(data, points, blocks, names):
    """The mesh has the blocks' cells, in their order, and each name selects its elements."""
    tdim = data.mesh.topology.dim
    cells = np.concatenate([rows for shape, rows, _ in blocks if TYPES[shape][1] == tdim])
    ordered = corners(data.mesh, tdim)[np.argsort(file_cells(data.mesh))]
    np.testing.assert_array_equal(np.sort(ordered, axis=1), np.sort(points[cells], axis=1))
    assert data.physical_groups == names
    for name, (dim, tag) in names.items():
        rows = [rows for shape, rows, tags in blocks if TYPES[shape][1] == dim and tag in tags]
        assert group(data, name) == as_sets(points[np.concatenate(rows)])
