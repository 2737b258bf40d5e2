"""Solvers for the dense, definite blocks of the localized method. All is local."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lodfenics.condensation import fronts
from lodfenics.condensation.sparse_top import symmetric
from lodfenics.support import solvers
from lodfenics.support.parallel import ALONE

_SOLVED = 1e-14  # A fixed number of steps ends early only where the residual is rounding noise.


class BlockSolver:
    """Cholesky's method, or a PETSc KSP from a family."""

    def __init__(self, family: solvers.Family | None) -> None:
        self._family = family
        self._ksp = family.create() if family else None
        self._factor = np.zeros((0, 0))

    def zeros(self, size: int) -> np.ndarray:
        """Room for the next matrix. That of the last factor is quicker to get than new memory."""
        if len(self._factor) != size:
            return np.zeros((size, size))
        self._factor.fill(0.0)
        return self._factor

    def factor(self, upper: np.ndarray) -> None:
        """Take a matrix's upper triangle. The array then belongs to the solver."""
        if self._ksp is None:
            fronts.factor(upper)
            self._factor = upper
            return
        # CG is faster on the sparse block, and a user's solver may need that format.
        matrix = solvers.sparse_matrix(sparse.csr_array(symmetric(upper)))
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp.reset()
        self._ksp.setOperators(matrix)
        matrix.destroy()  # The KSP keeps it for as long as it needs it.

    def solve(self, loads: np.ndarray) -> None:
        """Replace the loads, shape (rows, columns), by the solutions."""
        if self._family is None:
            fronts.solve(self._factor, loads)
        else:
            loads[:] = self._family.solve_rows(self._ksp, ALONE, loads)


def family_for(
    system: str, options: solvers.Options, steps: int | None = None
) -> solvers.Family | None:
    """KSPs for a user's options, or for so many plain CG steps per column as in the paper."""
    if steps:
        fixed = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": steps, "ksp_rtol": _SOLVED}
        return solvers.Family(system, fixed, options)
    if options.keys_for(system):
        return solvers.Family(system, solvers.CHOLESKY, options)
    return None


def invert(solver: BlockSolver, stiffness: np.ndarray) -> np.ndarray:
    """A symmetric inverse. The solver sees the block of the basis normalised in energy."""
    weights = np.diag(stiffness) ** -0.5
    scaling = np.outer(weights, weights)
    solver.factor(stiffness * scaling)
    inverse = np.eye(len(stiffness))
    solver.solve(inverse)
    # A few CG steps per column leave it unsymmetric.
    return (inverse + inverse.T) / 2 * scaling
