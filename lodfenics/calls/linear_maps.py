"""An operator's linear part in the forms of SciPy and PETSc."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from lodfenics.hierarchy.grid import Grid
from lodfenics.support.parallel import ALONE, Comm, gather_all

type Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class LinearMap:
    """A symmetric `core` after a symmetric `mass`, on this rank's rows of arrays of shape (n, m).

    Attributes:
        comm: The ranks that hold rows.
        rows: How many this one holds.
    """

    comm: Comm
    rows: int
    core: Map
    mass: Map

    def _forward(self, values: np.ndarray) -> np.ndarray:
        return self.core(self.mass(values))

    def _transposed(self, values: np.ndarray) -> np.ndarray:
        return self.mass(self.core(values))

    def for_scipy(self) -> LinearOperator:
        """On whole vectors, which all ranks pass and get. Collective."""
        bounds = np.cumsum([0, *gather_all(self.comm, self.rows)])
        size = int(bounds[-1])
        mine = slice(*bounds[self.comm.rank : self.comm.rank + 2])

        def whole(product: Map) -> Map:
            def multiply(values: np.ndarray) -> np.ndarray:
                columns = np.asarray(values).reshape(size, -1)
                if np.iscomplexobj(columns):
                    return multiply(columns.real) + 1j * multiply(columns.imag)
                return np.vstack(gather_all(self.comm, product(columns[mine].astype(float))))

            return multiply

        forward = whole(self._forward)
        transposed = whole(self._transposed)
        return LinearOperator((size, size), forward, transposed, forward, float, transposed)

    def for_petsc(self) -> PETSc.Mat:
        """A shell matrix. Collective."""
        layout = self.rows, sum(gather_all(self.comm, self.rows))
        shell = _Shell(self._forward, self._transposed)
        matrix = PETSc.Mat().createPython((layout, layout), shell, comm=self.comm)
        matrix.setUp()
        return matrix


@dataclass(frozen=True)
class _Shell:
    """What petsc4py calls for a product."""

    forward: Map
    transposed: Map

    def mult(self, _: PETSc.Mat, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.forward(given.array_r[:, None])[:, 0]

    def multTranspose(self, _: PETSc.Mat, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.transposed(given.array_r[:, None])[:, 0]


def on_level(measures: np.ndarray, means_of: Map) -> LinearMap:
    """On the cells of a level. `means_of` takes a source's integrals to the solution's means."""
    return LinearMap(ALONE, len(measures), means_of, lambda values: measures[:, None] * values)


def on_cells(grid: Grid, level: int, means_of: Map) -> LinearMap:
    """The same on the dofs of DG0."""
    order = np.argsort(grid.cell_dofs)  # The position of each dof's cell.
    measures = grid.measures[order, None]
    ancestors = grid.ancestors(level)[order]

    def core(integrals: np.ndarray) -> np.ndarray:
        sums = [grid.sum_over(level, column[grid.cell_dofs]) for column in integrals.T]
        return means_of(np.column_stack(sums))[ancestors]

    return LinearMap(grid.comm, len(order), core, lambda values: measures * values)


def on_vertices(grid: Grid, solve: Map) -> LinearMap:
    """On the owned dofs of P1/Q1. `solve` takes loads on the local dofs to solutions."""
    owned = grid.space.dofmap.index_map.size_local

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, ((0, len(grid.points) - owned), (0, 0)))

    def mass(values: np.ndarray) -> np.ndarray:
        with_ghosts = grid.combine(padded(values), np.add)
        return grid.combine(grid.mass @ with_ghosts, np.add)[:owned]

    return LinearMap(grid.comm, owned, lambda loads: solve(padded(loads))[:owned], mass)
