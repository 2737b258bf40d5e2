"""What both methods share: the condensed problem of a realisation, and solves on all of it."""

from collections.abc import Collection, Sequence

import numpy as np

from lodfenics.condensation import sparse_top
from lodfenics.condensation.dense_top import DenseTop, dense_bytes
from lodfenics.condensation.skeleton import SUBDOMAIN_SIZE, Node, Skeleton
from lodfenics.condensation.sparse_top import SparseTop
from lodfenics.condensation.subdomains import Subdomains, Values
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import haar
from lodfenics.samplers.tail import tail_of
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.support import solvers

_SPARSE_FACTORS = 1.5  # What MUMPS takes, over the dense panels of the same elimination.


class Condensed:
    """Built in two steps, so that a method can see the skeleton and say which nodes it needs.

    Attributes:
        spare: Bytes per rank that the dense factors leave; negative if they do not fit.
    """

    subdomains: Subdomains
    top: DenseTop | SparseTop

    def __init__(
        self,
        problem: Problem,
        cross: Cross,
        means: Means,
        options: solvers.Options,
        memory: float,
    ) -> None:
        """Collective. `memory` is the number of bytes that a rank may spend on dense blocks."""
        self.problem = problem
        self.mesh = problem.mesh
        self.cross = cross
        self.means = means
        self.options = options
        self.skeleton = Skeleton(problem.space, problem.boundary.fixed, cross.half, SUBDOMAIN_SIZE)
        needed, panels = dense_bytes(self.skeleton)
        self.spare = memory - needed
        self._direct = _SPARSE_FACTORS * panels < memory * self.mesh.comm.size

    def allocate(self, kept: Collection[Node] = (), *, nodal: bool = False) -> None:
        """Make room for the factors, and for the updates of the `kept` nodes. Collective."""
        if self.spare < 0:
            size = sparse_top.SUBDOMAIN_SIZE[self.mesh.kind.dim]
            self.skeleton = Skeleton(
                self.problem.space, self.problem.boundary.fixed, self.cross.half, size
            )
        # The response to the boundary data is never truncated.
        level = self.cross.level if self.cross.cases else self.cross.reach(0)
        self.subdomains = Subdomains(self.problem, self.skeleton, self.means, level, nodal=nodal)
        if self.spare < 0:
            defaults = solvers.MUMPS if self._direct else solvers.GAMG
            family = solvers.Family("skeleton", defaults, self.options)
            self.top = SparseTop(self.skeleton, self.subdomains, family)
        else:
            self.top = DenseTop(self.skeleton, self.subdomains, kept)

    def factor(self, coefficient: np.ndarray) -> None:
        """Condense a realisation: a number or a matrix for each cell. Collective."""
        self.subdomains.condense(coefficient)
        self.top.factor()

    def sources(self, level: int, combinations: np.ndarray | None = None) -> np.ndarray:
        """A level's Haar functions, or combinations of them, with a row for each subdomain."""
        details = self.means.haar[level].details.T
        values = details.toarray() if combinations is None else details @ combinations
        return values[self.skeleton.cells_of_subdomains(level)]

    def solve(self, sources: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """Solve without localization. Collective.

        Args:
            sources: For each level up to `cross.half`, some functions on the subdomains.

        Returns:
            For each level the solutions' Haar coefficients up to its reach, shape (n, columns),
            and the tail of the sample's vector.
        """
        cross = self.cross
        count = cross.cases
        columns = [(cross.level if count else 0, count)]
        columns += [(cross.reach(level), block.shape[1]) for level, block in enumerate(sources)]
        values = self.top.solve(np.hstack(sources))
        responses, *solutions = self.haar_coefficients(values, columns)
        outputs = self.top.outputs() if cross.cases else np.zeros((0, 0))
        responses = responses.reshape(cross.sizes[-1], count)  # Also where there are none
        return solutions, tail_of(self.problem, self.means, responses, outputs)

    def haar_coefficients(
        self, values: Values, columns: Sequence[tuple[int, int]]
    ) -> list[np.ndarray]:
        """As `Subdomains.integrals`, but in the Haar basis."""
        integrals = self.subdomains.integrals(values, columns)
        return [
            haar.analyse(self.means.haar[: level + 1], part)
            for (level, _), part in zip(columns, integrals, strict=True)
        ]
