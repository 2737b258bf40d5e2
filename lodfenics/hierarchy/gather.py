"""Collect a distributed DOLFINx mesh and its tags on rank 0."""

from dataclasses import dataclass

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData

from lodfenics.hierarchy.cell_types import CELLS, cell_type
from lodfenics.meshfile import file_cells
from lodfenics.meshfile.distribute import listing_of
from lodfenics.meshfile.grids import GridListing
from lodfenics.support.messages import warn
from lodfenics.support.parallel import gather_all, gather_on_root


@dataclass(frozen=True)
class Gathered:
    """A whole mesh, with its cells numbered as DOLFINx's ranks have them.

    Attributes:
        cell: Name of the cell type.
        is_checked: Whether it is known to have no slits that the user has not heard of.
        array_shape: Of the user's arrays with an entry per cell.
        points: Coordinates, shape (vertices, gdim).
        cells: Vertices of each cell.
        file_cells: Index of each cell in the mesh file.
        cell_tags: Rows (cell, tag).
        facet_tags: Rows (vertices..., tag).
    """

    cell: str
    is_checked: bool
    array_shape: tuple[int, ...]
    points: np.ndarray
    cells: np.ndarray
    file_cells: np.ndarray
    cell_tags: np.ndarray
    facet_tags: np.ndarray


def gather(data: MeshData) -> Gathered | None:
    """The mesh on rank 0, and None on the others. Collective."""
    mesh = data.mesh
    cell = mesh.topology.cell_name()
    if cell not in CELLS:
        raise ValueError(f"The mesh has {cell} cells. Supported are: {', '.join(CELLS)}.")
    kind = cell_type(cell)
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    if cell_map.size_global == 0:
        raise ValueError("The mesh has no cells.")
    corners = kind.children.shape[1]
    nodes = mesh.geometry.dofmaps[0]
    if nodes.shape[1] > corners and mesh.comm.rank == 0:
        warn("Curved cells are taken as straight, by their corners.")
    node_map = mesh.geometry.index_map()
    node_index = np.append(np.arange(*node_map.local_range), node_map.ghosts)
    listing = listing_of(mesh)
    if isinstance(listing, GridListing) and listing.has_copies:
        # Nodes that coincide keep their order, so it must not depend on the number of ranks.
        node_index = np.asarray(mesh.geometry.input_global_indices)

    cell_tags = np.zeros((0, 2), np.int64)
    if (tags := _checked(data.cell_tags, kind.dim, "cell_tags")) is not None:
        cell_tags = np.column_stack([cell_map.local_to_global(tags.indices), tags.values])
    facet_tags = np.zeros((0, kind.facets.shape[1] + 1), np.int64)
    if (tags := _checked(data.facet_tags, kind.dim - 1, "facet_tags")) is not None:
        mesh.topology.create_connectivity(kind.dim - 1, kind.dim)
        mesh.topology.create_connectivity(kind.dim, kind.dim - 1)
        on_facets = dolfinx.mesh.entities_to_geometry(mesh, kind.dim - 1, tags.indices)
        if len(on_facets):
            vertices = node_index[on_facets[:, : kind.facets.shape[1]]]
            facet_tags = np.column_stack([vertices, tags.values])

    parts = gather_on_root(
        mesh.comm,
        (
            node_index[: node_map.size_local],
            mesh.geometry.x[: node_map.size_local, : mesh.geometry.dim].astype(float),
            node_index[nodes[: cell_map.size_local, :corners]],
            file_cells(mesh),
            cell_tags.astype(np.int64),
            facet_tags.astype(np.int64),
        ),
    )
    if parts is None:
        return None
    numbers, coordinates, cells, sources, *tagged = map(np.concatenate, zip(*parts, strict=True))
    points = np.empty_like(coordinates)
    points[numbers] = coordinates
    shape = listing.shape if listing else (int(sources.max()) + 1,)
    return Gathered(cell, listing is not None, shape, points, cells, sources, *tagged)


def tagged_vertices(data: MeshData) -> dict[int, np.ndarray]:
    """Their coordinates by tag, on every rank. In 1D they are facets instead. Collective."""
    mesh = data.mesh
    dim = mesh.topology.dim
    tags = {2: data.ridge_tags, 3: data.peak_tags}.get(dim)
    if tags is None or tags.dim != 0:
        return {}
    mesh.topology.create_connectivity(0, dim)
    mesh.topology.create_connectivity(dim, 0)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, 0, tags.indices).ravel()
    mine = tags.values.copy(), mesh.geometry.x[nodes, : mesh.geometry.dim].astype(float)
    values, places = map(np.concatenate, zip(*gather_all(mesh.comm, mine), strict=True))
    return {int(tag): places[values == tag] for tag in np.unique(values)}


def _checked(tags: dolfinx.mesh.MeshTags | None, dim: int, name: str) -> dolfinx.mesh.MeshTags:
    if tags is not None and tags.dim != dim:
        raise ValueError(f"{name} must mark entities of dimension {dim}, not {tags.dim}.")
    return tags
