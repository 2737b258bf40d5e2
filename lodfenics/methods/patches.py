"""The faces and patches of one level's skeleton. The same on all ranks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lodfenics.condensation.skeleton import Node


@dataclass(frozen=True)
class Patches:
    """A *face* is a run of skeleton dofs that lie in the same cells: a vertex, an edge or a side.

    The dofs of a cell or a patch are those of its faces, one face after the other.

    Attributes:
        cells: The level's cells.
        sizes: Number of dofs of each face.
        cell_faces: Shape (cells, faces).
        patch_faces: The faces inside each patch, shape (patches, faces).
        patch_cells: Shape (patches, cells).
        cell_owners: The rank that holds each cell's update.
        patch_owners: The rank that factors each patch.
    """

    cells: list[Node]
    sizes: np.ndarray
    cell_faces: sparse.csr_array
    patch_faces: sparse.csr_array
    patch_cells: sparse.csr_array
    cell_owners: np.ndarray
    patch_owners: np.ndarray

    @property
    def whole(self) -> bool:
        """Whether there is at most one patch, so that one solve gives the correctors."""
        return self.patch_faces.shape[0] <= 1

    def bytes(self, columns: int) -> float:
        """An upper estimate of what the correctors take on the busiest rank."""
        blocks = (self.cell_faces @ self.sizes).astype(float)
        patches = (self.patch_faces @ self.sizes).astype(float)
        reaching = min(columns, 2000)  # More than reach a cell within the usual number of steps.
        by_cell = np.bincount(self.cell_owners, blocks * (1.5 * blocks + 2 * reaching))
        return 8 * (by_cell.max() + np.bincount(self.patch_owners, patches**2).max(initial=0))


def pattern(matrix: sparse.sparray) -> sparse.csr_array:
    """Ones where the matrix is not zero, with sorted indices."""
    result = sparse.csr_array(matrix != 0).astype(np.int64)
    result.sort_indices()
    return result


def row(matrix: sparse.csr_array, index: int) -> np.ndarray:
    """The column indices in a row."""
    return matrix.indices[matrix.indptr[index] : matrix.indptr[index + 1]]


def find_patches(cells: list[Node], boundaries: dict[Node, np.ndarray], kind: str) -> Patches:
    """Patches of the `kind` "vertex" (largest sets of cells that share a dof) or "cell"."""
    labels = [boundaries[cell] for cell in cells]
    dofs, dof = np.unique(np.concatenate(labels), return_inverse=True)
    cell = np.repeat(np.arange(len(cells)), [*map(len, labels)])
    dof_cells = sparse.csr_array((np.ones(len(dof)), (dof, cell)), shape=(len(dofs), len(cells)))
    changes = np.diff((dof_cells[1:] != dof_cells[:-1]).indptr)
    starts = np.flatnonzero(np.append(1, changes))[: len(dofs)]
    face_cells = pattern(dof_cells[starts])

    if kind == "cell":
        patch_faces = _contained(pattern(face_cells.T @ face_cells), face_cells)
    else:
        inside = _contained(face_cells, face_cells)
        larger, smaller = inside.nonzero()
        counts = np.diff(face_cells.indptr)
        covered = smaller[(counts[larger] > counts[smaller]) | (larger < smaller)]
        patch_faces = inside[np.setdiff1d(np.arange(len(starts)), covered)]
    lengths = np.diff(patch_faces.indptr)
    complete = np.flatnonzero((lengths == len(starts)) & (lengths > 0))
    patch_faces = pattern(patch_faces[complete[:1] if len(complete) else np.flatnonzero(lengths)])

    patch_cells = pattern(patch_faces @ face_cells)
    owners = np.array([cell.owner for cell in cells])
    turns = np.arange(patch_cells.shape[0]) % np.diff(patch_cells.indptr)
    return Patches(
        cells,
        np.diff(np.append(starts, len(dofs))),
        pattern(face_cells.T),
        patch_faces,
        patch_cells,
        owners,
        owners[patch_cells.indices[patch_cells.indptr[:-1] + turns]],
    )


def _contained(sets: sparse.csr_array, face_cells: sparse.csr_array) -> sparse.csr_array:
    """For each set of cells, the faces that lie in no other cells."""
    shared = sparse.csr_array(sets @ face_cells.T)
    shared.data = shared.data == np.diff(face_cells.indptr)[shared.indices]
    return pattern(shared)
