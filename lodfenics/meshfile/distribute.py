"""Build a distributed DOLFINx mesh, with its tags, from arrays on rank 0."""

from collections.abc import Callable
from dataclasses import replace

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from lodfenics.meshfile.contents import DIMENSION, memberships
from lodfenics.meshfile.prepare import Listing, Prepared
from lodfenics.meshfile.rows import find_sets
from lodfenics.meshfile.tags import TAG_NAMES
from lodfenics.support import lifetime
from lodfenics.support.parallel import Comm, broadcast, require_communicators

# DOLFINx's name for each shape, and its order of the corners.
CELL_TYPES = {
    "line": ("interval", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
_LISTING = "_lodfenics_listing"
_FEW_CELLS_PER_RANK = 4
_COMMUNICATORS = 36  # More than a mesh, its entities and its partitioner take at once.


def distribute(comm: Comm, whole: Prepared | None) -> MeshData:
    """Make the mesh, which is given on rank 0 only. Collective."""
    require_communicators(comm, _COMMUNICATORS)
    if whole is None:
        own = broadcast(comm, None)
    else:  # The other ranks need all but the points and the cells.
        broadcast(comm, replace(whole, points=whole.points[:0], cells=whole.cells[:0]))
        own = whole
    name, order = CELL_TYPES[own.shape]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=own.points.shape[1:]))
    partitioner = _partitioner(comm, len(own.listing.sources), len(own.cells))
    links = most_cells_at_a_facet(DIMENSION[own.shape], own.points.shape[1])
    cells = own.cells[:, order]
    mesh = dolfinx.mesh.create_mesh(comm, cells, domain, own.points, partitioner, links)
    lifetime.guard(mesh)
    setattr(mesh, _LISTING, own.listing)

    tdim = DIMENSION[own.shape]
    tags = dict.fromkeys(TAG_NAMES)
    pairs = {dim: _entity_pairs(mesh, dim, rows) for dim, rows in own.entities.items()}
    if len(own.cell_members):
        pairs[tdim] = _cell_pairs(mesh, own.cell_members)
    for dim, table in pairs.items():
        table = table[np.lexsort(table.T[::-1])]  # `np.unique(axis=0)` is ten times slower.
        is_new = np.diff(table, axis=0, prepend=-1).any(axis=1)
        indices, values = np.ascontiguousarray(table[is_new].T, np.int32)
        mesh.topology.create_connectivity(dim, tdim)
        marked = dolfinx.mesh.meshtags(mesh, dim, indices, values)
        marked.name = TAG_NAMES[tdim - dim]
        tags[marked.name] = marked
    groups = {name: PhysicalGroup(*group) for name, group in own.groups.items()}
    return MeshData(mesh, physical_groups=groups, **tags)


def most_cells_at_a_facet(tdim: int, gdim: int) -> int | None:
    """For `create_mesh`, which stops looking on other ranks once it has found so many.

    Curves and surfaces in a larger space may branch, and have no limit.
    """
    return 2 if tdim == gdim else None


def file_cells(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """For each owned cell, the index of the file's cell that it comes from. Local.

    The file's cells of the highest dimension count from 0 in the order listed, each at its first
    listing. All parts of a split cell have its index. For `grid_mesh`, it is the flat index in the
    grid's arrays, and for any other mesh `topology.original_cell_index`. A submesh has none, so its
    cells count as DOLFINx numbers them: those of rank 0 first.

    Args:
        mesh: Any DOLFINx mesh with one cell type.
    """
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    try:
        original = np.asarray(mesh.topology.original_cell_index[: cell_map.size_local], np.int64)
    except RuntimeError:  # DOLFINx takes the missing list for a "mixed topology".
        return np.arange(*cell_map.local_range, dtype=np.int64)
    listing = listing_of(mesh)
    return original if listing is None else listing.sources[original]


def listing_of(mesh: dolfinx.mesh.Mesh) -> Listing | None:
    """That of a mesh which `read_mesh` or `grid_mesh` has made, and so has checked."""
    return getattr(mesh, _LISTING, None)


def _partitioner(comm: Comm, count: int, held: int) -> Callable | None:
    """DOLFINx's default, unless there are too few cells for a graph partitioner."""
    if comm.size == 1 or count >= _FEW_CELLS_PER_RANK * comm.size:
        return None
    ranks = (np.arange(held) * comm.size // count).astype(np.int32)
    return lambda *_: dolfinx.graph.adjacencylist(ranks.reshape(-1, 1))._cpp_object


def _cell_pairs(mesh: dolfinx.mesh.Mesh, members: np.ndarray) -> np.ndarray:
    """The pairs of local cell and tag. The mesh has no ghost cells."""
    sources = file_cells(mesh)
    members = members[np.argsort(members[:, 0])]
    starts = np.searchsorted(members[:, 0], sources)
    counts = np.searchsorted(members[:, 0], sources, side="right") - starts
    rows = np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return memberships(np.repeat(np.arange(len(sources)), counts), members[rows, 1])


def _entity_pairs(mesh: dolfinx.mesh.Mesh, dim: int, rows: np.ndarray) -> np.ndarray:
    """The pairs of local entity and tag, ghosts included. Collective.

    DOLFINx's `meshtags_from_entities` would keep one tag per entity.
    """
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(dim, 0)
    vertices = topology.index_map(0)
    nodes = np.empty(vertices.size_local + vertices.num_ghosts, np.int64)
    inputs = np.asarray(mesh.geometry.input_global_indices)
    nodes[topology.connectivity(topology.dim, 0).array] = inputs[mesh.geometry.dofmaps[0].ravel()]
    corners = nodes[topology.connectivity(dim, 0).array].reshape(-1, rows.shape[1] - 1)
    found = find_sets(rows[:, :-1], corners)
    return memberships(found[found >= 0], rows[found >= 0, -1])
