"""The kept samples' solutions for one source. All is collective on the mesh's ranks."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from lodfenics.correction.fine_solver import FineSolver
from lodfenics.correction.one_sample import sample_solver
from lodfenics.equation.load_cases import Data
from lodfenics.space.space import Space
from lodfenics.support import memory
from lodfenics.support.parallel import ranks_on_machine, together


class Solutions(Protocol):
    """What a `Distribution` is made of."""

    def all(self) -> np.ndarray:
        """Shape (local dofs, samples). They are computed once."""

    def one(self, index: int) -> np.ndarray:
        """That of one sample."""

    def coefficient(self, index: int) -> np.ndarray:
        """Its values on the local cells."""


def require_room(space: Space, samples: int) -> None:
    """Refuse more solutions than fit in memory."""
    sharing = ranks_on_machine(space.comm)
    with together(space.comm):
        size = 8.0 * space.size * samples
        what = f"The maps of {samples:,} samples"
        memory.require(2 * size, what, "Keep fewer samples, or use more machines.", sharing)


class RealSolutions:
    """One solve for each sample."""

    def __init__(
        self,
        fine_solver: FineSolver,
        coefficients: np.ndarray,
        source: Callable[[int], tuple[np.ndarray, Data]],
    ) -> None:
        """`source` gives a sample's balanced load, and its data with the named wells' rates."""
        self._fine_solver = fine_solver
        self._space = fine_solver.factory.problem.space
        self._coefficients = coefficients
        self._source = source
        self._solutions: np.ndarray | None = None

    def _empty(self) -> np.ndarray:
        require_room(self._space, len(self._coefficients))
        return np.empty((self._space.size, len(self._coefficients)), order="F")

    def all(self) -> np.ndarray:
        """As in `Solutions`."""
        if self._solutions is None:
            solutions = self._empty()
            with sample_solver(self._fine_solver) as solver:
                for index, coefficient in enumerate(self._coefficients):
                    solver.take(coefficient)
                    solutions[:, index] = solver.solution(*self._source(index))
            self._solutions = solutions
        return self._solutions

    def products(self) -> np.ndarray:
        """Each load's product with its sample's responses, shape (samples, load cases).

        The solutions come with them, and stay if they fit in memory.
        """
        try:
            solutions = self._empty()
        except memory.TooLargeError:
            solutions = None
        result = []
        with sample_solver(self._fine_solver) as solver:
            for index, coefficient in enumerate(self._coefficients):
                solver.take(coefficient)
                solution, products = solver.with_products(*self._source(index))
                result.append(products)
                if solutions is not None:
                    solutions[:, index] = solution
        self._solutions = solutions
        return np.array(result)

    def one(self, index: int) -> np.ndarray:
        """As in `Solutions`."""
        if self._solutions is not None:
            return self._solutions[:, index]
        with sample_solver(self._fine_solver) as solver:
            solver.take(self._coefficients[index])
            return solver.solution(*self._source(index))

    def coefficient(self, index: int) -> np.ndarray:
        """As in `Solutions`."""
        return self._coefficients[index]
