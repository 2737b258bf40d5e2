"""Levels from meshes that the user has refined with DOLFINx, and their `parent_cell` arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData
from scipy import sparse

from lodfenics.hierarchy import elements
from lodfenics.hierarchy.canonical import label_rows, renumber
from lodfenics.hierarchy.cell_types import cell_type
from lodfenics.hierarchy.coarse import Numbered, numbered
from lodfenics.hierarchy.gather import Gathered, gather
from lodfenics.hierarchy.grouping import Arranged, halvings
from lodfenics.hierarchy.levels import tree_of
from lodfenics.hierarchy.points import nodal_functions
from lodfenics.support.parallel import gather_on_root, ranks_within, together

_TOLERANCE = 1e-6  # Of a parent's size, beyond what the precision of the coordinates explains.


def gather_nest(given: Sequence[MeshData], parents: Any) -> tuple[list[Gathered], list[np.ndarray]]:
    """The checked meshes, and for all but the first each cell's parent, on rank 0. Collective.

    The last mesh has the tags of those before it, and the `file_cells` of the first.
    """
    comm = given[0].mesh.comm
    with together(comm):
        parents = _checked(given, parents)
    meshes: Any = [gather(data) for data in given]
    gdim = given[0].mesh.geometry.dim
    maps = []
    for index, parent_cell in enumerate(parents):
        coarse = given[index].mesh
        listed = _gather_parents(coarse, parent_cell, f"parents[{index}]")
        with together(comm):
            if comm.rank == 0:
                before, after = meshes[index : index + 2]
                after = replace(after, points=after.points[:, :gdim])
                found, weights = _nesting(coarse, before, after, listed, index)
                meshes[index + 1] = _inherit(before, after, found, weights)
                maps.append(found)
    return meshes, maps


def _checked(given: Sequence[MeshData], parents: Any) -> Sequence[Any]:
    if parents is None:
        parents = [None] * (len(given) - 1)
    if not isinstance(parents, list | tuple) or len(parents) != len(given) - 1:
        raise ValueError(
            f"parents must be a list with the parent_cell of each mesh but the first, so of length "
            f"{len(given) - 1}. Give the meshes as a list too, from the coarsest on."
        )
    first = given[0].mesh
    for index, mesh in enumerate(data.mesh for data in given):
        same_cells = mesh.topology.cell_name() == first.topology.cell_name()
        same_ranks = ranks_within(mesh.comm, first.comm) == list(range(first.comm.size))
        # DOLFINx's uniform_refine adds coordinates that are 0.
        gdim = first.geometry.dim
        same_space = mesh.geometry.dim >= gdim and not mesh.geometry.x[:, gdim:].any()
        if not (same_cells and same_ranks and same_space):
            raise ValueError(
                f"Mesh {index} is no refinement of mesh 0: its cell type, its number of "
                "coordinates or its communicator differs."
            )
    return parents


def _gather_parents(coarse: dolfinx.mesh.Mesh, parent_cell: Any, name: str) -> np.ndarray | None:
    """All ranks' entries, as global indices, on rank 0. None if no rank has an array."""
    cell_map = coarse.topology.index_map(coarse.topology.dim)
    mine = None
    with together(coarse.comm):
        if parent_cell is not None:
            local = np.asarray(parent_cell)
            count = cell_map.size_local + cell_map.num_ghosts
            is_index = local.ndim == 1 and (local.dtype.kind in "iu" or not local.size)
            if not is_index or ((local < 0) | (local >= count)).any():
                raise ValueError(
                    f"{name} must hold indices of the {count} local cells of the mesh before, as "
                    "the parent_cell of dolfinx.mesh.refine does. Give the coarsest mesh first."
                )
            mine = cell_map.local_to_global(local.astype(np.int32))
    parts = [part for part in gather_on_root(coarse.comm, mine) or [] if part is not None]
    return np.concatenate(parts) if parts else None


def _nesting(
    mesh: dolfinx.mesh.Mesh, coarse: Gathered, fine: Gathered, listed: np.ndarray | None, index: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each fine cell's parent, and the parent's nodal functions at its corners.

    DOLFINx lists the parents in the order in which it made the cells, and then renumbers these.
    A uniform refinement makes them parent by parent. A user may also have sorted the list.
    """
    made = fine.file_cells
    count = len(fine.cells)
    pair = f"Mesh {index + 1} does not nest in mesh {index}"
    if count <= len(coarse.cells):
        raise ValueError(f"{pair}: it has no more cells. Give the meshes from the coarsest on.")
    if listed is None:
        brood = 2 ** cell_type(fine.cell).dim
        if count != brood * len(coarse.cells):
            raise ValueError(
                f"Mesh {index + 1} is no uniform refinement of mesh {index}, so parents must have "
                "its parent_cell. In dolfinx.mesh.refine, ask for RefinementOption.parent_cell."
            )
        candidates = [made // brood]
    elif len(listed) != count:
        raise ValueError(
            f"parents[{index}] has {len(listed)} entries on all ranks together, but mesh "
            f"{index + 1} has {count} cells."
        )
    else:
        candidates = [listed[made], listed] if made.max() < count else [listed]
    rounding = 8 * np.finfo(mesh.geometry.x.dtype).eps * np.abs(coarse.points).max()
    faults = []
    for parents in candidates:
        weights, bad = _embedding(mesh, coarse, fine, parents, rounding)
        if not bad.any():
            return parents, weights
        faults.append(bad)
    bad = min(faults, key=np.count_nonzero)
    place = fine.points[fine.cells[bad.argmax()]].mean(axis=0).tolist()
    raise ValueError(
        f"{pair}: {bad.sum():,} cells lie outside their parents or do not fill them, the first "
        f"near {place}. Check that parents[{index}] comes from this refinement, and that no vertex "
        "was moved after it."
    )


def _embedding(
    mesh: dolfinx.mesh.Mesh, coarse: Gathered, fine: Gathered, parents: np.ndarray, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """The weights, shape (fine cells, corners, k), and the fine cells that do not nest."""
    pairs, inverse = np.unique(
        parents[:, None] * len(fine.points) + fine.cells, return_inverse=True
    )
    parent, vertex = np.divmod(pairs, len(fine.points))
    corners = coarse.points[coarse.cells[parent]]
    targets = fine.points[vertex] - corners[:, 0]
    corners -= corners[:, :1]
    weights = nodal_functions(mesh, corners, targets)
    miss = np.abs(targets - np.einsum("nk,nkg->ng", weights, corners)).max(axis=1)

    wholes, shares = (
        elements.integrate(elements.load, each.cell, each.points, each.cells).sum(axis=1)
        for each in (coarse, fine)
    )
    widths = np.ptp(coarse.points[coarse.cells], axis=1).max(axis=1)
    heights = wholes / widths ** (mesh.topology.dim - 1)
    slack = _TOLERANCE + 4 * rounding / heights
    outside = (weights.min(axis=1) < -slack[parent]) | (miss > (slack * widths)[parent])
    unfilled = np.abs(np.bincount(parents, shares, len(wholes)) - wholes) > 4 * slack * wholes
    bad = outside[inverse].any(axis=1) | unfilled[parents]
    if unfilled.any() and not bad.any():  # A parent has no children at all.
        bad[:] = True
    weights[np.abs(weights) <= slack[parent, None]] = 0
    return weights[inverse], bad


def _inherit(
    coarse: Gathered, fine: Gathered, parents: np.ndarray, weights: np.ndarray
) -> Gathered:
    """The fine mesh with its parents' indices, and with their tags where it has none."""
    kind = cell_type(fine.cell)
    cell_tags = fine.cell_tags
    if not len(cell_tags):
        child, row = _matches(parents, coarse.cell_tags[:, 0])
        cell_tags = np.column_stack([child, coarse.cell_tags[row, 1]])
    facet_tags = fine.facet_tags
    if not len(facet_tags) and len(coarse.facet_tags):
        # A facet lies on one of its parent's if just that one's nodal functions live on it.
        living = (weights[:, kind.facets] != 0).any(axis=2)
        width = kind.facets.shape[1]
        child, side = np.nonzero(living.sum(axis=2) == width)
        holders = coarse.cells[parents[child]][living[child, side]].reshape(-1, width)
        labels = label_rows(np.sort(np.concatenate([holders, coarse.facet_tags[:, :-1]]), axis=1))
        found, row = _matches(labels[: len(holders)], labels[len(holders) :])
        vertices = fine.cells[child[found, None], kind.facets[side[found]]]
        facet_tags = np.column_stack([vertices, coarse.facet_tags[row, -1]])
    return replace(
        fine,
        is_checked=coarse.is_checked,
        array_shape=coarse.array_shape,
        file_cells=coarse.file_cells[parents],
        cell_tags=cell_tags,
        facet_tags=facet_tags,
    )


def _matches(wanted: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of indices at which the two hold the same number."""
    shape = (int(max(wanted.max(initial=0), known.max(initial=0))) + 1, max(len(known), 1))
    rows = sparse.csr_array((np.ones(len(known), bool), (known, np.arange(len(known)))), shape)
    return rows[wanted].nonzero()


def arrange_nest(
    meshes: list[Gathered], parents: list[np.ndarray], finest: Numbered, coarsen: bool
) -> Arranged:
    """Each mesh is a level. With `coarsen`, unions of the first one's cells come before."""
    first = numbered(replace(meshes[0], is_checked=True))  # The last has shown any slits.
    order, cuts = halvings(first)
    breaks, opens, alone = tree_of(cuts, np.arange(len(order)), first.kind.dim).astype(np.int64)
    level = int(alone.max())
    if not coarsen:
        opens[:] = level = 0
    cells = first.former[order]
    for mesh, parent in zip(meshes[1:], parents, strict=True):
        level += 1
        canonical = renumber(first.kind, mesh.points, mesh.cells)[1]
        places = np.argsort(cells)[parent[canonical]]
        by_parent = np.argsort(places, kind="stable")
        cells = canonical[by_parent]
        places = places[by_parent]
        sibling = np.arange(len(places)) - np.searchsorted(places, places)
        # Siblings join in pairs, these in fours, and so on: the lowest set bit tells when.
        joining = np.frexp(sibling & -sibling)[1]
        breaks = np.where(sibling, breaks.max() + 1 + joining.max() - joining, breaks[places])
        opens = np.where(sibling, level, opens[places])
    tree = np.column_stack([breaks, opens, np.full(len(cells), level)]).astype(np.int32)
    return Arranged(finest.coarse.reordered(np.argsort(finest.former)[cells], tree), cells)
