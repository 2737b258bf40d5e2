"""`method="exact"` for means on any cells: a factorization, and a substitution for each cell."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from lodfenics.condensation.direct import TreeCholesky
from lodfenics.equation.diffusion import Equation
from lodfenics.equation.plain import PlainSolver
from lodfenics.hierarchy import haar
from lodfenics.hierarchy.means import Means
from lodfenics.methods.tail import readings_of, vector_of
from lodfenics.stored.cross import Cross
from lodfenics.support.parallel import total

_COLUMNS = 48  # Of one substitution. Its start costs as much as twenty, and each takes memory.


def solutions_for(
    solver: TreeCholesky | PlainSolver, loads: sparse.sparray
) -> Iterator[np.ndarray]:
    """For the rows of `loads`, some at a time, each of shape (local dofs, some). Collective."""
    rows = sparse.csr_array(loads)
    for first in range(0, rows.shape[0], _COLUMNS):
        yield solver.solve(rows[first : first + _COLUMNS].T.toarray(order="C"))


def responses_of(
    equation: Equation, solver: TreeCholesky | PlainSolver, loads: sparse.sparray
) -> np.ndarray:
    """To the drives with these right sides as rows, shape (local dofs, drives). Collective."""
    result = equation.lifts.toarray(order="C")
    if len(equation.drives):
        result += np.hstack(list(solutions_for(solver, loads)))
    return result


class Nodal:
    """For a cross that keeps all drives. All is collective."""

    def __init__(
        self, equation: Equation, cross: Cross, means: Means, solver: TreeCholesky | PlainSolver
    ) -> None:
        self._equation = equation
        self._cross = cross
        self._means = means
        self._solver = solver
        self._indicators = means.indicators(means.cells(cross.half), cross.sizes[cross.half])
        self._basis = haar.matrix(means.haar[: cross.half + 1])

    def sample(self, coefficient: np.ndarray) -> tuple[np.ndarray, float]:
        """A realisation's vector, and its distance from the exact one: none."""
        equation = self._equation
        means = self._means
        self._solver.set(coefficient)
        loads = equation.drive_loads(coefficient).T
        responses = responses_of(equation, self._solver, loads)
        products = total(equation.grid.comm, np.ascontiguousarray(loads @ responses))
        readings = readings_of(products, equation.drives.lifts)
        by_cell = np.hstack([*map(means.of, solutions_for(self._solver, self._indicators))])
        columns = (self._basis @ by_cell.T).T
        return vector_of(equation, self._cross, means, columns, means.of(responses), readings), 0.0

    def close(self) -> None:
        """Release the solver."""
        self._solver.close()
