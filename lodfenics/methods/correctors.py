"""One level's adapted basis: bubbles, corrected by CG with the additive patch preconditioner.

On a cell with boundary values u and integral m, the least energy is u.S u + (m - g.u)^2 / s. So
the basis functions minimise the sum of these over the skeleton values, with no constraint left,
and u = 0 is the bubble.
"""

import numpy as np
from scipy import sparse

from lodfenics.condensation import fronts
from lodfenics.condensation.skeleton import Node
from lodfenics.hierarchy.haar import Level
from lodfenics.methods import supports
from lodfenics.methods.patch_solver import PatchSolver
from lodfenics.methods.patches import Patches, row
from lodfenics.support import solvers
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import Comm, total

_CONVERGED = 1e-28  # Of the first squared residual. Below it, further steps would only add noise.


class Correctors:
    """CG for all of a level's functions at once, each with its own scalars. All is collective.

    Attributes:
        steps: How many were taken for this realisation.
    """

    def __init__(
        self,
        comm: Comm,
        patches: Patches,
        haar: Level,
        updates: dict[Node, np.ndarray],
        extras: int,
        options: solvers.Options,
    ) -> None:
        self._comm, self._patches, self._width = comm, patches, haar.details.shape[0]
        self._integrals = sparse.csr_array(haar.details.T * haar.measures[:, None])
        self._integrals.eliminate_zeros()
        self._supports = supports.Supports(comm, patches, self._integrals)
        mine = np.flatnonzero(patches.cell_owners == comm.rank).tolist()
        self._updates = {cell: updates[patches.cells[cell]] for cell in mine}
        self._faces = {cell: row(patches.cell_faces, cell) for cell in mine}
        self._solver = PatchSolver(comm, patches, extras, self._width, options)
        self._vectors = np.zeros((4, 0))  # Solution, residual, direction, and work.
        self.steps = 0

    def start(self) -> None:
        """Begin with the bubbles of a newly condensed realisation."""
        self._solver.assemble(self._updates)
        self.steps, self._length = 0, 0
        stage, (_, residual, _, _) = self._grow()
        self._energies = np.zeros(self._width)
        for cell, update in self._updates.items():
            functions, integrals = self._bubbles(cell)
            sources = integrals / -update[-1, -1]
            self._energies[functions] += sources * integrals
            loads = np.outer(sources, update[:, -1])
            supports.scatter(residual, *self._layout(cell), functions, loads)
        self._supports.add_up(stage, residual)
        self._floor = 1e-15 * total(self._comm, self._energies)
        self._squares = self._first = np.zeros(self._width)
        self._gains: list[np.ndarray] = []

    def step(self) -> None:
        """Take one CG step, which widens each support by one layer of patches."""
        self.steps += 1
        stage, (solution, residual, direction, work) = self._grow()
        space, ones = self._supports, np.ones(self._width)
        work.fill(0.0)
        self._solver.apply(stage, space.starts, residual, work)
        space.add_up(stage, work)
        squares = space.products(stage, residual, work)
        if self.steps == 1:
            self._first = squares
        squares = np.where(squares > _CONVERGED * self._first, squares, 0.0)
        supports.combine(stage.segments, _ratio(squares, self._squares), direction, ones, work)
        work.fill(0.0)
        for cell, update in self._updates.items():
            _add_product(update, *self._layout(cell), row(stage.cells, cell), direction, work)
        space.add_up(stage, work)
        lengths = _ratio(squares, space.products(stage, direction, work))
        supports.combine(stage.segments, ones, solution, lengths, direction)
        supports.combine(stage.segments, ones, residual, -lengths, work)
        self._squares, self._gains = squares, [*self._gains[-3:], lengths * squares]
        self._energies = np.maximum(self._energies - self._gains[-1], self._floor)

    @property
    def finished(self) -> bool:
        """Whether more steps would change nothing."""
        return self.steps > 0 and not self._squares.any()

    def remaining(self, norm: float) -> float:
        """A guess of this level's share in the operator's error, relative to its norm.

        A function of energy E and L2 norm about 1 contributes 1 / E to the operator. Its squared
        error in energy is what all later steps will gain, here extrapolated from the last few.
        """
        if self.finished or (self._patches.whole and self.steps == 1):
            return 0.0
        if self.steps < 2:
            return np.inf
        weights = (self._energies * norm) ** -2.0 / self._energies
        before, *_, last = (gain @ weights for gain in self._gains)
        rate = min((last / before) ** (1 / (len(self._gains) - 1)), 0.7) if before > 0 else 0.7
        # This sum over the functions is a Frobenius norm. On wide levels it exceeds the spectral
        # norm by about this fitted factor. The guess only times the measurement that decides.
        excess = max(1.0, self._width / 48) ** (1 / 3)
        return float(np.sqrt(last * rate / (1 - rate))) / excess

    def on_cells(self) -> tuple[dict[Node, tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """The functions' values on the rows of this rank's cells, and their stiffness matrix."""
        stage, solution = self._supports.stage(self.steps), self._vectors[0]
        values, stiffness = {}, np.zeros((self._width, self._width))
        for cell, update in self._updates.items():
            functions, (bubbles, given) = row(stage.cells, cell), self._bubbles(cell)
            integrals = np.zeros(len(functions))
            integrals[np.searchsorted(functions, bubbles)] = given
            block, image = _multiply(update, *self._layout(cell), functions, solution, integrals)
            # The image of (u, -q) is (S u - g q, m). With m = g.u + s q, the product of (u, -q)
            # and (S u - g q, -m) is symmetric up to the term in g, and its symmetric part is the
            # energy u.S u + q s q.
            image[:, -1] = -integrals
            _add_block(stiffness, functions, block @ image.T)
            values[self._patches.cells[cell]] = functions, block.T
        return values, total(self._comm, (stiffness + stiffness.T) / 2)

    def _bubbles(self, cell: int) -> tuple[np.ndarray, np.ndarray]:
        """The functions whose integral over a cell is not 0, and these integrals."""
        span = slice(*self._integrals.indptr[cell : cell + 2])
        return self._integrals.indices[span], self._integrals.data[span]

    def _layout(self, cell: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._supports.starts, self._patches.sizes, self._faces[cell]

    def _grow(self) -> tuple[supports.Stage, list[np.ndarray]]:
        """The current stage, and the vectors padded with zeros to its length."""
        stage = self._supports.stage(self.steps)
        if stage.length > self._vectors.shape[1]:
            room = stage.length - self._vectors.shape[1]
            self._vectors = np.pad(self._vectors, ((0, 0), (0, room)))
        self._vectors[:3, self._length : stage.length] = 0.0
        self._length = stage.length
        return stage, [vector[: stage.length] for vector in self._vectors]

    def close(self) -> None:
        """Release the patch solvers."""
        self._solver.close()


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


@kernel
def _multiply(
    update: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    faces: np.ndarray,
    functions: np.ndarray,
    vector: np.ndarray,
    integrals: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each function's row (u, -q) on a cell, with q giving it its integral; and update times it."""
    rest = len(update)
    block = np.zeros((len(functions), rest))
    supports.gather(vector, starts, sizes, faces, functions, block)
    coupling = update[:, rest - 1].copy()
    for index in range(len(functions)):
        excess = -integrals[index]
        for i in range(np.uintp(rest)):
            excess += coupling[i] * block[index, i]
        block[index, rest - 1] = -excess / coupling[rest - 1]
    return block, fronts.multiply(update, block)


@kernel
def _add_product(
    update: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    faces: np.ndarray,
    functions: np.ndarray,
    vector: np.ndarray,
    result: np.ndarray,
) -> None:
    """result += (S + g g^T / s) vector, on one cell."""
    image = _multiply(update, starts, sizes, faces, functions, vector, np.zeros(len(functions)))[1]
    supports.scatter(result, starts, sizes, faces, functions, image)


@kernel
def _add_block(matrix: np.ndarray, indices: np.ndarray, block: np.ndarray) -> None:
    for i in range(len(indices)):
        for j in range(len(indices)):
            matrix[indices[i], indices[j]] += block[i, j]
