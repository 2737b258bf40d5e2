"""`method="exact"`: the entries (phi_i, A_h^-1 phi_j), the limit of the localized method."""

import numpy as np

from lodfenics.methods.problem import Problem


class Exact:
    """Computes samples. Construction and all methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        problem.allocate()
        self._sources = [problem.sources(level) for level in range(problem.cross.half + 1)]

    def sample(self, coefficient: np.ndarray) -> tuple[np.ndarray, float]:
        """A realisation's vector (see `Cross`), and its distance from the exact one: none."""
        problem = self._problem
        cross = self._problem.cross
        problem.factor(coefficient)
        vector = np.empty(cross.length)
        solutions, cross.tail(vector)[:] = problem.solve(self._sources)
        for level, slab in enumerate(cross.slabs(vector)):
            slab[:] = solutions[level][cross.start(level) :]
        return vector, 0.0

    def close(self) -> None:
        """Release the solvers."""
        self._problem.top.close()
