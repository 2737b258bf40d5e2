"""`method="exact"` for many samples on a small mesh, where Python's overhead would decide."""

from collections.abc import Sequence

import numpy as np

from lodfenics.condensation.whole import WholeMesh
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy import haar
from lodfenics.hierarchy.means import Means
from lodfenics.methods.tail import amounts_for, vector_of
from lodfenics.stored.cross import Cross


class Batched:
    """Sums the nodal solutions, and takes their Haar coefficients once. The mesh has one rank."""

    def __init__(self, equation: Equation, cross: Cross, means: Means) -> None:
        self._equation = equation
        self._cross = cross
        self._means = means
        # Indicator functions, whose small supports save most of the forward substitution.
        loads = means.indicators(means.cells(cross.half), cross.sizes[cross.half]).T.toarray(
            order="C"
        )
        amounts = amounts_for(equation, cross)
        self._solver = WholeMesh(equation, loads, amounts)
        self._lifts = equation.lifts @ amounts
        self._basis = haar.matrix(means.haar[: cross.half + 1])

    def mean(self, samples: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
        """The mean of the samples' vectors, and their distance from the exact ones: none."""
        equation = self._equation
        cross = self._cross
        count = self._basis.shape[1]
        solutions, readings = (whole / len(samples) for whole in self._solver.total(samples))
        solutions[:, count:] += self._lifts
        coefficients = self._means.of(solutions)
        columns = (self._basis @ coefficients[:, :count].T).T
        responses = coefficients[:, count:]
        return vector_of(equation, cross, self._means, columns, responses, readings), 0.0

    def sample(self, coefficient: np.ndarray) -> tuple[np.ndarray, float]:
        """The same for one."""
        return self.mean([coefficient])

    def close(self) -> None:
        """Nothing to release."""
