"""Least energy with given integrals over the cells of a level."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from lodfenics.condensation.pieces import Pieces
from lodfenics.condensation.skeleton import Node, Skeleton
from lodfenics.condensation.sparse_top import PIECE_SIZE, BlockSum, symmetric
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.means import Means
from lodfenics.support import solvers

# Cells without a vertex of their own can outnumber the dofs, so that no function has all their
# integrals. With this share of `slack_of` they are fitted. Ten times as much smooths the result,
# and far less lets the truncation's error oscillate.
CROWDED_SLACK = 1e-2
# With that slack the matrix is quasi-definite, so any order of pivots will do. MUMPS would delay
# the sources' pivots, and run out of its working space.
UNPIVOTED = {"mat_mumps_cntl_1": 0.0}

_BATCH = 64  # Columns per solve. Each rank holds them on the whole skeleton.


class Constrained:
    """The minimiser solves the equation for a source q that is constant on each cell.

    The unknowns are u on the skeleton and -q. Their matrix is the sum of the pieces' updates,
    which MUMPS factors once. All is collective.
    """

    def __init__(
        self,
        equation: Equation,
        means: Means,
        level: int,
        coefficient: np.ndarray,
        *,
        slack: np.ndarray | None = None,
        defaults: solvers.Defaults = solvers.MUMPS,
        nodal: bool = False,
    ) -> None:
        """Set up and assemble.

        Args:
            equation: Gives the energy and the Dirichlet dofs.
            means: Gives the density of integrals and sources.
            level: Of the cells.
            coefficient: A realisation.
            slack: For each cell, an integral that its q adds by itself, per unit.
            defaults: For the KSP.
            nodal: Whether `function` will be called.
        """
        grid = equation.grid
        self._equation = equation
        self._is_root = grid.comm.rank == 0
        skeleton = Skeleton(grid, equation.boundary.fixed, level, PIECE_SIZE[grid.kind.dim])
        self._first_cell = skeleton.size
        pieces = Pieces(equation, skeleton, means, level, nodal=nodal)
        pieces.condense(coefficient)
        cells = skeleton.cells_of_pieces(level)
        self._unknowns = {
            piece: np.append(
                skeleton.piece_labels(piece), skeleton.size + cells[piece.pieces.start]
            )
            for piece in skeleton.local
        }
        self._scales = np.ones(skeleton.size + len(means.haar[level].measures))
        self._scales[skeleton.size :] = _source_scales(equation, means, level, coefficient)
        self._lift = np.zeros(len(self._scales))
        self._data = pieces.layout.values(equation.data.amounts[:, None])[:, 0]
        self._pieces = pieces if nodal else None  # They hold much memory.

        in_cell = sparse.csr_array((np.ones(len(cells), bool), (np.arange(len(cells)), cells)))
        incidence = sparse.hstack([skeleton.incidence, in_cell], format="csr")
        self._family = solvers.Family("skeleton", defaults)
        self._system = BlockSum(grid.comm, incidence, self._family)
        slack = np.zeros(cells[-1] + 1) if slack is None else slack
        self._system.assemble(self._blocks(pieces, slack / np.bincount(cells)), definite=False)

    def _blocks(self, pieces: Pieces, slack: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each piece's part of the matrix, with its share of the slack. Adds up the lifts too."""
        for piece, unknowns in self._unknowns.items():
            dofs = len(unknowns) - 1
            rows = np.append(np.arange(dofs), dofs + pieces.layout.source)
            update = symmetric(pieces.update(piece))[rows]
            self._lift[unknowns] += update[:, dofs:] @ self._data
            block = update[:, rows]
            block[dofs, dofs] -= slack[unknowns[dofs] - self._first_cell]
            scale = self._scales[unknowns]
            yield unknowns, block * np.outer(scale, scale)

    def _solve(self, loads: np.ndarray, integrals: np.ndarray) -> np.ndarray:
        if self._is_root:
            loads[self._first_cell :] += integrals
        scales = self._scales[:, None]
        return self._system.solve(loads * scales) * scales

    def sources(self, integrals: np.ndarray) -> np.ndarray:
        """The q that give these integrals, shape (cells, n), with zero boundary data."""
        result = np.empty_like(integrals)
        for first in range(0, integrals.shape[1], _BATCH):
            batch = integrals[:, first : first + _BATCH]
            solution = self._solve(np.zeros((len(self._scales), batch.shape[1])), batch)
            result[:, first : first + _BATCH] = -solution[self._first_cell :]
        return result

    def function(self, integrals: np.ndarray) -> np.ndarray:
        """The minimiser at the local dofs, with the equation's data. `integrals` lack its datum."""
        assert self._pieces is not None
        solution = self._solve(-self._lift[:, None], integrals[:, None])[:, 0]
        layout = self._pieces.layout
        extras = self._data.copy()
        values: list[tuple[Node, np.ndarray, np.ndarray]] = []
        for piece, unknowns in self._unknowns.items():
            extras[layout.source] = solution[unknowns[-1]]
            on_rows = np.append(solution[unknowns[:-1]], extras)
            values.append((piece, np.zeros(1, np.intp), on_rows[:, None]))
        return self._pieces.nodal_values(values) + self._equation.offset(self._equation.data)

    def close(self) -> None:
        """Release the solver."""
        self._family.close()


def slack_of(equation: Equation, means: Means, coefficient: np.ndarray) -> np.ndarray:
    """For each fine cell, about the integral that a unit source there gives it. Local."""
    grid = equation.grid
    return means.loads.sum(axis=1) ** 2 / (
        _sizes(coefficient) * grid.measures ** (1 - 2 / grid.kind.dim)
    )


def _sizes(coefficient: np.ndarray) -> np.ndarray:
    return coefficient if coefficient.ndim == 1 else np.trace(coefficient, axis1=1, axis2=2)


def _source_scales(
    equation: Equation, means: Means, level: int, coefficient: np.ndarray
) -> np.ndarray:
    """Factors that give the rows of q the size of the others, whatever the units."""
    grid = equation.grid
    typical = (
        grid.sum_over(level, _sizes(coefficient) * grid.measures) / grid.haar(level)[-1].measures
    )
    return typical * grid.spacing ** (grid.kind.dim - 2) / means.haar[level].measures
