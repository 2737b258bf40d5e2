"""An operator's linear part in the forms of SciPy and PETSc."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from lodfenics.space.space import Space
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


def on_cells(space: Space, level: int, means_of: Map) -> LinearMap:
    """The same on the dofs of DG0."""
    mesh = space.mesh
    order = np.argsort(mesh.cell_dofs)  # The position of each dof's cell.
    count = space.components
    measures = np.repeat(mesh.measures[order], count)[:, None]
    constants = (count * mesh.ancestors(level)[order, None] + np.arange(count)).ravel()

    def core(integrals: np.ndarray) -> np.ndarray:
        by_cell = (column.reshape(-1, count)[mesh.cell_dofs] for column in integrals.T)
        return means_of(np.column_stack([space.sum_over(level, each) for each in by_cell]))[
            constants
        ]

    return LinearMap(mesh.comm, len(constants), core, lambda values: measures * values)


def on_vertices(space: Space, solve: Map) -> LinearMap:
    """On the owned dofs of P1/Q1. `solve` takes loads on the local dofs to solutions."""
    owned = space.owned

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, ((0, space.size - owned), (0, 0)))

    def mass(values: np.ndarray) -> np.ndarray:
        with_ghosts = space.combine(padded(values), np.add)
        return space.combine(space.mass @ with_ghosts, np.add)[:owned]

    return LinearMap(space.comm, owned, lambda loads: solve(padded(loads))[:owned], mass)
