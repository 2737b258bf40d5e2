"""The function of least Dirichlet energy with given integrals over the cells of a level."""

import numpy as np
from scipy import sparse

from lodfenics.condensation.pieces import Pieces
from lodfenics.condensation.skeleton import Skeleton
from lodfenics.condensation.sparse_top import PIECE_SIZE, BlockSum, symmetric
from lodfenics.equation.boundary import Boundary
from lodfenics.hierarchy.grid import Grid
from lodfenics.support import solvers


class Reconstruction:
    """It solves -div grad u = q for some q that is constant on each cell. All is collective.

    The unknowns are u on the skeleton and -q. Their matrix is the sum of the pieces' updates for
    the coefficient 1, which MUMPS factors once.
    """

    def __init__(self, grid: Grid, boundary: Boundary, level: int) -> None:
        self._boundary = boundary
        skeleton = Skeleton(grid, boundary.fixed, level, PIECE_SIZE[grid.kind.dim])
        self._pieces = pieces = Pieces(grid, boundary, skeleton, level, nodal=True)
        pieces.condense(np.ones(len(grid.dofs)))
        measures, cells = grid.haar(level)[-1].measures, skeleton.cells_of_pieces(level)
        # Gives the rows of q the unit of the others, whatever the unit of length.
        scales = grid.spacing ** (grid.kind.dim - 2) / measures
        self._scales = np.append(np.ones(skeleton.size), scales)
        self._unknowns = {
            piece: np.append(
                skeleton.piece_labels(piece), skeleton.size + cells[piece.pieces.start]
            )
            for piece in skeleton.local
        }
        in_cell = sparse.csr_array((np.ones(len(cells), bool), (np.arange(len(cells)), cells)))
        incidence = sparse.hstack([skeleton.incidence, in_cell], format="csr")
        self._system = BlockSum(grid.comm, incidence, solvers.Family("skeleton", solvers.MUMPS, {}))
        self._lift, self._root = np.zeros(len(self._scales)), grid.comm.rank == 0
        blocks = []
        for piece, unknowns in self._unknowns.items():
            update, scale = symmetric(pieces.update(piece)), self._scales[unknowns]
            rows = np.append(np.arange(len(unknowns) - 1), -1)
            blocks.append((unknowns, update[np.ix_(rows, rows)] * np.outer(scale, scale)))
            if boundary.driven:
                self._lift[unknowns] += update[rows, -3]
        self._system.assemble(blocks, definite=False)

    def __call__(self, integrals: np.ndarray) -> np.ndarray:
        """The values at the local dofs, which include the Dirichlet values."""
        loads = -self._lift
        if self._root:
            loads[-len(integrals) :] += integrals
        solution = self._system.solve((loads * self._scales)[:, None])[:, 0] * self._scales
        data, column = [1.0, 0.0] if self._boundary.driven else [], np.zeros(1, np.intp)
        values = (
            (piece, column, np.insert(solution[unknowns], -1, data)[:, None])
            for piece, unknowns in self._unknowns.items()
        )
        return self._pieces.nodal_values(values) + self._boundary.values
