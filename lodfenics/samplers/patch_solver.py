"""The additive patch preconditioner: one PETSc KSP for each patch."""

import numpy as np
from petsc4py import PETSc

from lodfenics.samplers import supports
from lodfenics.samplers.block_solver import BlockSolvers
from lodfenics.samplers.patches import Patches, row
from lodfenics.samplers.supports import BUNDLE
from lodfenics.support import solvers
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import Comm, swap, together

# Dofs of the largest patch per function of the level. Up to here inverses pay for themselves within
# a few steps, since a product is about three times as fast as LAPACK's two substitutions.
_INVERTED = 4


class PatchSolver:
    """This rank's patch problems: principal submatrices of the sum of S + g g^T / s."""

    def __init__(
        self,
        comm: Comm,
        patches: Patches,
        support: supports.Supports,
        extras: int,
        options: solvers.Options,
    ) -> None:
        """Collective. A cell's update has so many `extras` after its dofs."""
        self._comm = comm
        self._patches = patches
        mine = np.flatnonzero(patches.patch_owners == comm.rank).tolist()
        self._regions = {patch: support.on_patch(patch) for patch in mine}
        self._orders = (patches.patch_faces @ patches.sizes).tolist()  # Numbers of dofs.
        largest = max(self._orders, default=0)
        inverted = largest <= _INVERTED * support.width
        with together(comm):
            self._solvers = BlockSolvers("patch", options, steps=None, inverted=inverted)
            for patch in mine:
                self._solvers.add(patch, self._orders[patch])
        self._parts = {
            patch: [self._overlap(patch, cell) for cell in row(patches.patch_cells, patch).tolist()]
            for patch in mine
        }
        # All patches share the memory of their loads and solutions, through views by shape.
        self._room = np.empty((2, largest * support.width))
        self._views: dict[tuple[int, int], list[tuple[np.ndarray, PETSc.Mat]]] = {}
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
        for patch, parts in self._parts.items():
            upper = self._solvers.zeros(patch)
            for cell, in_cell, in_patch in parts:
                _add_cell(upper, in_patch, updates[cell], in_cell)
            self._solvers.factor(patch)

    def apply(self, extent: supports.Extent, residual: np.ndarray, result: np.ndarray) -> None:
        """Add this rank's patch solutions, for all functions that reach a patch. Collective."""
        with together(self._comm):
            for patch, region in self._regions.items():
                bundles = row(extent.patches, patch)
                if len(bundles) == 0:
                    continue
                shape = BUNDLE * len(bundles), self._orders[patch]
                if shape not in self._views:
                    rooms = self._room[:, : shape[0] * shape[1]]
                    self._views[shape] = [self._solvers.wrapped(r.reshape(shape)) for r in rooms]
                (given, loads), (found, solutions) = self._views[shape]
                # PETSc has a row for each function. The other array has room for the transpose.
                supports.gather(residual, region, bundles, found.reshape(shape[::-1]))
                _transpose(found.reshape(shape[::-1]), given)
                self._solvers.family.solve(self._solvers.ksps[patch], loads, solutions)
                _transpose(found, given.reshape(shape[::-1]))
                supports.scatter(result, region, bundles, given.reshape(shape[::-1]))

    def close(self) -> None:
        """Release the PETSc objects."""
        self._solvers.close()


@kernel
def _transpose(given: np.ndarray, result: np.ndarray) -> None:
    """In strips as wide as a line of the cache."""
    for first in range(0, len(given), BUNDLE):
        for j in range(np.uintp(given.shape[1])):
            for i in range(np.uintp(first), np.uintp(min(first + BUNDLE, len(given)))):
                result[j, i] = given[i, j]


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
