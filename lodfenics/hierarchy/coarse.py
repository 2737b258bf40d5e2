"""The input mesh in the order of the hierarchy: all that defines the levels and the fine mesh."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lodfenics.hierarchy import elements
from lodfenics.hierarchy.bisection import bisect
from lodfenics.hierarchy.canonical import label_rows, lattice, renumber
from lodfenics.hierarchy.gather import Gathered
from lodfenics.hierarchy.levels import group
from lodfenics.hierarchy.reference import Reference, reference
from lodfenics.meshfile.slits import slit_notices
from lodfenics.support.messages import warn

# The last column of `Coarse.facets`. A tagged facet inside the domain has a row for each side.
UNTAGGED_BOUNDARY, TAGGED_BOUNDARY, TAGGED_INTERIOR = range(3)


@dataclass(frozen=True)
class Coarse:
    """Plain arrays, as an operator file stores them.

    Attributes:
        points: Coordinates, shape (vertices, gdim).
        cells: Vertices of each cell, shape (n, k).
        tree: The arrays `breaks`, `opens` and `alone` of `Levels`, shape (n, 3).
        file_cells: Index of each cell in the mesh file.
        parts: The connected part of the domain that each cell lies in.
        zones: Rows (cell, tag).
        facets: Rows (cell, local facet, tag, kind of row). Every boundary facet has an untagged
            row, beside its tagged ones.
    """

    points: np.ndarray
    cells: np.ndarray
    tree: np.ndarray
    file_cells: np.ndarray
    parts: np.ndarray
    zones: np.ndarray
    facets: np.ndarray


def arrange(mesh: Gathered, refinements: int, coarsen: bool) -> tuple[Coarse, np.ndarray]:
    """Order the cells and group them into levels. Also returns each cell's former index."""
    kind = reference(mesh.cell)
    _check_cells(mesh)
    vertices, former, cells = renumber(kind, mesh.points, mesh.cells)
    points = mesh.points[vertices]
    new_vertex = np.zeros(len(mesh.points), np.int64)
    new_vertex[vertices] = np.arange(len(vertices))
    facets, graph = _facets(
        kind, cells, new_vertex[mesh.facet_tags[:, :-1]], mesh.facet_tags[:, -1]
    )
    if not mesh.is_checked:
        _warn_of_slits(kind, points, cells, facets)

    rounded = lattice(points)
    weights = np.maximum(elements.integrate(elements.load, mesh.cell, rounded, cells).sum(1), 1e-3)
    order, cuts = bisect(graph, rounded[cells].mean(axis=1), weights)
    position = np.argsort(order)
    cells = cells[order]
    former = former[order]
    facets[:, 0] = position[facets[:, 0]]

    reach = _reach(kind, cells, facets, refinements)
    if reach[0] == len(cells) or (not coarsen and refinements < kind.bubble):
        where = "domain" if coarsen else f"input {mesh.cell}"
        raise ValueError(
            f"The mesh is too coarse for a bubble function: with refinements={refinements}, the "
            f"{where} has no fine vertex inside. Use refinements={kind.bubble} or more"
            + ("." if coarsen else ", or coarsen=True.")
        )
    tree = group(cuts, reach, kind.dim).T.copy()
    if not coarsen:
        tree[:, 1:] = 0
    zones = np.column_stack([np.argsort(former)[mesh.cell_tags[:, 0]], mesh.cell_tags[:, 1]])
    parts = connected_components(graph, directed=False)[1][order].astype(np.int64)
    file_cells = mesh.file_cells[former].astype(np.int64)
    zones = np.unique(zones, axis=0)
    facets = np.unique(facets, axis=0)
    return Coarse(points, cells, tree, file_cells, parts, zones, facets), former


def _check_cells(mesh: Gathered) -> None:
    if not np.isfinite(mesh.points).all():
        raise ValueError("The mesh has coordinates that are not finite.")
    measures = elements.integrate(elements.load, mesh.cell, mesh.points, mesh.cells).sum(axis=1)
    widths = np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1)
    flat = np.flatnonzero(~(measures > 1e-13 * widths ** reference(mesh.cell).dim))
    if len(flat):
        raise ValueError(
            f"The mesh has {len(flat)} cells of zero measure, the first near "
            f"{mesh.points[mesh.cells[flat[0]]].mean(axis=0).tolist()}. Remove them or mesh again."
        )


def _warn_of_slits(
    kind: Reference, points: np.ndarray, cells: np.ndarray, facets: np.ndarray
) -> None:
    cell, side = facets[facets[:, 3] == UNTAGGED_BOUNDARY, :2].T
    # Basix counts the corners of a quadrilateral along the axes, not round it.
    local = kind.facets[:, [0, 1, 3, 2]] if kind.facets.shape[1] == 4 else kind.facets
    for notice in slit_notices(points, cells[cell], cells[cell[:, None], local[side]]):
        warn(f"Check the mesh: {notice}")


def _facets(
    kind: Reference, cells: np.ndarray, tagged: np.ndarray, tags: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """The rows of `Coarse.facets`, and which cells share a facet."""
    sides = cells[:, kind.facets].reshape(-1, kind.facets.shape[1])
    labels = label_rows(np.sort(np.concatenate([sides, tagged]), axis=1))
    labels, tagged_labels = labels[: len(sides)], labels[len(sides) :]
    cell, local = np.divmod(np.arange(len(sides)), len(kind.facets))
    sides_of = sparse.csr_array((np.ones(len(sides), bool), (labels, np.arange(len(sides)))))
    sharing = np.diff(sides_of.indptr)
    row, marked = sides_of[tagged_labels].nonzero()
    outer = np.flatnonzero(sharing[labels] == 1)
    side = np.append(outer, marked)
    kinds = np.where(sharing[labels[marked]] == 1, TAGGED_BOUNDARY, TAGGED_INTERIOR)
    rows = np.column_stack(
        [
            cell[side],
            local[side],
            np.append(np.zeros_like(outer), tags[row]),
            np.append(np.full_like(outer, UNTAGGED_BOUNDARY), kinds),
        ]
    )
    incidence = sparse.csr_array((np.ones(len(sides)), (cell, labels)))
    graph = incidence @ incidence.T
    graph.sort_indices()
    return rows, graph


def _reach(kind: Reference, cells: np.ndarray, facets: np.ndarray, refinements: int) -> np.ndarray:
    """For each cell a, the least b such that the cells a to b have an interior fine vertex."""
    count = len(cells)
    if refinements >= kind.bubble:
        return np.arange(count)
    # Such a vertex is one of the input mesh, or after one refinement the midpoint of an edge.
    entities = np.array(list(combinations(range(cells.shape[1]), refinements + 1)))
    labels = label_rows(np.sort(cells[:, entities].reshape(-1, refinements + 1), axis=1))
    cell = np.repeat(np.arange(count), len(entities))
    first = np.full(labels.max() + 1, count)
    last = np.zeros(labels.max() + 1, np.int64)
    np.minimum.at(first, labels, cell)
    np.maximum.at(last, labels, cell)
    on_facet = np.array([np.isin(entities, facet).all(axis=1) for facet in kind.facets])
    outer = facets[facets[:, 3] == UNTAGGED_BOUNDARY]
    last[labels.reshape(count, -1)[outer[:, 0]][on_facet[outer[:, 1]]]] = count
    reach = np.full(count, count)
    np.minimum.at(reach, first, last)
    return np.minimum.accumulate(reach[::-1])[::-1].copy()
