"""Budgets and standard errors from an operator's parts. All is collective on the mesh's ranks."""

from functools import cached_property
from typing import Any

import numpy as np

from lodfenics.correction.fine_solver import FineSolver
from lodfenics.equation import flows
from lodfenics.equation.boundary import MOST_GROUPS, Kind, Name
from lodfenics.equation.load_cases import Data
from lodfenics.equation.problem import Problem
from lodfenics.storage.average import Average
from lodfenics.support.parallel import total


class Questions:
    """A *load* is this rank's part of a source's product with each local dof."""

    def __init__(self, problem: Problem, average: Average, fine_solver: FineSolver) -> None:
        self._problem = problem
        self._average = average
        self._fine_solver = fine_solver
        self._comm = problem.mesh.comm

    def require_groups(self) -> None:
        """Raise unless the operator keeps its groups apart."""
        boundary = self._problem.boundary
        if boundary.implied is None:
            raise ValueError("Only a Diffusion has values by group, and a water budget.")
        if self._average.merged:
            raise ValueError(
                "This operator goes back to a checkpoint of lodfenics 0.1, which did not keep the "
                "groups apart. Build it again without that checkpoint."
            )
        # Beside the pin, only merged groups have no name.
        nameless = sum(each.name is None for each in boundary.of_kind(Kind.DIRICHLET, Kind.FLUX))
        if nameless > boundary.closed:
            raise ValueError(
                f"This operator has more than {MOST_GROUPS} groups with a head or a flux, and so "
                "does not keep them apart. Join some: their data may vary in space."
            )

    def data(self, values: Any) -> Data:
        """For a user's `values`."""
        if values is None:
            return self._problem.data
        self.require_groups()
        return self._problem.cases.data_for(values)

    def capture(self, group: Any) -> np.ndarray:
        """At the local dofs."""
        self.require_groups()
        index = self._problem.cases.index_of(group, with_head=True)
        return self._response(flows.capture_data(self._problem, index))

    def _response(self, data: Data) -> np.ndarray:
        no_source = np.zeros((self._problem.space.size, 1))
        return self._fine_solver.solve(no_source, data)[:, 0]

    @cached_property
    def _captures(self) -> dict[int, np.ndarray]:
        """Those that a budget needs, by the load case's position. With them, it takes no solve."""
        needed = flows.capturing(self._problem)
        return {position: self._response(data) for position, data in needed.items()}

    def inflows(self, load: np.ndarray, data: Data, changes: np.ndarray) -> dict[Name, np.ndarray]:
        """For the mean's outputs plus each column of changes."""
        self.require_groups()
        products = np.zeros(len(data.amounts))
        for position, capture in self._captures.items():
            products[position] = load @ capture
        outputs = self._fine_solver.correction.outputs @ data.amounts
        outputs -= self._problem.cases.signs * total(self._comm, products)
        source = total(self._comm, float(load.sum()))
        return flows.inflows(self._problem, data.amounts, outputs[:, None] + changes, source)

    def inflow(self, load: np.ndarray, data: Data) -> dict[Name, float]:
        """The mean."""
        found = self.inflows(load, data, np.zeros((len(data.amounts), 1)))
        return {name: float(values[0]) for name, values in found.items()}

    def solve_error(self, load: np.ndarray, data: Data) -> np.ndarray:
        """The standard error of the mean solution, at the local dofs."""
        moves = self._fine_solver.moves(load, data, self._average.solve_scatter)
        return np.linalg.norm(moves.solutions(), axis=1)

    def inflow_error(self, load: np.ndarray, data: Data) -> dict[Name, float]:
        """That of the mean inflow."""
        self.require_groups()
        changes = self._fine_solver.moves(load, data, self._average.solve_scatter).outputs
        moves = flows.inflows(self._problem, 0 * data.amounts, changes, 0.0)
        return {name: float(np.linalg.norm(values)) for name, values in moves.items()}
