"""The skeleton's system as a distributed sparse matrix, for a PETSc KSP."""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lodfenics.condensation.skeleton import Skeleton
from lodfenics.condensation.subdomains import Subdomains, Values
from lodfenics.support import solvers
from lodfenics.support.parallel import Comm, join_rows, total

SUBDOMAIN_SIZE = {1: 1024, 2: 256, 3: 64}  # Fine cells, by dimension. More would fill the matrix.
_BATCH = 16  # Columns per solve. Each rank holds them on the whole skeleton.


def symmetric(upper: np.ndarray) -> np.ndarray:
    """The full matrix from its upper triangle."""
    rows = np.arange(len(upper))
    return np.where(rows[:, None] <= rows, upper, upper.T)


class BlockSum:
    """A symmetric matrix that is a sum of dense blocks, and its solver. All is collective."""

    def __init__(self, comm: Comm, incidence: sparse.csr_array, family: solvers.Family) -> None:
        """`incidence` has a row for each block of any rank, which marks its unknowns."""
        self._comm = comm
        self._family = family
        self.size = incidence.shape[1]
        # PETSc wants a range of rows on each rank, whichever ranks hold the blocks.
        bounds = np.arange(comm.size + 1) * self.size // comm.size
        self._rows = slice(bounds[comm.rank], bounds[comm.rank + 1])
        self._counts = np.diff(bounds)
        sizes = self._counts[comm.rank], self.size
        room = _row_lengths(incidence, self._rows) if self._counts[comm.rank] else 0
        self._ksp = family.create(comm)
        self._matrix = family.own(PETSc.Mat().createAIJ((sizes, sizes), nnz=room, comm=comm))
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
        summed = total(self._comm, loads)
        mine = self._family.solve_rows(self._ksp, self._comm, summed[self._rows])
        join_rows(self._comm, mine, self._counts, loads)  # The loads' memory is free by now.
        return loads


def _row_lengths(incidence: sparse.csr_array, rows: slice) -> list[np.ndarray]:
    """Upper bounds of these rows' entries inside and outside their own range of columns."""
    owned = incidence[:, rows]
    inside = np.diff(owned.indptr)
    outside = np.diff(incidence.indptr) - inside
    # A sum over a row's blocks counts shared columns twice, and PETSc refuses more than there are.
    diagonal = np.minimum(owned.T @ inside, owned.shape[1])
    off_diagonal = np.minimum(owned.T @ outside, incidence.shape[1] - owned.shape[1])
    return [diagonal.astype(PETSc.IntType), off_diagonal.astype(PETSc.IntType)]


class SparseTop:
    """Takes the place of `DenseTop` where that would not fit in memory."""

    def __init__(self, skeleton: Skeleton, subdomains: Subdomains, family: solvers.Family) -> None:
        self._skeleton = skeleton
        self._subdomains = subdomains
        self._family = family
        self._system = BlockSum(skeleton.comm, skeleton.incidence, family)
        self._labels = {
            subdomain: skeleton.subdomain_labels(subdomain) for subdomain in skeleton.local
        }

    def factor(self) -> None:
        """Assemble the subdomains' updates. Collective."""
        dofs = self._subdomains.extras.dof_rows
        blocks = (
            (labels, symmetric(self._subdomains.update(subdomain)[dofs, dofs]))
            for subdomain, labels in self._labels.items()
        )
        self._system.assemble(blocks, definite=True)

    def outputs(self) -> np.ndarray:
        """As `DenseTop.outputs`."""
        extras = self._subdomains.extras
        result = np.zeros((extras.cases, extras.cases))
        no_sources = np.zeros((len(self._skeleton.subdomains), 0))
        for subdomain, indices, values in self.solve(no_sources):
            update = symmetric(self._subdomains.update(subdomain))
            result[:, indices] += update[extras.case_rows] @ values
        return total(self._skeleton.comm, result)

    def solve(self, sources: np.ndarray) -> Values:
        """As `DenseTop.solve`."""
        extras = self._subdomains.extras
        sources = np.pad(sources, ((0, 0), (extras.cases, 0)))
        of_cases = extras.values(sources.shape[1])
        for first in range(0, sources.shape[1], _BATCH):
            indices = np.arange(first, min(first + _BATCH, sources.shape[1]))
            known = of_cases[:, indices]
            loads = np.zeros((self._skeleton.size, len(indices)))
            for subdomain, labels in self._labels.items():
                # The extras are known, so their terms move to the right side.
                known[extras.source] = -sources[subdomain.subdomains.start, indices]
                coupling = self._subdomains.update(subdomain)[extras.dof_rows, extras.extra_rows]
                loads[labels] -= coupling @ known
            solution = self._system.solve(loads)
            for subdomain, labels in self._labels.items():
                known[extras.source] = -sources[subdomain.subdomains.start, indices]
                yield subdomain, indices, np.vstack([solution[labels], known])

    def close(self) -> None:
        """Release the PETSc objects. Collective."""
        self._family.close()
