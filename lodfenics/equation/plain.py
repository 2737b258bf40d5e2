"""Plain DOLFINx solves on the fine mesh. They share no algebra with the condensation."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from lodfenics.equation.factorization import is_direct
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy.elements import compiled_form
from lodfenics.support import solvers


class PlainSolver:
    """A `Factorization` from DOLFINx's assembly and a KSP."""

    def __init__(self, problem: Problem, family: solvers.Family | None = None) -> None:
        """By default with the KSP that suits the size."""
        self._problem = problem
        defaults = solvers.MUMPS if is_direct(problem.space) else solvers.GAMG
        self._family = family or solvers.Family("fine", defaults)
        self._ksp = self._family.create(problem.space.comm)
        self._coefficient: fem.Function | None = None
        # With a Function as its value, a condition can hold single components.
        zero = problem.space.function(np.zeros(problem.space.size), "zero")
        held = np.flatnonzero(problem.boundary.fixed).astype(np.int32)
        self._condition = fem.dirichletbc(zero, [held, held], problem.space.function_space)

    def factor(self, coefficient: np.ndarray) -> None:
        """Assemble. The KSP factors at its first solve."""
        problem = self._problem
        space = problem.space
        fixed = problem.boundary.fixed
        self._take(problem.mesh.cell_function(coefficient, "coefficient"))
        self._matrix.zeroEntries()
        cells, matrices = problem.unscaled
        if len(cells):
            dofs = space.dofs[cells].astype(PETSc.IntType)
            dofs[fixed[dofs]] = -1  # PETSc passes over negative indices.
            self._matrix.setValuesLocalRCV(dofs, dofs, matrices.reshape(len(cells), -1), addv=True)
        petsc.assemble_matrix(self._matrix, self._form, bcs=[self._condition])
        self._matrix.assemble()
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp.setOperators(self._matrix)

    def _take(self, coefficient: fem.Function) -> None:
        """Put a realisation into the bilinear form, which is made anew for another shape."""
        if self._coefficient is None or coefficient.ufl_shape != self._coefficient.ufl_shape:
            self._coefficient = coefficient
            space = self._problem.space.function_space
            arguments = ufl.TrialFunction(space), ufl.TestFunction(space)
            self._form = compiled_form(self._problem.stiffness(coefficient, *arguments))
            self._matrix = self._family.own(petsc.create_matrix(self._form))
        self._coefficient.x.array[:] = coefficient.x.array

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """As in `Factorization`."""
        space = self._problem.space
        values = np.array(loads, order="F")  # PETSc's order
        values[self._problem.boundary.fixed] = 0.0
        space.combine(values, np.add)
        values[: space.owned] = self._family.solve_rows(
            self._ksp, space.comm, values[: space.owned]
        )
        values[space.owned :] = 0.0
        return space.combine(values, np.add)

    def close(self) -> None:
        """As in `Factorization`."""
        self._family.close()
