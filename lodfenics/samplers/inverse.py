"""Approximate inverses of the stiffness blocks, by a PETSc KSP."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lodfenics.support import solvers
from lodfenics.support.parallel import ALONE

_SOLVED = 1e-14  # A fixed number of steps ends early only where the residual is rounding noise.


class Inverter:
    """Cholesky's method, or a fixed number of plain CG steps per column as in the paper. Local."""

    def __init__(self, steps: int | None, options: solvers.Options) -> None:
        fixed = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": steps, "ksp_rtol": _SOLVED}
        self._family = solvers.Family("stiffness", fixed if steps else solvers.CHOLESKY, options)
        # CG is faster on the sparse block, and a user's solver may need that format.
        self._dense = not steps and not self._family.given
        self._ksp = self._family.create()

    def invert(self, stiffness: np.ndarray) -> np.ndarray:
        """A symmetric inverse. The solver sees the block of the basis normalised in energy."""
        weights = np.diag(stiffness) ** -0.5
        scaling = np.outer(weights, weights)
        normalised = stiffness * scaling
        size = len(stiffness)
        inverse = np.zeros((size, size))
        # PETSc works in these arrays' memory, which it reads in Fortran's order.
        matrix, identity, solutions = (
            PETSc.Mat().createDense((size, size), array=array.T, comm=ALONE)
            for array in (normalised, np.eye(size), inverse)
        )
        if not self._dense:
            matrix.destroy()
            matrix = solvers.sparse_matrix(sparse.csr_array(normalised))
        try:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._ksp.setOperators(matrix)
            self._family.solve(self._ksp, identity, solutions)
        finally:
            self._ksp.reset()
            for thing in (matrix, identity, solutions):
                thing.destroy()
        # A few CG steps per column leave it unsymmetric.
        return (inverse + inverse.T) / 2 * scaling

    def close(self) -> None:
        """Release the solver."""
        self._family.close()
