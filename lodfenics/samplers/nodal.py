"""`method="exact"` for means on any cells: a factorization, and a substitution for each cell."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from lodfenics.equation.factorization import Factorization
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import haar
from lodfenics.samplers.tail import outputs_of, tail_of
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.support.parallel import total

_COLUMNS = 48  # Of one substitution. Its start costs as much as twenty, and each takes memory.


def solutions_for(solver: Factorization, loads: sparse.sparray) -> Iterator[np.ndarray]:
    """For the rows of `loads`, some at a time, each of shape (local dofs, some). Collective."""
    rows = sparse.csr_array(loads)
    for first in range(0, rows.shape[0], _COLUMNS):
        yield solver.solve(rows[first : first + _COLUMNS].T.toarray(order="C"))


def responses_of(problem: Problem, solver: Factorization, loads: sparse.sparray) -> np.ndarray:
    """To the load cases with these right sides as rows, shape (local dofs, cases). Collective."""
    result = problem.lifts.toarray(order="C")
    if len(problem.cases):
        result += np.hstack(list(solutions_for(solver, loads)))
    return result


class Nodal:
    """A `Method`. All is collective."""

    def __init__(self, problem: Problem, cross: Cross, means: Means, solver: Factorization) -> None:
        self._problem = problem
        self._cross = cross
        self._means = means
        self._solver = solver
        self._indicators = means.indicators(cross.half)
        self._basis = haar.matrix(means.haar[: cross.half + 1])

    def sample(self, coefficient: np.ndarray) -> tuple[np.ndarray, float]:
        """A realisation's vector, and its distance from the exact one: none."""
        problem = self._problem
        means = self._means
        self._solver.factor(coefficient)
        loads = problem.case_loads(coefficient).T
        responses = responses_of(problem, self._solver, loads)
        products = total(problem.mesh.comm, np.ascontiguousarray(loads @ responses))
        outputs = outputs_of(products, problem.cases.lifts)
        by_cell = np.hstack([*map(means.of, solutions_for(self._solver, self._indicators))])
        vector = self._cross.product(by_cell, self._basis)
        self._cross.tail(vector)[:] = tail_of(problem, means, means.of(responses), outputs)
        return vector, 0.0

    def close(self) -> None:
        """Release the solver."""
        self._solver.close()
