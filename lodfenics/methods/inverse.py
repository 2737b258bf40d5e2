"""Approximate inverses of the stiffness blocks, by a PETSc KSP."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lodfenics.support import solvers
from lodfenics.support.parallel import ALONE


class Inverter:
    """Cholesky's method, or a fixed number of plain CG steps per column as in the paper. Local."""

    def __init__(self, steps: int | None, options: solvers.Options) -> None:
        fixed = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": steps, "ksp_rtol": 1e-14}
        self._family = solvers.Family("stiffness", fixed if steps else solvers.CHOLESKY, options)
        self._dense = not steps and not self._family.given
        self._ksp = self._family.create()

    def invert(self, stiffness: np.ndarray) -> np.ndarray:
        """A symmetric inverse. The solver sees the block of the basis normalised in energy."""
        scaling = np.outer(*[np.diag(stiffness) ** -0.5] * 2)
        normalised, size = stiffness * scaling, len(stiffness)
        inverse = np.zeros((size, size))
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
        return (inverse + inverse.T) / 2 * scaling

    def close(self) -> None:
        """Release the solver."""
        self._family.close()
