"""The additive patch preconditioner: dense Cholesky factors, or a PETSc KSP for each patch."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lodfenics.condensation import fronts, lanes
from lodfenics.condensation.layout import source_row
from lodfenics.condensation.sparse_top import symmetric
from lodfenics.condensation.views import matrix_at
from lodfenics.methods import supports
from lodfenics.methods.patches import Patches, row
from lodfenics.methods.supports import BUNDLE, CHUNK
from lodfenics.support import solvers
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import ALONE, Comm, swap, together

# Dofs of a patch per function of the level. Up to here the inverse pays for itself within a few
# steps, since a product with it is about twice as fast as two substitutions.
_INVERTED = 1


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
        """Collective. The patches go to PETSc if any of the `options` reaches them."""
        self._comm = comm
        self._patches = patches
        self._mine = np.flatnonzero(patches.patch_owners == comm.rank).tolist()
        self._regions = {patch: space.on_patch(patch) for patch in self._mine}
        self._orders = (patches.patch_faces @ patches.sizes).tolist()  # Numbers of dofs.
        self._family = solvers.Family("patch", solvers.CHOLESKY, options)
        self._solvers: dict[int, PETSc.KSP] = {}
        self._factors: dict[int, np.ndarray] = {}
        with together(comm):
            if self._family.given:
                self._solvers = {patch: self._family.create() for patch in self._mine}
            else:
                self._factors = {p: np.zeros((self._orders[p],) * 2) for p in self._mine}
        self._parts = {
            patch: [self._overlap(patch, cell) for cell in row(patches.patch_cells, patch).tolist()]
            for patch in self._mine
        }
        self._room = lanes.aligned_zeros(2 * max(self._orders, default=0) * CHUNK * BUNDLE)
        self._inverted = [order <= space.width * _INVERTED for order in self._orders]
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
        for patch, upper in self._factors.items():
            upper.fill(0.0)
            self._add_cells(upper, patch, updates)
            fronts.factor(upper)
            if self._inverted[patch]:
                fronts.invert(upper)
        for patch, solver in self._solvers.items():
            upper = np.zeros((self._orders[patch],) * 2)
            self._add_cells(upper, patch, updates)
            solver.reset()
            matrix = solvers.sparse_matrix(
                sparse.csr_array(symmetric(upper))
            )  # Any solver's format.
            matrix.assemble()
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            solver.setOperators(matrix)
            matrix.destroy()  # The solver keeps it for as long as it needs it.

    def _add_cells(self, upper: np.ndarray, patch: int, updates: dict[int, np.ndarray]) -> None:
        for cell, in_cell, in_patch in self._parts[patch]:
            _add_cell(upper, in_patch, updates[cell], in_cell)

    def apply(self, stage: supports.Stage, residual: np.ndarray, result: np.ndarray) -> None:
        """Add this rank's patch solutions, for all functions that reach a patch. Collective."""
        for patch, factor in self._factors.items():
            bundles = row(stage.patches, patch)
            region = self._regions[patch]
            inverted = self._inverted[patch]
            _add_solutions(factor, inverted, *region, bundles, residual, result, self._room)
        with together(self._comm):
            for patch, solver in self._solvers.items():
                region = self._regions[patch]
                bundles = row(stage.patches, patch)
                block = np.empty((self._orders[patch], BUNDLE * len(bundles)))
                supports.gather(residual, *region, bundles, block)
                reaching = block.any(axis=0)  # Not all of a bundle's functions do.
                if reaching.any():
                    block[:, reaching] = self._family.solve_rows(solver, ALONE, block[:, reaching])
                    supports.scatter(result, *region, bundles, block, 1.0)

    def close(self) -> None:
        """Release the PETSc objects."""
        self._family.close()


@kernel
def _add_solutions(
    factor: np.ndarray,
    inverted: bool,
    faces: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    bundles: np.ndarray,
    residual: np.ndarray,
    result: np.ndarray,
    room: np.ndarray,
) -> None:
    """result += (U^T U)^-1 residual, on one patch. `factor` is U, or if `inverted` this inverse."""
    for first in range(0, len(bundles), CHUNK):
        chunk = bundles[first : first + CHUNK]
        block = matrix_at(room, 0, len(factor), BUNDLE * len(chunk))
        supports.gather(residual, faces, sizes, starts, chunk, block)
        if inverted:
            image = matrix_at(room, block.size, len(factor), block.shape[1])
            fronts.multiply(factor, block, image)
            supports.scatter(result, faces, sizes, starts, chunk, image, 1.0)
        else:
            fronts.forward(factor, block)
            fronts.backward(factor, block)  # It changes the sign.
            supports.scatter(result, faces, sizes, starts, chunk, block, -1.0)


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
