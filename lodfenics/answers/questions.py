"""Budgets and distributions from an operator's parts. All is collective on the mesh's ranks."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from lodfenics.answers import flows
from lodfenics.answers.distribution import Distribution
from lodfenics.correction.fine_solver import FineSolver
from lodfenics.equation.boundary import MOST_GROUPS, Kind, Name
from lodfenics.equation.load_cases import Data
from lodfenics.equation.problem import Problem
from lodfenics.storage.average import Average
from lodfenics.support import memory
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import ranks_on_machine, together, total


class Questions:
    """A *load* is this rank's part of a source's product with each local dof."""

    def __init__(self, problem: Problem, average: Average, fine_solver: FineSolver) -> None:
        self._problem = problem
        self._average = average
        self._fine_solver = fine_solver
        self._comm = problem.mesh.comm

    def _require_groups(self) -> None:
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
        self._require_groups()
        return self._problem.cases.data_for(values)

    def capture(self, group: Any) -> np.ndarray:
        """At the local dofs."""
        self._require_groups()
        return self._response(self._problem.cases.index_of(group, with_head=True))

    def _response(self, group: int) -> np.ndarray:
        no_source = np.zeros((self._problem.space.size, 1))
        return self._fine_solver.solve(no_source, flows.capture_data(self._problem, group))[:, 0]

    @cached_property
    def _captures(self) -> dict[int, np.ndarray]:
        """Those that a budget needs, by the load case's position. With them, it takes no solve."""
        cases = self._problem.cases
        return {
            position: self._response(case.group)
            for position, case in enumerate(cases.columns)
            if case.is_unit and cases.group_of(case).has_head
        }

    def _inflows(self, load: np.ndarray, data: Data, changes: np.ndarray) -> dict[Name, np.ndarray]:
        """For the mean's outputs plus each column of changes."""
        self._require_groups()
        products = np.zeros(len(data.amounts))
        for position, capture in self._captures.items():
            products[position] = load @ capture
        outputs = self._fine_solver.correction.outputs @ data.amounts
        outputs -= self._problem.cases.signs * total(self._comm, products)
        source = total(self._comm, float(load.sum()))
        return flows.inflows(self._problem, data.amounts, outputs[:, None] + changes, source)

    def inflow(self, load: np.ndarray, data: Data) -> dict[Name, float]:
        """The mean."""
        found = self._inflows(load, data, np.zeros((len(data.amounts), 1)))
        return {name: float(values[0]) for name, values in found.items()}

    def inflow_error(self, load: np.ndarray, data: Data) -> dict[Name, float]:
        """Its standard error."""
        self._require_groups()
        changes = self._fine_solver.moves(load, data, self._average.solve_scatter).outputs
        moves = flows.inflows(self._problem, 0 * data.amounts, changes, 0.0)
        return {name: float(np.linalg.norm(values)) for name, values in moves.items()}

    def distribution(self, load: np.ndarray, data: Data) -> Distribution:
        """Each kept sample's answers are the mean's, moved by its deviation from the mean."""
        problem = self._problem
        deviations, weights = self._average.kept
        if len(deviations) == 0:
            raise ValueError(
                Message(
                    "This operator has kept no samples for a distribution. Build it with ",
                    Argument("keep", 200),
                    " or so.",
                )
            )
        mean = self._fine_solver.solve(load[:, None], data)
        moves = self._fine_solver.moves(load, data, deviations)

        @cache
        def solutions() -> np.ndarray:
            sharing = ranks_on_machine(self._comm)
            with together(self._comm):
                size = 8.0 * len(mean) * len(deviations)
                what = f"The maps of {len(deviations):,} samples"
                memory.require(2 * size, what, "Keep fewer samples, or use more machines.", sharing)
            result = moves.solutions()
            result += mean
            return result

        if problem.null_space.dimension:  # An output knows nothing of its solution's mean.
            at_points = problem.at_points(solutions())
        else:
            at_points = problem.at_points(mean) + moves.outputs[problem.cases.points]
        inflow = self._inflows(load, data, moves.outputs)
        return Distribution(problem.space, at_points.T.copy(), inflow, weights, solutions)
