"""`method="exact"` for many samples on a small mesh, where Python's overhead would decide."""

from collections.abc import Sequence

import numpy as np

from lodfenics.condensation.whole import WholeMesh
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import haar
from lodfenics.samplers.sample import Sample
from lodfenics.samplers.tail import vector_of
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means


class Batched:
    """Sums the nodal solutions, and takes their Haar coefficients once. The mesh has one rank."""

    def __init__(self, problem: Problem, cross: Cross, means: Sequence[Means]) -> None:
        self._problem = problem
        self._cross = cross
        self._parts = []
        for each in means:
            # Indicator functions, whose small supports save most of the forward substitution.
            loads = each.indicators(cross.half).T.toarray(order="C")
            solver = WholeMesh(problem, loads)
            self._parts.append((each, solver, haar.matrix(each.haar[: cross.half + 1])))

    def mean(self, coefficients: Sequence[np.ndarray]) -> Sample:
        """As in `Sampler`."""
        problem = self._problem
        cases = self._cross.cases
        vectors = []
        for means, solver, basis in self._parts:
            solutions, outputs = (each / len(coefficients) for each in solver.total(coefficients))
            solutions[:, :cases] += problem.lifts.toarray()
            responses, images = np.hsplit(means.of(solutions), [cases])
            columns = (basis @ images.T).T
            vectors.append(vector_of(problem, self._cross, means, columns, responses, outputs))
        return Sample(np.array(vectors))

    def close(self) -> None:
        """Nothing to release."""
