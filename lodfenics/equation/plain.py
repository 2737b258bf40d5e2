"""Plain DOLFINx solves on the fine mesh. They share no algebra with the condensation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from lodfenics.hierarchy.grid import Grid
from lodfenics.support import ending, solvers

# Up to so many dofs, by dimension, factors beat multigrid for a few right sides.
_DIRECT_DOFS = {1: 2_000_000, 2: 2_000_000, 3: 40_000}

# Of a matrix and its solver at those sizes, by dimension.
_BYTES_PER_DOF = {1: 1500.0, 2: 1500.0, 3: 4000.0}


def is_direct(grid: Grid) -> bool:
    """Whether factors are the better solver for a few right sides."""
    return grid.dof_count < _DIRECT_DOFS[grid.kind.dim]


def solver_bytes(grid: Grid) -> float:
    """Roughly what one default `PlainSolver` takes, on all ranks together."""
    return grid.dof_count * _BYTES_PER_DOF[grid.kind.dim]


def factor_bytes(grid: Grid) -> float:
    """Roughly what the factors of the fine matrix take, on all ranks together."""
    dofs = grid.dof_count
    # The orders of nested dissection, with factors that fit 2048^2 squares and 64^3 cubes.
    return 200 * dofs ** (4 / 3) if grid.kind.dim == 3 else 50 * dofs * np.log2(dofs)


def compiled(form: ufl.Form) -> fem.Form:
    """Collective. An interrupted compiler would leave a lock in its cache, and stop later runs."""
    with ending.postponed():
        return fem.form(form)


class Unscaled(NamedTuple):
    """Element matrices, shape (cells, k, k), on some ascending local cells."""

    cells: np.ndarray
    matrices: np.ndarray


class PlainSolver:
    """One realisation's matrix and its solver. All is collective on the mesh's ranks.

    A *load* is one rank's part of a right side, on its owned and its ghost dofs.
    """

    def __init__(
        self,
        grid: Grid,
        form: Callable[[Any, Any, Any], ufl.Form],
        unscaled: Unscaled,
        fixed: np.ndarray,
        family: solvers.Family | None,
    ) -> None:
        self._grid = grid
        self._symbolic = form
        self._unscaled = unscaled
        corners = grid.dofs[unscaled.cells]
        # PETSc passes over negative indices.
        self._free_corners = np.where(fixed[corners], -1, corners).astype(PETSc.IntType)
        defaults = solvers.MUMPS if is_direct(grid) else solvers.GAMG
        self._family = family or solvers.Family("fine", defaults)
        self._ksp = self._family.create(grid.comm)
        self._fixed = np.flatnonzero(fixed).astype(np.int32)
        self._conditions = [fem.dirichletbc(0.0, self._fixed, grid.space)]
        self._coefficient: fem.Function | None = None
        self._form: fem.Form | None = None

    def set(self, values: np.ndarray) -> None:
        """Assemble for a realisation."""
        self._take(values)
        if self._form is None:
            self._form = compiled(self._bilinear)
            self._matrix = self._family.own(petsc.create_matrix(self._form))
        self._matrix.zeroEntries()
        if len(corners := self._free_corners):
            entries = self._unscaled.matrices.reshape(len(corners), -1)
            self._matrix.setValuesLocalRCV(corners, corners, entries, addv=True)
        petsc.assemble_matrix(self._matrix, self._form, bcs=self._conditions)
        self._matrix.assemble()
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp.setOperators(self._matrix)

    def _take(self, values: np.ndarray) -> None:
        """Put a realisation into the bilinear form, which is made anew for another shape."""
        space = self._grid.space
        coefficient = self._grid.coefficient_function(values)
        if self._coefficient is None or coefficient.ufl_shape != self._coefficient.ufl_shape:
            self._coefficient = coefficient
            trial = ufl.TrialFunction(space)
            self._bilinear = self._symbolic(coefficient, trial, ufl.TestFunction(space))
            self._form = None
        self._coefficient.x.array[:] = coefficient.x.array

    def set_factored(self, values: np.ndarray, factors: Any) -> None:
        """As `set`, with exact `factors` that have petsc4py's methods of a preconditioner.

        The KSP only applies these, and so gets no more of the matrix than its size, unless a
        user's options may ask for more.
        """
        if self._family.given:
            self.set(values)
        else:
            sizes = self._grid.space.dofmap.index_map.size_local, self._grid.dof_count
            shell = PETSc.Mat().createPython((sizes, sizes), object(), comm=self._grid.comm)
            shell.setUp()
            self._ksp.setOperators(self._family.own(shell))
        preconditioner = self._ksp.getPC()
        preconditioner.setType(PETSc.PC.Type.PYTHON)
        preconditioner.setPythonContext(factors)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The solutions that vanish on the Dirichlet dofs, for loads of shape (local dofs, n)."""
        grid = self._grid
        owned = grid.space.dofmap.index_map.size_local
        values = np.array(loads, order="F")  # PETSc's order
        values[self._fixed] = 0.0
        grid.combine(values, np.add)
        solutions = self._family.solve_rows(self._ksp, grid.comm, values[:owned])
        if grid.comm.size == 1:  # There are no ghosts.
            return solutions
        values[:owned] = solutions
        values[owned:] = 0.0
        return grid.combine(values, np.add)

    def close(self) -> None:
        """Release the PETSc objects."""
        self._family.close()
