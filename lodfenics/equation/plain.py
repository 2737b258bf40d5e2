"""Plain DOLFINx solves on the fine mesh. They share no algebra with the condensation."""

from contextlib import closing
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from lodfenics.equation.boundary import Boundary, Conditions, boundary_data
from lodfenics.equation.sources import nodal_load
from lodfenics.hierarchy.grid import Grid
from lodfenics.hierarchy.public import Hierarchy, grid_of
from lodfenics.sampling.draws import Draws, as_field, sample_count
from lodfenics.sampling.team import Team, form_team
from lodfenics.support import solvers
from lodfenics.support.parallel import Comm, together, total


def solver_bytes(grid: Grid) -> float:
    """Roughly what one `PlainSolver` takes, on all ranks together."""
    return grid.space.dofmap.index_map.size_global * (1500.0 if grid.kind.dim < 3 else 4000.0)


class PlainSolver:
    """One realisation's matrix and its solver. All is collective on the mesh's ranks."""

    def __init__(self, grid: Grid, boundary: Boundary) -> None:
        self._grid, self._boundary = grid, boundary
        dof_map = grid.space.dofmap.index_map
        self._owned = dof_map.size_local
        direct = dof_map.size_global < (40_000 if grid.kind.dim == 3 else 2_000_000)
        self._family = solvers.Family("fine", solvers.MUMPS if direct else solvers.GAMG, {})
        self._ksp = self._family.create(grid.comm)
        self._bcs = [
            fem.dirichletbc(0.0, np.flatnonzero(boundary.fixed).astype(np.int32), grid.space)
        ]
        self._coefficient: fem.Function | None = None

    def set(self, values: np.ndarray) -> None:
        """Assemble for a realisation."""
        grid, coefficient = self._grid, self._grid.coefficient_function(values)
        if self._coefficient is None or coefficient.ufl_shape != self._coefficient.ufl_shape:
            self._coefficient = coefficient
            u, v = ufl.TrialFunction(grid.space), ufl.TestFunction(grid.space)
            self._bilinear = ufl.inner(coefficient * ufl.grad(u), ufl.grad(v)) * ufl.dx
            self._form = fem.form(self._bilinear)
            self._matrix = self._family.own(petsc.create_matrix(self._form))
            self._lifting = None
        self._coefficient.x.array[:] = coefficient.x.array
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._form, bcs=self._bcs)
        self._matrix.assemble()
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp.setOperators(self._matrix)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Solutions with zero boundary data, for each rank's loads of shape (local dofs, n)."""
        grid, owned = self._grid, self._owned
        loads = grid.combine(loads * ~self._boundary.fixed[:, None], np.add)
        solutions = np.zeros_like(loads)
        solutions[:owned] = self._family.solve_rows(self._ksp, grid.comm, loads[:owned])
        return grid.combine(solutions, np.add)

    def solve_with_data(self, load: np.ndarray) -> np.ndarray:
        """The solution with the boundary data, for one load."""
        grid, boundary = self._grid, self._boundary
        if boundary.inflow is not None:
            if self._lifting is None:
                lift = grid.nodal_function(boundary.values)
                self._lifting = fem.form(ufl.action(self._bilinear, lift))
            load = load + grid.assemble(boundary.inflow) - fem.assemble_vector(self._lifting).array
        return self.solve(load[:, None])[:, 0] + boundary.values

    def close(self) -> None:
        """Release the PETSc objects."""
        self._family.close()


def plain_mean(
    team: Team, coefficients: Draws, boundary: Boundary, load: np.ndarray, count: int
) -> fem.Function:
    """The weighted mean of the solutions of the first `count` samples. Collective."""
    grid = coefficients.grid
    mean = np.zeros(len(grid.points))
    with together(team.comm), closing(PlainSolver(grid, boundary)) as solver:
        for index in range(team.index, count, team.groups):
            solver.set(coefficients.values(index))
            mean += coefficients.weight(index) * solver.solve_with_data(load)
    if team.groups > 1:
        dof_map = grid.space.dofmap.index_map
        whole = np.zeros(dof_map.size_global)
        whole[grid.vertices[: dof_map.size_local]] = mean[: dof_map.size_local]
        mean = total(team.comm, whole)[grid.vertices]
    return grid.nodal_function(mean / sum(map(coefficients.weight, range(count))), "mean")


def monte_carlo(
    hierarchy: Hierarchy,
    coefficient: Any,
    f: Any,
    *,
    samples: int | None = None,
    dirichlet: Conditions | None = None,
    flux: Conditions | None = None,
    seed: int = 0,
    comm: Comm | None = None,
) -> fem.Function:
    """E[u] for one source by a plain DOLFINx loop, as a P1/Q1 function. Collective.

    The arguments are those of `compress` and `apply`, and so are the samples. A random field
    needs `samples`.
    """
    grid, field = grid_of(hierarchy), as_field(coefficient)
    team = form_team(grid, comm)
    with together(team.comm):
        count = sample_count(field, samples, 0)
        if count == 0:
            raise ValueError("Say how many samples of the random field to take, with samples=.")
        boundary = boundary_data(grid, dirichlet, flux)
        coefficients = Draws(hierarchy, field, seed, 1)
        load = nodal_load(grid, hierarchy._origin, f)
    return plain_mean(team, coefficients, boundary, load, count)
