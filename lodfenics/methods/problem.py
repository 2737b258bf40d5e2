"""What both methods share: the condensed problem of a realisation, and solves on all of it."""

from collections.abc import Collection, Sequence

import numpy as np

from lodfenics.condensation import sparse_top
from lodfenics.condensation.dense_top import DenseTop, dense_bytes
from lodfenics.condensation.pieces import Pieces, Values
from lodfenics.condensation.skeleton import Node, Skeleton
from lodfenics.condensation.sparse_top import SparseTop
from lodfenics.equation.boundary import Boundary
from lodfenics.hierarchy import haar
from lodfenics.hierarchy.grid import Grid
from lodfenics.stored.cross import Cross
from lodfenics.support import solvers
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import total

_PIECE_SIZE = 8192  # Fine cells. Bounded so that the fronts inside a piece never matter for memory.


class Problem:
    """Built in two steps, so that a method can see the skeleton and say which nodes it needs.

    Attributes:
        spare: Bytes per rank that the dense factors leave; negative if they do not fit.
    """

    pieces: Pieces
    top: DenseTop | SparseTop

    def __init__(
        self, grid: Grid, boundary: Boundary, cross: Cross, options: solvers.Options, memory: float
    ) -> None:
        """Collective. `memory` is the number of bytes that a rank may spend on dense blocks."""
        self.grid, self.boundary, self.cross, self.options = grid, boundary, cross, options
        self.haar = grid.haar(cross.level)
        self.skeleton = Skeleton(grid, boundary.fixed, cross.half, _PIECE_SIZE)
        self.boundaries = self.skeleton.boundaries()
        needed, panels = dense_bytes(self.skeleton, self.boundaries)
        self.spare = memory - needed
        self._direct = 1.5 * panels < memory * grid.comm.size

    def require_bubbles(self) -> None:
        """Refuse cells whose inner vertices all have Dirichlet values. Collective."""
        level, skeleton, free = self.cross.half, self.skeleton, ~self.boundary.fixed
        first, last = (
            np.searchsorted(skeleton.level_offsets[level], ends[free], side="right") - 1
            for ends in (skeleton.first, skeleton.last)
        )
        inner = np.bincount(first[first == last], minlength=self.cross.sizes[level])
        if not total(self.grid.comm, inner).all():
            raise ValueError(
                Message(
                    "The mesh is too coarse for a bubble function: Dirichlet facets cover all "
                    f"inner vertices of a cell of level {level}. Refine once more, or use ",
                    Argument("method", "exact"),
                    ".",
                )
            )

    def allocate(self, kept: Collection[Node] = (), *, nodal: bool = False) -> None:
        """Make room for the factors, and for the updates of the `kept` nodes. Collective."""
        grid, cross = self.grid, self.cross
        if self.spare < 0:
            size = sparse_top.PIECE_SIZE[grid.kind.dim]
            self.skeleton = Skeleton(grid, self.boundary.fixed, cross.half, size)
        level = cross.level if self.boundary.driven else cross.reach(0)
        self.pieces = Pieces(grid, self.boundary, self.skeleton, level, nodal=nodal)
        if self.spare < 0:
            defaults = solvers.MUMPS if self._direct else solvers.GAMG
            family = solvers.Family("skeleton", defaults, self.options)
            self.top = SparseTop(grid.comm, self.skeleton, self.pieces, family)
        else:
            self.top = DenseTop(grid.comm, self.skeleton, self.boundaries, self.pieces, kept)

    def factor(self, coefficient: np.ndarray) -> None:
        """Condense a realisation: a number or a matrix for each cell. Collective."""
        self.pieces.condense(coefficient)
        self.top.factor()

    def sources(self, level: int, coefficients: np.ndarray | None = None) -> np.ndarray:
        """A level's Haar functions, or combinations of them, on the pieces: (pieces, columns)."""
        details = self.haar[level].details.T
        values = details.toarray() if coefficients is None else details @ coefficients
        return values[self.skeleton.cells_of_pieces(level)]

    def values(self, sources: np.ndarray, *, driven: bool = False) -> Values:
        """The solutions for sources given on the pieces; if `driven`, first the boundary data's."""
        extras = np.zeros((len(sources), self.pieces.extras, driven + sources.shape[1]))
        extras[:, -1, int(driven) :] = -sources
        if driven:
            extras[:, :2, 0] = 1.0, -1.0
        return self.top.solve(extras)

    def solve(self, sources: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """Solve without localization. Collective.

        Args:
            sources: For each level up to `cross.half`, some functions on the pieces.

        Returns:
            For each level the solutions' Haar coefficients up to its reach, shape (n, columns),
            and the Haar coefficients of the response to the boundary data.
        """
        cross, driven = self.cross, self.boundary.driven
        groups = [(cross.level if driven else 0, int(driven))]
        groups += [(cross.reach(level), block.shape[1]) for level, block in enumerate(sources)]
        response, *solutions = self.coefficients(
            self.values(np.hstack(sources), driven=driven), groups
        )
        return solutions, response[:, 0] if driven else np.zeros(cross.sizes[-1])

    def coefficients(self, values: Values, groups: Sequence[tuple[int, int]]) -> list[np.ndarray]:
        """As `Pieces.integrals`, but in the Haar basis."""
        integrals = self.pieces.integrals(values, groups)
        return [
            haar.analyse(self.haar[: level + 1], part)
            for (level, _), part in zip(groups, integrals, strict=True)
        ]
