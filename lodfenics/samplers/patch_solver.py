"""The additive patch preconditioner: one PETSc KSP for each patch."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lodfenics.condensation import fronts
from lodfenics.condensation.layout import source_row
from lodfenics.condensation.sparse_top import symmetric
from lodfenics.samplers import supports
from lodfenics.samplers.patches import Patches, row
from lodfenics.samplers.supports import BUNDLE
from lodfenics.support import solvers
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import ALONE, Comm, swap, together

# Dofs of the largest patch per function of the level. Up to here inverses pay for themselves within
# a few steps, since a product is about three times as fast as LAPACK's two substitutions.
_INVERTED = 4
_PRODUCT = {"ksp_type": "preonly", "pc_type": "mat"}  # Multiplies with the matrix that it is given.


class PatchSolver:
    """This rank's patch problems: principal submatrices of the sum of S + g g^T / s."""

    def __init__(
        self,
        comm: Comm,
        patches: Patches,
        space: supports.Supports,
        extras: int,
        options: solvers.Options,
    ) -> None:
        """Collective. A cell's update has so many `extras` after its dofs."""
        self._comm = comm
        self._patches = patches
        self._mine = np.flatnonzero(patches.patch_owners == comm.rank).tolist()
        self._regions = {patch: space.on_patch(patch) for patch in self._mine}
        self._orders = (patches.patch_faces @ patches.sizes).tolist()  # Numbers of dofs.
        # A user's solver may need a sparse format, or the matrix itself after the set-up.
        self._dense = not options.keys_for("patch")
        self._inverted = self._dense and max(self._orders, default=0) <= _INVERTED * space.width
        factored = {**solvers.CHOLESKY, "pc_factor_in_place": self._dense}
        defaults = _PRODUCT if self._inverted else factored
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
        # All patches share the memory of their right sides and solutions, through views by shape.
        self._room = np.empty((2, max(self._orders, default=0) * space.width))
        self._blocks: dict[tuple[int, int], list[tuple[np.ndarray, PETSc.Mat]]] = {}
        self._plan_trips(extras)

    def _plan_trips(self, extras: int) -> None:
        """Find the updates to send to other ranks' patches, and make room for those to receive."""
        patches = self._patches
        patch, cell = patches.patch_cells.nonzero()
        trips = np.column_stack([cell, patches.cell_owners[cell], patches.patch_owners[patch]])
        # Sorted by cell, which gives sender and receiver the same order.
        trips = np.unique(trips, axis=0)
        rests = patches.cell_faces @ patches.sizes + extras
        self._outgoing: list[tuple[int, int]] = []
        self._ghosts: dict[int, np.ndarray] = {}
        for cell, sender, receiver in trips[trips[:, 1] != trips[:, 2]].tolist():
            if sender == self._comm.rank:
                self._outgoing.append((cell, receiver))
            elif receiver == self._comm.rank:
                self._ghosts[cell] = np.empty((rests[cell], rests[cell]))

    def _wrap(self, array: np.ndarray) -> tuple[np.ndarray, PETSc.Mat]:
        """The array, and its transpose as a PETSc matrix in the same memory."""
        matrix = PETSc.Mat().createDense(array.T.shape, array=array.T, comm=ALONE)
        return array, self._family.own(matrix)

    def _overlap(self, patch: int, cell: int) -> tuple[int, np.ndarray, np.ndarray]:
        """The cell, and the rows of the dofs that both have, in the cell and in the patch."""
        sizes = self._patches.sizes
        of_cell = row(self._patches.cell_faces, cell)
        of_patch = row(self._patches.patch_faces, patch)
        same = of_cell[:, None] == of_patch
        in_cell = np.flatnonzero(np.repeat(same.any(axis=1), sizes[of_cell]))
        in_patch = np.flatnonzero(np.repeat(same.any(axis=0), sizes[of_patch]))
        return cell, in_cell.astype(np.uint32), in_patch.astype(np.uint32)  # Unsigned, for speed.

    def assemble(self, updates: dict[int, np.ndarray]) -> None:
        """Set the patch matrices from the updates of this rank's cells. Collective."""
        owners = self._patches.cell_owners
        outgoing = [(updates[cell], rank) for cell, rank in self._outgoing]
        incoming = [(ghost, owners[cell]) for cell, ghost in self._ghosts.items()]
        swap(self._comm, outgoing, incoming)
        updates = updates | self._ghosts
        for patch, solver in self._solvers.items():
            if self._dense:
                upper, matrix = self._matrices[patch]
                matrix.setUnfactored()  # It holds the last sample's factor.
                matrix.zeroEntries()
            else:
                upper = np.zeros((self._orders[patch],) * 2)
            for cell, in_cell, in_patch in self._parts[patch]:
                _add_cell(upper, in_patch, updates[cell], in_cell)
            if self._inverted:
                fronts.factor(upper)
                fronts.invert(upper)
            if not self._dense:
                solver.reset()
                matrix = solvers.sparse_matrix(sparse.csr_array(symmetric(upper)))
            matrix.assemble()
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            solver.setOperators(matrix)
            if not self._dense:
                matrix.destroy()  # The solver keeps it for as long as it needs it.

    def apply(self, stage: supports.Stage, residual: np.ndarray, result: np.ndarray) -> None:
        """Add this rank's patch solutions, for all functions that reach a patch. Collective."""
        with together(self._comm):
            for patch, region in self._regions.items():
                bundles = row(stage.patches, patch)
                if len(bundles) == 0:
                    continue
                shape = BUNDLE * len(bundles), self._orders[patch]
                if shape not in self._blocks:
                    self._blocks[shape] = [
                        self._wrap(room[: shape[0] * shape[1]].reshape(shape))
                        for room in self._room
                    ]
                (given, right_sides), (found, solutions) = self._blocks[shape]
                _gather_rows(residual, *region, bundles, given, found)
                self._family.solve(self._solvers[patch], right_sides, solutions)
                _scatter_rows(result, *region, bundles, found, given)

    def close(self) -> None:
        """Release the PETSc objects."""
        self._family.close()


@kernel
def _gather_rows(
    vector: np.ndarray,
    faces: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    bundles: np.ndarray,
    rows: np.ndarray,
    room: np.ndarray,
) -> None:
    """`supports.gather` with a row for each function, as PETSc stores its columns."""
    block = room.reshape(rows.shape[1], len(rows))
    supports.gather(vector, faces, sizes, starts, bundles, block)
    _transpose(block, rows)


@kernel
def _scatter_rows(
    vector: np.ndarray,
    faces: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    bundles: np.ndarray,
    rows: np.ndarray,
    room: np.ndarray,
) -> None:
    """`supports.scatter` from a row for each function."""
    block = room.reshape(rows.shape[1], len(rows))
    _transpose(rows, block)
    supports.scatter(vector, faces, sizes, starts, bundles, block, 1.0)


@kernel
def _transpose(given: np.ndarray, result: np.ndarray) -> None:
    """In strips as wide as a line of the cache."""
    for first in range(0, len(given), BUNDLE):
        for j in range(np.uintp(given.shape[1])):
            for i in range(np.uintp(first), np.uintp(min(first + BUNDLE, len(given)))):
                result[j, i] = given[i, j]


@kernel
def _add_cell(upper: np.ndarray, rows: np.ndarray, update: np.ndarray, own: np.ndarray) -> None:
    """Add the rows and columns `own` of a cell's S + g g^T / s to the `rows` of a patch's."""
    source = source_row(update)
    coupling = np.empty(len(own))  # g
    for i in range(len(own)):
        coupling[i] = update[own[i], source]
    count = np.uintp(len(own))
    # Both lists ascend, so the upper triangle goes to the upper triangle.
    for i in range(count):
        weight = -coupling[i] / update[source, source]
        in_patch = rows[i]
        in_cell = own[i]
        for j in range(i, count):
            upper[in_patch, rows[j]] += update[in_cell, own[j]] + weight * coupling[j]
