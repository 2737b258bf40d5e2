"""The additive patch preconditioner: the sum of the solutions on all patches."""

import numpy as np

from lodfenics.samplers import supports
from lodfenics.samplers.block_solver import BlockSolver
from lodfenics.samplers.patches import Patches, row
from lodfenics.samplers.supports import BUNDLE
from lodfenics.support import solvers
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import Comm, swap, together


class PatchSolver:
    """This rank's patch problems: principal submatrices of the sum of S + g g^T / s."""

    def __init__(
        self,
        comm: Comm,
        patches: Patches,
        support: supports.Supports,
        extras: int,
        family: solvers.Family | None,
    ) -> None:
        """Collective. A cell's update has so many `extras` after its dofs."""
        self._comm = comm
        self._patches = patches
        mine = np.flatnonzero(patches.patch_owners == comm.rank).tolist()
        self._regions = {patch: support.on_patch(patch) for patch in mine}
        self._orders = (patches.patch_faces @ patches.sizes).tolist()  # Numbers of dofs.
        with together(comm):
            self._solvers = {patch: BlockSolver(family) for patch in mine}
        self._parts = {
            patch: [self._overlap(patch, cell) for cell in row(patches.patch_cells, patch).tolist()]
            for patch in mine
        }
        # All patches share the memory of their loads.
        self._room = np.empty(max(self._orders, default=0) * support.width)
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
        for patch, solver in self._solvers.items():
            upper = solver.zeros(self._orders[patch])
            for cell, in_cell, in_patch in self._parts[patch]:
                _add_cell(upper, in_patch, updates[cell], in_cell)
            solver.factor(upper)

    def apply(self, extent: supports.Extent, residual: np.ndarray, result: np.ndarray) -> None:
        """Add this rank's patch solutions, for all functions that reach a patch. Collective."""
        with together(self._comm):
            for patch, region in self._regions.items():
                bundles = row(extent.patches, patch)
                if len(bundles) == 0:
                    continue
                shape = self._orders[patch], BUNDLE * len(bundles)
                block = self._room[: shape[0] * shape[1]].reshape(shape)
                supports.gather(residual, region, bundles, block)
                self._solvers[patch].solve(block)
                supports.scatter(result, region, bundles, block)


@kernel
def _add_cell(upper: np.ndarray, rows: np.ndarray, update: np.ndarray, own: np.ndarray) -> None:
    """Add the rows and columns `own` of a cell's update to the `rows` of a patch's matrix."""
    count = np.uintp(len(own))
    # Both lists ascend, so the upper triangle goes to the upper triangle.
    for i in range(count):
        in_patch = rows[i]
        in_cell = own[i]
        for j in range(i, count):
            upper[in_patch, rows[j]] += update[in_cell, own[j]]
