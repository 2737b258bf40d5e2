"""The additive patch preconditioner: one PETSc KSP for each patch."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lodfenics.condensation.sparse_top import symmetric
from lodfenics.methods import supports
from lodfenics.methods.patches import Patches, row
from lodfenics.support import solvers
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import ALONE, Comm, swap, together


class PatchSolver:
    """This rank's patch problems: principal submatrices of the sum of S + g g^T / s."""

    def __init__(
        self, comm: Comm, patches: Patches, extras: int, columns: int, options: solvers.Options
    ) -> None:
        """Collective. `columns` is the number of the level's functions."""
        self._comm, self._patches = comm, patches
        self._mine = np.flatnonzero(patches.patch_owners == comm.rank).tolist()
        self._orders = (patches.patch_faces @ patches.sizes).tolist()
        # A user's solver may need a sparse format, or the matrix itself after the set-up.
        self._dense = not options.keys_for("patch")
        defaults = {**solvers.CHOLESKY, "pc_factor_in_place": self._dense}
        self._family = solvers.Family("patch", defaults, options)
        with together(comm):
            self._solvers = {patch: self._family.create() for patch in self._mine}
        self._matrices: dict[int, tuple[np.ndarray, PETSc.Mat]] = {}
        if self._dense:
            self._matrices = {p: self._wrap(np.zeros((self._orders[p],) * 2)) for p in self._mine}
        self._parts = {
            patch: [self._overlap(patch, cell) for cell in row(patches.patch_cells, patch).tolist()]
            for patch in self._mine
        }
        self._room = np.empty((2, max(self._orders, default=0) * columns))
        self._blocks: dict[tuple[int, int], list[tuple[np.ndarray, PETSc.Mat]]] = {}

        patch, cell = patches.patch_cells.nonzero()
        trips = np.column_stack([cell, patches.cell_owners[cell], patches.patch_owners[patch]])
        trips = np.unique(trips[trips[:, 1] != trips[:, 2]], axis=0)
        self._outgoing = trips[trips[:, 1] == comm.rank][:, [0, 2]].tolist()
        rests = patches.cell_faces @ patches.sizes + extras
        incoming = trips[trips[:, 2] == comm.rank, 0].tolist()
        self._ghosts = {cell: np.empty((rests[cell],) * 2) for cell in incoming}

    def _wrap(self, array: np.ndarray) -> tuple[np.ndarray, PETSc.Mat]:
        """The array, and its transpose as a PETSc matrix in the same memory."""
        matrix = PETSc.Mat().createDense(array.T.shape, array=array.T, comm=ALONE)
        return array, self._family.own(matrix)

    def _overlap(self, patch: int, cell: int) -> tuple[int, np.ndarray, np.ndarray]:
        """The cell, and the rows of the dofs that both have, in the cell and in the patch."""
        layout = self._patches
        ours, theirs = row(layout.cell_faces, cell), row(layout.patch_faces, patch)
        common = (ours[:, None] == theirs).any(axis=1), (theirs[:, None] == ours).any(axis=1)
        in_cell = np.flatnonzero(np.repeat(common[0], layout.sizes[ours]))
        in_patch = np.flatnonzero(np.repeat(common[1], layout.sizes[theirs]))
        return cell, in_cell.astype(np.uint32), in_patch.astype(np.uint32)

    def assemble(self, updates: dict[int, np.ndarray]) -> None:
        """Set the patch matrices from the updates of this rank's cells. Collective."""
        owners = self._patches.cell_owners
        outgoing = [(updates[cell], rank) for cell, rank in self._outgoing]
        incoming = [(ghost, owners[cell]) for cell, ghost in self._ghosts.items()]
        swap(self._comm, outgoing, incoming)
        updates = updates | self._ghosts
        for patch in self._mine:
            if self._dense:
                upper, matrix = self._matrices[patch]
                matrix.setUnfactored()
                matrix.zeroEntries()
            else:
                upper = np.zeros((self._orders[patch],) * 2)
            for cell, in_cell, in_patch in self._parts[patch]:
                _add_cell(upper, in_patch, updates[cell], in_cell)
            if not self._dense:
                self._solvers[patch].reset()
                matrix = solvers.sparse_matrix(sparse.csr_array(symmetric(upper)))
            matrix.assemble()
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._solvers[patch].setOperators(matrix)
            if not self._dense:
                matrix.destroy()  # The solver keeps it for as long as it needs it.

    def apply(
        self, stage: supports.Stage, starts: np.ndarray, residual: np.ndarray, result: np.ndarray
    ) -> None:
        """Add this rank's patch solutions, for all functions that reach a patch in one solve."""
        sizes = self._patches.sizes
        with together(self._comm):
            for patch in self._mine:
                faces, functions = row(self._patches.patch_faces, patch), row(stage.patches, patch)
                if len(functions) == 0:
                    continue
                shape = len(functions), self._orders[patch]
                if shape not in self._blocks:
                    self._blocks[shape] = [
                        self._wrap(room[: shape[0] * shape[1]].reshape(shape))
                        for room in self._room
                    ]
                (given, right_sides), (found, solutions) = self._blocks[shape]
                supports.gather(residual, starts, sizes, faces, functions, given)
                self._family.solve(self._solvers[patch], right_sides, solutions)
                supports.scatter(result, starts, sizes, faces, functions, found)

    def close(self) -> None:
        """Release the PETSc objects."""
        self._family.close()


@kernel
def _add_cell(upper: np.ndarray, rows: np.ndarray, update: np.ndarray, own: np.ndarray) -> None:
    last = len(update) - 1
    coupling = np.empty(len(own))
    for i in range(len(own)):
        coupling[i] = update[own[i], last]
    count = np.uintp(len(own))
    for i in range(count):
        weight, into, source = -coupling[i] / update[last, last], rows[i], own[i]
        for j in range(i, count):
            upper[into, rows[j]] += update[source, own[j]] + weight * coupling[j]
