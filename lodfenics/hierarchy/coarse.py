"""The input mesh in the order of the hierarchy: all that defines the levels and the fine mesh."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lodfenics.hierarchy import elements
from lodfenics.hierarchy.canonical import label_rows, renumber
from lodfenics.hierarchy.cell_types import CellType, cell_type
from lodfenics.hierarchy.gather import Gathered
from lodfenics.meshfile.slits import slit_notices
from lodfenics.support.messages import warn

# The last column of `Coarse.facets`. A tagged facet inside the domain has a row for each side,
# and for a tagged one the column holds their number: more than TAGGED_INTERIOR where it branches.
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
        array_shape: Of the user's arrays, into which `file_cells` are flat indices.
        shallow_order: Each cell's index before the levels were deepened. Empty if they were not.
    """

    points: np.ndarray
    cells: np.ndarray
    tree: np.ndarray
    file_cells: np.ndarray
    parts: np.ndarray
    zones: np.ndarray
    facets: np.ndarray
    array_shape: np.ndarray
    shallow_order: np.ndarray

    def reordered(self, order: np.ndarray, tree: np.ndarray) -> "Coarse":
        """With the cells in another order, for which `tree` holds."""
        position = np.argsort(order)

        def moved(rows: np.ndarray) -> np.ndarray:
            rows = np.column_stack([position[rows[:, 0]], rows[:, 1:]])
            rows = rows[np.lexsort(rows.T[::-1])]
            return rows[np.diff(rows, axis=0, prepend=-1).any(axis=1)]

        return replace(
            self,
            cells=self.cells[order],
            tree=tree,
            file_cells=self.file_cells[order],
            parts=self.parts[order],
            zones=moved(self.zones),
            facets=moved(self.facets),
        )

    def fingerprint(self) -> str:
        """A hash of the mesh with its tags and levels."""
        digest = hashlib.sha256()
        for array in (self.points, self.cells, self.tree, self.zones, self.facets):
            digest.update(np.ascontiguousarray(array))
        return digest.hexdigest()[:16]


@dataclass(frozen=True)
class Numbered:
    """A mesh in its canonical numbering.

    Attributes:
        kind: The cell type.
        cell: Its name.
        coarse: The arrays, still without a tree.
        graph: Which cells share a facet.
        former: Each cell's index in the gathered mesh.
    """

    kind: CellType
    cell: str
    coarse: Coarse
    graph: sparse.csr_array
    former: np.ndarray


def numbered(mesh: Gathered) -> Numbered:
    """Check the cells, sort them, and find their facets."""
    kind = cell_type(mesh.cell)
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
    coarse = Coarse(
        points,
        cells,
        tree=np.zeros((0, 3), np.int32),
        file_cells=mesh.file_cells[former].astype(np.int64),
        parts=connected_components(graph, directed=False)[1].astype(np.int64),
        zones=np.column_stack([np.argsort(former)[mesh.cell_tags[:, 0]], mesh.cell_tags[:, 1]]),
        facets=facets,
        array_shape=np.array(mesh.array_shape, np.int64),
        shallow_order=np.zeros(0, np.int64),
    )
    return Numbered(kind, mesh.cell, coarse, graph, former)


def _check_cells(mesh: Gathered) -> None:
    if not np.isfinite(mesh.points).all():
        raise ValueError("The mesh has coordinates that are not finite.")
    measures = elements.integrate(elements.load, mesh.cell, mesh.points, mesh.cells).sum(axis=1)
    widths = np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1)
    flat = np.flatnonzero(~(measures > 1e-13 * widths ** cell_type(mesh.cell).dim))
    if len(flat):
        raise ValueError(
            f"The mesh has {len(flat)} cells of zero measure, the first near "
            f"{mesh.points[mesh.cells[flat[0]]].mean(axis=0).tolist()}. Remove them or mesh again."
        )


def _warn_of_slits(
    kind: CellType, points: np.ndarray, cells: np.ndarray, facets: np.ndarray
) -> None:
    cell, side = facets[facets[:, 3] == UNTAGGED_BOUNDARY, :2].T
    # Basix counts the corners of a quadrilateral along the axes, not round it.
    local = kind.facets[:, [0, 1, 3, 2]] if kind.facets.shape[1] == 4 else kind.facets
    for notice in slit_notices(points, cells[cell], cells[cell[:, None], local[side]]):
        warn(f"Check the mesh: {notice}")


def _facets(
    kind: CellType, cells: np.ndarray, tagged: np.ndarray, tags: np.ndarray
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
    kinds = sharing[labels[marked]]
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
