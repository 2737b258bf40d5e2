"""PETSc KSPs for the dense, definite blocks of the localized method. All is local."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lodfenics.condensation import fronts
from lodfenics.support import solvers
from lodfenics.support.parallel import ALONE

_SOLVED = 1e-14  # A fixed number of steps ends early only where the residual is rounding noise.
_PRODUCT = {"ksp_type": "preonly", "pc_type": "mat"}  # Multiplies with the matrix that it is given.


class BlockSolvers:
    """A KSP for each of some blocks.

    Attributes:
        family: Has their options, and solves with them.
        ksps: By block.
    """

    def __init__(
        self, system: str, options: solvers.Options, *, steps: int | None, inverted: bool
    ) -> None:
        """By default Cholesky's method, or a product with the inverse if that is to be `inverted`.

        With `steps`, so many plain CG steps per column as in the paper.
        """
        # CG is faster on the sparse block, and a user's solver may need that format.
        self._is_dense = not steps and not options.keys_for(system)
        self._is_inverted = inverted and self._is_dense
        defaults: solvers.Defaults = {**solvers.CHOLESKY, "pc_factor_in_place": self._is_dense}
        if steps:
            defaults = {
                "ksp_type": "cg",
                "pc_type": "none",
                "ksp_max_it": steps,
                "ksp_rtol": _SOLVED,
            }
        elif self._is_inverted:
            defaults = _PRODUCT
        self.family = solvers.Family(system, defaults, options)
        self.ksps: dict[int, PETSc.KSP] = {}
        self._matrices: dict[int, tuple[np.ndarray, PETSc.Mat]] = {}

    def add(self, block: int, size: int) -> None:
        """Make a block's KSP, and room for its matrix."""
        self.ksps[block] = self.family.create()
        self._matrices[block] = self.wrapped(np.zeros((size, size)))

    def wrapped(self, array: np.ndarray) -> tuple[np.ndarray, PETSc.Mat]:
        """The array, and its transpose as a PETSc matrix in the same memory."""
        matrix = PETSc.Mat().createDense(array.T.shape, array=array.T, comm=ALONE)
        return array, self.family.own(matrix)

    def zeros(self, block: int) -> np.ndarray:
        """The block's matrix, of which the caller fills the upper triangle before `factor`."""
        upper, matrix = self._matrices[block]
        matrix.setUnfactored()  # It holds the last sample's factor.
        matrix.zeroEntries()
        return upper

    def factor(self, block: int) -> None:
        """Give that matrix to the KSP."""
        upper, matrix = self._matrices[block]
        if self._is_inverted:
            fronts.factor(upper)
            fronts.invert(upper)
        elif not self._is_dense:
            fronts.complete(upper)
            matrix = solvers.sparse_matrix(sparse.csr_array(upper))
            self.ksps[block].reset()
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.ksps[block].setOperators(matrix)
        if not self._is_dense:
            matrix.destroy()  # The KSP keeps it for as long as it needs it.

    def inverse(self, block: int, stiffness: np.ndarray) -> np.ndarray:
        """A symmetric one. The KSP sees the block of the basis normalised in energy."""
        weights = np.diag(stiffness) ** -0.5
        scaling = np.outer(weights, weights)
        self.zeros(block)[:] = stiffness * scaling
        self.factor(block)
        inverse = self.family.solve_rows(self.ksps[block], ALONE, np.eye(len(stiffness)))
        # A few CG steps per column leave it unsymmetric.
        return (inverse + inverse.T) / 2 * scaling

    def close(self) -> None:
        """Release the PETSc objects."""
        self.family.close()
