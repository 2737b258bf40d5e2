"""The function of least energy with given integrals over the cells of a level."""

import numpy as np
from scipy import sparse

from lodfenics.condensation.pieces import Pieces
from lodfenics.condensation.skeleton import Skeleton
from lodfenics.condensation.sparse_top import PIECE_SIZE, BlockSum, symmetric
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.means import Means
from lodfenics.support import solvers


class Reconstruction:
    """It solves -div grad u = q for some q that is constant on each cell. All is collective.

    The unknowns are u on the skeleton and -q. Their matrix is the sum of the pieces' updates for
    the coefficient 1, which MUMPS factors once.
    """

    def __init__(self, equation: Equation, level: int) -> None:
        grid = equation.grid
        self._equation = equation
        self._measures = grid.haar(level)[-1].measures
        skeleton = Skeleton(grid, equation.boundary.fixed, level, PIECE_SIZE[grid.kind.dim])
        self._pieces = pieces = Pieces(equation, skeleton, Means(grid, level), level, nodal=True)
        pieces.condense(np.ones(len(grid.dofs)))
        cells = skeleton.cells_of_pieces(level)
        # Gives the rows of q the unit of the others, whatever the unit of length.
        scales = grid.spacing ** (grid.kind.dim - 2) / self._measures
        self._scales = np.append(np.ones(skeleton.size), scales)
        in_cell = sparse.csr_array((np.ones(len(cells), bool), (np.arange(len(cells)), cells)))
        incidence = sparse.hstack([skeleton.incidence, in_cell], format="csr")
        self._family = solvers.Family("skeleton", solvers.MUMPS)
        self._system = BlockSum(grid.comm, incidence, self._family)
        self._lift = np.zeros(len(self._scales))
        self._unknowns = {}
        blocks = []
        for piece in skeleton.local:
            labels = skeleton.piece_labels(piece)
            unknowns = np.append(labels, skeleton.size + cells[piece.pieces.start])
            self._unknowns[piece] = unknowns
            rows = np.append(np.arange(len(labels)), len(labels) + pieces.layout.source)
            update = symmetric(pieces.update(piece))[rows]
            scale = self._scales[unknowns]
            blocks.append((unknowns, update[:, rows] * np.outer(scale, scale)))
            extras = update[:, len(labels) :]
            self._lift[unknowns] += extras[:, pieces.layout.lift].sum(axis=1)
        self._system.assemble(blocks, definite=False)

    def __call__(self, means: np.ndarray) -> np.ndarray:
        """The values at the local dofs, which include the Dirichlet values."""
        equation = self._equation
        loads = -self._lift
        if equation.grid.comm.rank == 0:
            loads[-len(means) :] += (means - equation.datum) * self._measures
        solution = self._system.solve((loads * self._scales)[:, None])[:, 0] * self._scales
        layout = self._pieces.layout
        extras = np.zeros(layout.size)
        extras[layout.lift] = 1.0
        values = []
        for piece, unknowns in self._unknowns.items():
            extras[layout.source] = solution[unknowns[-1]]
            on_rows = np.append(solution[unknowns[:-1]], extras)
            values.append((piece, np.zeros(1, np.intp), on_rows[:, None]))
        return self._pieces.nodal_values(values) + equation.lift + equation.datum

    def close(self) -> None:
        """Release the solver."""
        self._family.close()
