"""The condensation as Cholesky's method for the whole fine matrix."""

import numpy as np

from lodfenics.condensation.dense_top import DenseTop
from lodfenics.condensation.skeleton import SUBDOMAIN_SIZE, Skeleton
from lodfenics.condensation.subdomains import Subdomains
from lodfenics.condensation.sweeps import Sweeps
from lodfenics.equation.problem import Problem
from lodfenics.space.means import Means


class TreeCholesky:
    """A `Factorization` that keeps all panels."""

    def __init__(self, problem: Problem) -> None:
        """Analyse the mesh."""
        self.problem = problem
        skeleton = Skeleton(problem.space, problem.boundary.fixed, 0, SUBDOMAIN_SIZE)
        self._subdomains = Subdomains(
            problem.bare, skeleton, Means(problem.space, 0), 0, nodal=True
        )
        self._top = DenseTop(skeleton, self._subdomains)
        self._sweeps = Sweeps(skeleton, self._subdomains, self._top)

    def factor(self, coefficient: np.ndarray) -> None:
        """Factor a realisation's matrix."""
        self._subdomains.condense(coefficient)
        self._top.factor()

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """As in `Factorization`."""
        labels = self._subdomains.labels
        work = np.zeros((self._sweeps.size + 1, loads.shape[1]))  # The last row has the label -1.
        work[labels] = loads
        self._sweeps.solve(work[:-1])
        work[-1] = 0.0
        return work.take(labels, axis=0)

    def close(self) -> None:
        """Nothing to release."""
