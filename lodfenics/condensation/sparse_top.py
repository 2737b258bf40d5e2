"""The skeleton's system as a distributed sparse matrix, for a PETSc KSP."""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lodfenics.condensation.pieces import Pieces, Values
from lodfenics.condensation.skeleton import Skeleton
from lodfenics.support import solvers
from lodfenics.support.parallel import Comm, total

PIECE_SIZE = {1: 1024, 2: 256, 3: 64}  # Fine cells, by dimension. More would fill the matrix.
_BATCH = 16  # Columns per solve. Each rank holds them on the whole skeleton.


def symmetric(upper: np.ndarray) -> np.ndarray:
    """The full matrix from its upper triangle."""
    return np.triu(upper) + np.triu(upper, 1).T


class BlockSum:
    """A symmetric matrix that is a sum of dense blocks, and its solver. All is collective."""

    def __init__(self, comm: Comm, incidence: sparse.csr_array, family: solvers.Family) -> None:
        """`incidence` has a row for each block of any rank, which marks its unknowns."""
        self._comm, self._family, self.size = comm, family, incidence.shape[1]
        bounds = np.arange(comm.size + 1) * self.size // comm.size
        self._rows, self._counts = slice(*bounds[comm.rank : comm.rank + 2]), np.diff(bounds)
        owned, layout = incidence[:, self._rows], (self._counts[comm.rank], self.size)
        inside = np.diff(owned.indptr)
        outside = np.diff(incidence.indptr) - inside
        room = [
            np.minimum(owned.T @ entries, limit).astype(PETSc.IntType)
            for entries, limit in ((inside, owned.shape[1]), (outside, self.size - owned.shape[1]))
        ]
        self._ksp = family.create(comm)
        self._matrix = family.own(
            PETSc.Mat().createAIJ((layout, layout), nnz=room if owned.shape[1] else 0, comm=comm)
        )
        # PETSc's default differs on a rank without rows, and assembly would then hang.
        self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)

    def assemble(self, blocks: Iterable[tuple[np.ndarray, np.ndarray]], *, definite: bool) -> None:
        """Replace the matrix by the sum of all ranks' (unknowns, block) pairs."""
        if self._matrix.isAssembled():
            self._matrix.zeroEntries()
        for unknowns, block in blocks:
            unknowns = unknowns.astype(PETSc.IntType)
            self._matrix.setValues(unknowns, unknowns, block, addv=True)
        self._matrix.assemble()
        option = PETSc.Mat.Option.SPD if definite else PETSc.Mat.Option.SYMMETRIC
        self._matrix.setOption(option, True)
        self._ksp.setOperators(self._matrix)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The solution, on all ranks, for the sum of all ranks' loads of shape (size, columns)."""
        if self.size == 0:
            return loads
        mine = self._family.solve_rows(self._ksp, self._comm, total(self._comm, loads)[self._rows])
        self._comm.Allgatherv(np.ascontiguousarray(mine), [loads, self._counts * loads.shape[1]])
        return loads


class SparseTop:
    """Takes the place of `DenseTop` where that would not fit in memory."""

    def __init__(
        self, comm: Comm, skeleton: Skeleton, pieces: Pieces, family: solvers.Family
    ) -> None:
        self._skeleton, self._pieces, self._family = skeleton, pieces, family
        self._system = BlockSum(comm, skeleton.incidence, family)
        self._labels = {piece: skeleton.piece_labels(piece) for piece in skeleton.local}

    def factor(self) -> None:
        """Assemble the pieces' updates. Collective."""
        count, update = self._pieces.layout.size, self._pieces.update
        blocks = (
            (labels, symmetric(update(piece)[:-count, :-count]))
            for piece, labels in self._labels.items()
        )
        self._system.assemble(blocks, definite=True)

    def solve(self, extras: np.ndarray) -> Values:
        """As `DenseTop.solve`."""
        count = self._pieces.layout.size
        for first in range(0, extras.shape[2], _BATCH):
            batch = extras[:, :, first : first + _BATCH]
            loads = np.zeros((self._skeleton.size, batch.shape[2]))
            for piece, labels in self._labels.items():
                coupling = self._pieces.update(piece)[:-count, -count:]
                loads[labels] -= coupling @ batch[piece.pieces.start]
            solution, indices = self._system.solve(loads), first + np.arange(batch.shape[2])
            for piece, labels in self._labels.items():
                yield piece, indices, np.vstack([solution[labels], batch[piece.pieces.start]])

    def close(self) -> None:
        """Release the PETSc objects. Collective."""
        self._family.close()
