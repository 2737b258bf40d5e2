"""The faces and patches of one level's skeleton. The same on all ranks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lodfenics.condensation.skeleton import Node

_MOST_REACHING = 2000  # More functions than reach a cell within the usual number of steps.
_SHORT = 0.4  # Of the median edge. On gmsh's triangles, 0.3 to 0.6 save about as much time.
_UPDATE_COPIES = 1.5  # A cell's update is kept, and some are also copied to other ranks.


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
        cell_dofs = (self.cell_faces @ self.sizes).astype(float)
        patch_dofs = (self.patch_faces @ self.sizes).astype(float)
        # Four vectors hold each reaching function, on faces that two cells share.
        vectors = 2 * min(columns, _MOST_REACHING)
        for_cells = np.bincount(
            self.cell_owners, cell_dofs * (_UPDATE_COPIES * cell_dofs + vectors)
        )
        for_patches = np.bincount(self.patch_owners, patch_dofs**2)
        return 8 * (for_cells.max() + for_patches.max(initial=0))


def pattern(matrix: sparse.sparray) -> sparse.csr_array:
    """Ones where the matrix is not zero, with sorted indices."""
    result = sparse.csr_array(matrix != 0).astype(np.int64)
    result.sort_indices()
    return result


def row(matrix: sparse.csr_array, index: int) -> np.ndarray:
    """The column indices in a row."""
    return matrix.indices[matrix.indptr[index] : matrix.indptr[index + 1]]


def find_patches(
    cells: list[Node], boundaries: dict[Node, np.ndarray], kind: str, *, merged: bool = False
) -> Patches:
    """Patches of the `kind` "vertex" (largest sets of cells that share a dof) or "cell".

    If `merged`, the vertex patches at the two ends of a short edge become one.
    """
    sizes, face_cells = _faces([boundaries[cell] for cell in cells])
    if kind == "cell":
        neighbours = pattern(face_cells.T @ face_cells)
        patch_faces = _contained(neighbours, face_cells)
    else:
        patch_faces = _vertex_patches(face_cells)
        if merged:
            patch_faces = _merged(patch_faces, face_cells, sizes)
    # A patch that has all faces solves the whole problem, and makes the others needless.
    lengths = np.diff(patch_faces.indptr)
    complete = np.flatnonzero((lengths == len(sizes)) & (lengths > 0))
    needed = complete[:1] if len(complete) else np.flatnonzero(lengths)
    patch_faces = pattern(patch_faces[needed])

    patch_cells = pattern(patch_faces @ face_cells)
    owners = np.array([cell.owner for cell in cells])
    # A patch goes to the rank of one of its cells. Taking turns shares out those between ranks.
    turns = np.arange(patch_cells.shape[0]) % np.diff(patch_cells.indptr)
    hosts = patch_cells.indices[patch_cells.indptr[:-1] + turns]
    cell_faces = pattern(face_cells.T)
    return Patches(cells, sizes, cell_faces, patch_faces, patch_cells, owners, owners[hosts])


def _faces(labels: list[np.ndarray]) -> tuple[np.ndarray, sparse.csr_array]:
    """From each cell's labels: the faces' sizes, and their cells in the shape (faces, cells)."""
    dofs, dof = np.unique(np.concatenate(labels), return_inverse=True)
    cell = np.repeat(np.arange(len(labels)), [*map(len, labels)])
    dof_cells = sparse.csr_array((np.ones(len(dof)), (dof, cell)), shape=(len(dofs), len(labels)))
    # The skeleton gave dofs with the same cells consecutive labels. A face starts at each change.
    changes = np.diff((dof_cells[1:] != dof_cells[:-1]).indptr)
    starts = np.flatnonzero(np.append(1, changes))[: len(dofs)]
    return np.diff(np.append(starts, len(dofs))), pattern(dof_cells[starts])


def _vertex_patches(face_cells: sparse.csr_array) -> sparse.csr_array:
    """The faces inside the cells around each face, but for sets of cells that another covers."""
    inside = _contained(face_cells, face_cells)
    larger, smaller = inside.nonzero()
    counts = np.diff(face_cells.indptr)
    # Of two faces with the same cells, the first stays.
    covered = smaller[(counts[larger] > counts[smaller]) | (larger < smaller)]
    return inside[np.setdiff1d(np.arange(face_cells.shape[0]), covered)]


def _merged(
    patch_faces: sparse.csr_array, face_cells: sparse.csr_array, sizes: np.ndarray
) -> sparse.csr_array:
    """Join pairs of patches that overlap in a short edge, the shortest edges first.

    A function must fall to 0 within the overlap to be split between two patches. Along a short edge
    that takes much energy, and CG many steps.
    """
    face_patches = pattern(patch_faces.T)
    # Between two cells and in two patches: these are the edges in 2D, and hardly any faces in 3D.
    edges = np.flatnonzero((np.diff(face_cells.indptr) == 2) & (np.diff(face_patches.indptr) == 2))
    if len(edges) == 0:
        return patch_faces
    short = edges[sizes[edges] < _SHORT * np.median(sizes[edges])]
    leaders = np.arange(patch_faces.shape[0])
    taken = np.zeros(len(leaders), bool)  # Only pairs: a chain would make a large patch.
    for edge in short[np.argsort(sizes[short], kind="stable")]:
        ends = row(face_patches, edge)
        if not taken[ends].any():
            taken[ends] = True
            leaders[ends] = ends[0]
    members = sparse.csr_array((np.ones(len(leaders)), (leaders, np.arange(len(leaders)))))
    return _contained(pattern(members @ patch_faces @ face_cells), face_cells)


def _contained(sets: sparse.csr_array, face_cells: sparse.csr_array) -> sparse.csr_array:
    """For each set of cells, the faces that lie in no other cells."""
    shared = sparse.csr_array(sets @ face_cells.T)
    shared.data = shared.data == np.diff(face_cells.indptr)[shared.indices]
    return pattern(shared)
