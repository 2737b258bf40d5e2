"""`method="exact"` for means on any cells: a factorization, and a substitution for each cell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lodfenics.equation.factorization import Factorization
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import haar
from lodfenics.samplers.sample import Method
from lodfenics.samplers.tail import outputs_of, tail_of
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.support.parallel import total

_COLUMNS = 48  # Of one substitution. Its start costs as much as twenty, and each takes memory.

# A load case is a row of the fronts above it, whose work and memory grow with the square of their
# number. Beyond so many, each gets a substitution instead.
MOST_CASES_IN_FRONTS = 256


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


def _tail(
    problem: Problem, means: Means, solver: Factorization, coefficient: np.ndarray
) -> np.ndarray:
    """`Cross.tail` for the coefficient that a solver has factored. Few responses exist at once."""
    loads = problem.case_loads(coefficient).T
    count = len(problem.cases)
    responses = np.zeros((len(means.of_one), count))
    products = np.zeros((count, count))
    for batch, solutions in enumerate(solutions_for(solver, loads)):
        some = slice(batch * _COLUMNS, (batch + 1) * _COLUMNS)
        if some.start < problem.cases.lifts:
            solutions += problem.lifts[:, some].toarray()
        responses[:, some] = means.of(solutions)
        products[:, some] = loads @ solutions
    outputs = outputs_of(total(problem.mesh.comm, products), problem.cases.lifts)
    return tail_of(problem, means, responses, outputs)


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
        means = self._means
        self._solver.factor(coefficient)
        by_cell = np.hstack([*map(means.of, solutions_for(self._solver, self._indicators))])
        vector = self._cross.product(by_cell, self._basis)
        self._cross.tail(vector)[:] = _tail(self._problem, means, self._solver, coefficient)
        return vector, 0.0

    def close(self) -> None:
        """Release the solver."""
        self._solver.close()


@dataclass(frozen=True)
class WithNodalTail:
    """The `Method` for many load cases, around one that has none. All is collective."""

    bare: Method
    problem: Problem
    means: Means
    solver: Factorization

    def sample(self, coefficient: np.ndarray) -> tuple[np.ndarray, float]:
        """As in `Method`."""
        vector, distance = self.bare.sample(coefficient)
        slabs = vector[: -len(self.means.of_one)]
        self.solver.factor(coefficient)
        return np.append(slabs, _tail(self.problem, self.means, self.solver, coefficient)), distance

    def close(self) -> None:
        """As in `Method`."""
        self.bare.close()
        self.solver.close()
