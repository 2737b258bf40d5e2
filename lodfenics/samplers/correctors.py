"""One level's adapted basis: bubbles, corrected by CG with the additive patch preconditioner.

On a cell with boundary values u and integral m, the least energy is u.S u + (m - g.u)^2 / s. So
the basis functions minimise the sum of these over the skeleton values, with no constraint left,
and u = 0 is the bubble.
"""

import numpy as np
from scipy import sparse

from lodfenics.condensation import fronts, lanes
from lodfenics.condensation.layout import source_row
from lodfenics.condensation.skeleton import Node
from lodfenics.condensation.sparse_top import symmetric
from lodfenics.condensation.views import matrix_at
from lodfenics.hierarchy.haar import Level
from lodfenics.samplers import supports
from lodfenics.samplers.patch_solver import PatchSolver
from lodfenics.samplers.patches import Patches, row
from lodfenics.samplers.supports import BUNDLE, CHUNK
from lodfenics.support import solvers
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import Comm, total

_CONVERGED = 1e-28  # Of the first squared residual. Below it, further steps would only add noise.
_ROUNDING = 1e-15  # Of a bubble's energy: the least that subtracting gains from it can resolve.

# The guess in `remaining`. It only times the measurement that decides, so a poor one costs time.
_HISTORY = 4  # Gains from which the rate is taken. Those of single steps scatter too much.
_SLOWEST_RATE = 0.7  # On a plateau the rate nears 1, and the sum of its series would be endless.
_NARROW_WIDTH = 48  # Fitted: up to so many functions, the Frobenius norm is near the spectral one.
_EXCESS_POWER = 1 / 3  # Fitted: beyond, their ratio grows with this power of the width.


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
        """`updates` must have this rank's cells, each with so many `extras` after its dofs."""
        self._comm = comm
        self._patches = patches
        self._width = haar.details.shape[0]
        # The constraint: each function's integrals over the cells are those of its Haar function.
        self._integrals = sparse.csr_array(haar.details.T * haar.measures[:, None])
        self._integrals.eliminate_zeros()
        self._supports = supports.Supports(comm, patches, self._integrals)
        mine = np.flatnonzero(patches.cell_owners == comm.rank).tolist()
        self._updates = {cell: updates[patches.cells[cell]] for cell in mine}
        self._regions = {cell: self._supports.on_cell(cell) for cell in mine}
        self._dofs = {cell: len(update) - extras for cell, update in self._updates.items()}
        self._solver = PatchSolver(comm, patches, self._supports, extras, options)
        # Solution, residual, direction, and work, which is 0 between its uses.
        self._vectors = np.zeros((4, 0))
        largest = max(map(len, self._updates.values()), default=0)
        self._room = lanes.aligned_zeros(2 * largest * CHUNK * BUNDLE)  # Values and their image.
        self.steps = 0

    def start(self) -> None:
        """Begin with the bubbles of a newly condensed realisation."""
        self._solver.assemble(self._updates)
        self.steps = 0
        self._length = 0
        stage = self._supports.stage(self.steps)
        _, residual, _, _ = self._grow(stage)
        width = self._supports.width
        energies = np.zeros(width)
        for cell, update in self._updates.items():
            fronts.complete(update)
            # With u = 0, the integral m needs the source q = m / s. That has the energy q m, and
            # leaves the residual q g.
            source = source_row(update)
            bundles = row(stage.cells, cell)
            integrals = self._integrals_on(cell, bundles)
            amounts = integrals / -update[source, source]
            energies[supports.functions_of(bundles)] += amounts * integrals
            loads = np.outer(update[:, source], amounts)
            supports.scatter(residual, *self._regions[cell], bundles, loads, 1.0)
        self._supports.add_up(stage, residual)
        self._energies = total(self._comm, energies)[: self._width]
        self._floor = _ROUNDING * self._energies
        # Each function's squared residual in the preconditioner's norm: the last, and the first.
        self._squares = np.zeros(width)
        self._first = np.zeros(width)
        self._gains: list[np.ndarray] = []  # By how much the last steps lowered the energies.

    def step(self) -> None:
        """Take one CG step, which widens each support by one layer of patches."""
        self.steps += 1
        space = self._supports
        stage = space.stage(self.steps)
        solution, residual, direction, work = self._grow(stage)

        # The new direction, from the preconditioned residual.
        self._solver.apply(stage, residual, work)
        space.add_up(stage, work)
        squares = space.products(stage, residual, work)
        if self.steps == 1:
            self._first = squares
        # A function whose square is 0 takes steps of length 0.
        squares = np.where(squares > _CONVERGED * self._first, squares, 0.0)
        supports.turn(stage.segments, _ratio(squares, self._squares), direction, work)
        self._squares = squares

        # The step along it, from its product with the matrix.
        for cell, update in self._updates.items():
            bundles = row(stage.cells, cell)
            region = self._regions[cell]
            _add_product(update, self._dofs[cell], *region, bundles, direction, work, self._room)
        space.add_up(stage, work)
        lengths = _ratio(squares, space.products(stage, direction, work))
        supports.advance(stage.segments, lengths, solution, residual, direction, work)

        gain = (lengths * squares)[: self._width]
        self._gains = [*self._gains, gain][-_HISTORY:]
        self._energies = np.maximum(self._energies - gain, self._floor)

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
        if self.steps < 2:  # A rate needs two gains.
            return np.inf
        # A gain over E is a squared relative error, of a share 1 / (E norm) in the operator.
        weights = (self._energies * norm) ** -2.0 / self._energies
        oldest = self._gains[0] @ weights
        newest = self._gains[-1] @ weights
        rate = _SLOWEST_RATE
        if oldest > 0:
            rate = min((newest / oldest) ** (1 / (len(self._gains) - 1)), _SLOWEST_RATE)
        still_to_gain = newest * rate / (1 - rate)  # A geometric series.
        # This sum over the functions is a Frobenius norm, but the spectral norm is asked for.
        excess = max(1.0, self._width / _NARROW_WIDTH) ** _EXCESS_POWER
        return float(np.sqrt(still_to_gain)) / excess

    def on_cells(self) -> tuple[dict[Node, tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """The functions' values on the rows of this rank's cells, and their stiffness matrix."""
        stage = self._supports.stage(self.steps)
        solution, residual, _, _ = self._grow(stage)
        # With m = g.u + s q, the energy u.S u' + q s q' of two functions is u.(S u' - g q') + m q'.
        # Summed over the cells, the bracket is minus the residual.
        stiffness = -self._supports.all_products(solution, residual)
        values = {}
        lengths = [len(self._updates[cell]) * len(row(stage.cells, cell)) for cell in self._updates]
        room = np.empty(BUNDLE * sum(lengths))  # One array is quicker to get than many.
        for cell, update in self._updates.items():
            bundles = row(stage.cells, cell)
            functions = supports.functions_of(bundles)
            size = len(update) * len(functions)
            block = room[:size].reshape(len(update), len(functions))
            room = room[size:]
            supports.gather(solution, *self._regions[cell], bundles, block)
            _set_sources(update, self._dofs[cell], self._integrals_on(cell, bundles), block)
            bubbles, given = self._bubbles(cell)
            stiffness[bubbles[:, None], functions] -= given[:, None] * block[source_row(update)]
            count = np.searchsorted(functions, self._width)  # Without those that fill a bundle.
            values[self._patches.cells[cell]] = functions[:count], block[:, :count]
        return values, symmetric(total(self._comm, stiffness)[: self._width, : self._width])

    def _integrals_on(self, cell: int, bundles: np.ndarray) -> np.ndarray:
        """Over a cell, of all functions of the bundles that live on it."""
        functions, given = self._bubbles(cell)
        integrals = np.zeros(self._supports.width)
        integrals[functions] = given
        return integrals.reshape(-1, BUNDLE)[bundles].ravel()

    def _bubbles(self, cell: int) -> tuple[np.ndarray, np.ndarray]:
        """The functions whose integral over a cell is not 0, and these integrals."""
        span = slice(*self._integrals.indptr[cell : cell + 2])
        return self._integrals.indices[span], self._integrals.data[span]

    def _grow(self, stage: supports.Stage) -> list[np.ndarray]:
        """The vectors, padded with zeros to a stage's length."""
        if stage.length > self._vectors.shape[1]:
            longer = lanes.aligned_zeros(4 * stage.length).reshape(4, -1)
            longer[:, : self._length] = self._vectors[:, : self._length]
            self._vectors = longer
        # An earlier sample has left its values there.
        self._vectors[:, self._length : stage.length] = 0.0
        self._length = stage.length
        return [vector[: stage.length] for vector in self._vectors]

    def close(self) -> None:
        """Release the patch solvers."""
        self._solver.close()


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


@kernel
def _set_sources(update: np.ndarray, dofs: int, integrals: np.ndarray, block: np.ndarray) -> None:
    """Complete the columns u in `block` to (u, -q), with the q that gives each its integral."""
    source = source_row(update)
    width = block.shape[1]
    matrix_at(block, dofs * width, len(block) - dofs, width).fill(0.0)  # The load cases stay 0.
    for i in range(dofs):
        for j in range(0, width, BUNDLE):
            lanes.add(block, source * width + j, update[i, source], block, i * width + j)
    for j in range(width):  # The row holds g.u, and m - g.u is q s.
        block[source, j] = (integrals[j] - block[source, j]) / update[source, source]


@kernel
def _add_product(
    update: np.ndarray,
    dofs: int,
    faces: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    bundles: np.ndarray,
    vector: np.ndarray,
    result: np.ndarray,
    room: np.ndarray,
) -> None:
    """result += (S + g g^T / s) vector, on one cell. That is S u - g q for the integral 0."""
    zeros = np.zeros(BUNDLE * CHUNK)
    source = source_row(update)
    for first in range(0, len(bundles), CHUNK):
        chunk = bundles[first : first + CHUNK]
        width = BUNDLE * len(chunk)
        block = matrix_at(room, 0, len(update), width)
        image = matrix_at(room, block.size, dofs, width)
        supports.gather(vector, faces, sizes, starts, chunk, block)
        _set_sources(update, dofs, zeros, block)
        # The load cases' rows are 0, and left out.
        fronts.multiply(update, matrix_at(room, 0, dofs, width), image)
        for i in range(dofs):
            for j in range(0, width, BUNDLE):
                lanes.add(image, i * width + j, update[i, source], block, source * width + j)
        supports.scatter(result, faces, sizes, starts, chunk, image, 1.0)
