"""One level's adapted basis: bubbles, corrected by CG with the additive patch preconditioner.

On a cell with boundary values u and integral m, the least energy is u.S u + (m - g.u)^2 / s. So
the basis functions minimise the sum of these over the skeleton values, with no constraint left,
and u = 0 is the bubble.
"""

import numpy as np
from scipy import sparse

from lodfenics.condensation import fronts
from lodfenics.condensation.extras import source_row
from lodfenics.condensation.skeleton import Node
from lodfenics.condensation.sparse_top import symmetric
from lodfenics.hierarchy.haar import Level
from lodfenics.samplers import supports
from lodfenics.samplers.patch_solver import PatchSolver
from lodfenics.samplers.patches import Patches, row
from lodfenics.samplers.supports import BUNDLE
from lodfenics.support import solvers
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
        """`updates` has this rank's cells: S + g g^T / s on their dofs, then so many `extras`."""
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
        self._vectors = np.zeros((4, 0, BUNDLE))
        self.steps = 0

    def start(self) -> None:
        """Begin with the bubbles of a newly condensed realisation."""
        self._solver.assemble(self._updates)
        self.steps = 0
        self._length = 0
        extent = self._supports.extent(self.steps)
        _, residual, _, _ = self._grow(extent)
        width = self._supports.width
        energies = np.zeros(width)
        for cell, update in self._updates.items():
            fronts.complete(update)
            # With u = 0, the integral m needs the source q = m / s. That has the energy q m, and
            # leaves the residual q g.
            source = source_row(update)
            bundles = row(extent.cells, cell)
            integrals = self._integrals_on(cell, bundles)
            amounts = integrals / -update[source, source]
            energies[supports.functions_of(bundles)] += amounts * integrals
            loads = np.outer(update[:, source], amounts)
            supports.scatter(residual, self._regions[cell], bundles, loads)
        self._supports.add_up(extent, residual)
        self._energies = total(self._comm, energies)[: self._width]
        self._floor = _ROUNDING * self._energies
        # Each function's squared residual in the preconditioner's norm: the last, and the first.
        self._squares = np.zeros(width)
        self._first = np.zeros(width)
        self._gains: list[np.ndarray] = []  # By how much the last steps lowered the energies.

    def step(self) -> None:
        """Take one CG step, which widens each support by one layer of patches."""
        self.steps += 1
        support = self._supports
        extent = support.extent(self.steps)
        solution, residual, direction, work = self._grow(extent)

        # The new direction, from the preconditioned residual.
        self._solver.apply(extent, residual, work)
        support.add_up(extent, work)
        squares = support.products(residual, work)
        if self.steps == 1:
            self._first = squares
        # A function whose square is 0 takes steps of length 0.
        squares = np.where(squares > _CONVERGED * self._first, squares, 0.0)
        supports.turn(support.row_bundles, _ratio(squares, self._squares), direction, work)
        self._squares = squares

        # The step along it, from its product with the matrix.
        for cell, update in self._updates.items():
            bundles = row(extent.cells, cell)
            supports.add_image(work, self._regions[cell], bundles, update, direction)
        support.add_up(extent, work)
        lengths = _ratio(squares, support.products(direction, work))
        supports.advance(support.row_bundles, lengths, solution, residual, direction, work)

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
        extent = self._supports.extent(self.steps)
        solution, residual, _, _ = self._grow(extent)
        # With m = g.u + s q, the energy u.S u' + q s q' of two functions is u.(S u' - g q') + m q'.
        # Summed over the cells, the bracket is minus the residual.
        stiffness = -self._supports.all_products(solution, residual)
        values = {}
        lengths = [
            len(self._updates[cell]) * len(row(extent.cells, cell)) for cell in self._updates
        ]
        room = np.empty(BUNDLE * sum(lengths))  # One array is quicker to get than many.
        for cell, update in self._updates.items():
            bundles = row(extent.cells, cell)
            functions = supports.functions_of(bundles)
            size = len(update) * len(functions)
            block = room[:size].reshape(len(update), len(functions))
            room = room[size:]
            supports.gather(solution, self._regions[cell], bundles, block)
            self._set_sources(cell, bundles, block)
            bubbles, given = self._bubbles(cell)
            stiffness[bubbles[:, None], functions] -= given[:, None] * block[source_row(update)]
            count = np.searchsorted(functions, self._width)  # Without those that fill a bundle.
            values[self._patches.cells[cell]] = functions[:count], block[:, :count]
        return values, symmetric(total(self._comm, stiffness)[: self._width, : self._width])

    def _set_sources(self, cell: int, bundles: np.ndarray, block: np.ndarray) -> None:
        """Complete the columns u in `block` to (u, -q), with the q that gives each its integral."""
        update = self._updates[cell]
        dofs = self._dofs[cell]
        source = source_row(update)
        block[dofs:] = 0.0  # The load cases stay 0.
        lacking = self._integrals_on(cell, bundles) - update[:dofs, source] @ block[:dofs]
        block[source] = lacking / update[source, source]  # m - g.u is q s.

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

    def _grow(self, extent: supports.Extent) -> list[np.ndarray]:
        """The vectors, padded with zeros to an extent's length."""
        if extent.length > self._vectors.shape[1]:
            longer = np.zeros((4, extent.length, BUNDLE))
            longer[:, : self._length] = self._vectors[:, : self._length]
            self._vectors = longer
        # An earlier sample has left its values there.
        self._vectors[:, self._length : extent.length] = 0.0
        self._length = extent.length
        return [vector[: extent.length] for vector in self._vectors]

    def close(self) -> None:
        """Release the solvers."""
        self._solver.close()


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
