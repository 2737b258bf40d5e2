"""The condensation as Cholesky's method for the whole fine matrix."""

import numpy as np
from petsc4py import PETSc

from lodfenics.condensation import substitution
from lodfenics.condensation.dense_top import DenseTop
from lodfenics.condensation.pieces import Pieces
from lodfenics.condensation.skeleton import PIECE_SIZE, Skeleton
from lodfenics.condensation.sweeps import Sweeps
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.means import Means


class TreeCholesky:
    """One realisation's factors at a time, with all panels kept. All is collective.

    It has the methods of a `PlainSolver`, and those of a preconditioner.
    """

    def __init__(self, equation: Equation) -> None:
        """Analyse the mesh."""
        self.equation = equation
        grid = equation.grid
        skeleton = Skeleton(grid, equation.boundary.fixed, 0, PIECE_SIZE)
        boundaries = skeleton.boundaries()
        self._pieces = Pieces(equation.bare, skeleton, Means(grid, 0), 0, nodal=True)
        self._top = DenseTop(grid.comm, skeleton, boundaries, self._pieces)
        self._sweeps = Sweeps(grid.comm, skeleton, boundaries, self._pieces, self._top)
        _, self._labels, _ = self._pieces.numbering()

    def set(self, coefficient: np.ndarray) -> None:
        """Factor a realisation's matrix."""
        self._pieces.condense(coefficient, shortcut=False)
        self._top.factor()

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """As `PlainSolver.solve`."""
        work = np.zeros((self._sweeps.size + 1, loads.shape[1]))  # The last row has the label -1.
        work[self._labels] = loads
        self._sweeps.solve(work[:-1])
        work[-1] = 0.0
        return work.take(self._labels, axis=0)

    def close(self) -> None:
        """Nothing to release."""

    def _solve(self, loads: np.ndarray, solutions: np.ndarray) -> None:
        """For rows of loads on the first local dofs, which are the owned ones."""
        work = np.zeros((self._sweeps.size, len(loads)))
        substitution.to_labels(loads, self._labels, work)
        self._sweeps.solve(work)
        substitution.from_labels(solutions, self._labels, work)

    def apply(self, _: PETSc.PC, given: PETSc.Vec, result: PETSc.Vec) -> None:
        """What petsc4py calls for a vector."""
        # A copy, since numba would compile again for a read-only view.
        self._solve(np.array([given.array_r]), result.array[None])

    def matApply(self, _: PETSc.PC, given: PETSc.Mat, result: PETSc.Mat) -> None:
        """What petsc4py calls for the columns of a dense matrix."""
        self._solve(given.getDenseArray().T, result.getDenseArray().T)
