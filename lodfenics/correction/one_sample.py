"""Real solves for one sample at a time. All is collective on the mesh's ranks."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from lodfenics.correction.fine_solver import FineSolver
from lodfenics.equation.factorization import Factorization, is_direct
from lodfenics.equation.load_cases import Data
from lodfenics.equation.plain import PlainSolver
from lodfenics.equation.problem import Problem
from lodfenics.support import signals
from lodfenics.support.parallel import total


class SampleSolver:
    """It has the sample that it was last told to `take`."""

    def __init__(self, problem: Problem, solver: Factorization) -> None:
        self._problem = problem
        self._solver = solver

    def take(self, coefficient: np.ndarray) -> None:
        """Factor a sample's matrix."""
        signals.check(self._problem.space.comm)
        self._solver.factor(coefficient)
        self._case_loads = self._problem.case_loads(coefficient)

    def solution(self, load: np.ndarray, data: Data) -> np.ndarray:
        """For a balanced load and some data."""
        driving = self._case_loads @ data.amounts
        return self._finished(self._solver.solve((load + driving)[:, None])[:, 0], data)

    def with_products(self, load: np.ndarray, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """The same, and the load's product with each load case's response."""
        # A column of its own keeps a weak source's digits beside strong data.
        columns = [load, self._case_loads @ data.amounts] if data.amounts.any() else [load]
        parts = self._solver.solve(np.column_stack(columns))
        products = self._case_loads.T @ parts[:, 0] + self._problem.lifts.T @ load
        return self._finished(parts.sum(axis=1), data), total(self._problem.space.comm, products)

    def _finished(self, solution: np.ndarray, data: Data) -> np.ndarray:
        return self._problem.null_space.centred(solution + self._problem.offset(data))


@contextmanager
def sample_solver(fine_solver: FineSolver) -> Iterator[SampleSolver]:
    """The quicker one for few right sides."""
    factory = fine_solver.factory
    problem = factory.problem
    with fine_solver.working():
        solver: Factorization
        if is_direct(problem.space):
            solver = factory.factorization(fine_solver.cross)
        else:
            solver = PlainSolver(problem)
        with closing(solver):
            yield SampleSolver(problem, solver)
