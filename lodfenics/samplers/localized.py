"""`method="localized"`: the paper's product T S^-1 T^T of localized bases."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lodfenics.condensation import fronts
from lodfenics.condensation.dense_top import DenseTop
from lodfenics.condensation.skeleton import Node
from lodfenics.condensation.subdomains import Values
from lodfenics.samplers.block_solver import BlockSolvers
from lodfenics.samplers.bubbles import require_bubbles
from lodfenics.samplers.condensed import Condensed
from lodfenics.samplers.correctors import Correctors
from lodfenics.samplers.patches import Patches, find_patches
from lodfenics.samplers.supports import BUNDLE
from lodfenics.support.messages import warn
from lodfenics.support.parallel import broadcast, together

_MAX_STEPS = 400  # Far beyond what any contrast has needed; it only ends a hopeless iteration.
_LARGEST_WHOLE_PATCH = 600  # A larger patch that is the whole domain uses the tree's factors.
_PROBES = 6  # Random combinations of a level's functions on which the distance is measured.

# The stopping rule. A guess from CG's own gains says when to measure, and the measurement decides.
_FIRST_GOAL = 0.9  # Of the tolerance: what the guess must show before the first measurement.
_MARGIN = 0.7  # Of the tolerance: what the measurement must show, given the probes' own scatter.
_UNDERSHOOT = 0.7  # After a miss, aim this much lower than needed: a measurement costs some steps.
# A level's goal shrinks with this power of its share of functions. Steps on a narrow level are
# cheap, and a miss that it causes would cost steps on all levels.
_NARROWER = 0.25
_STALLED = 1e-9  # Of the tolerance: with a guess below this, steps cannot lower the distance.


@dataclass(frozen=True)
class Block:
    """One level's basis functions b, which are not normalised.

    Attributes:
        transfer: Their Haar coefficients up to the level's reach, shape (n, functions).
        stiffness: Their products a(b_i, b_j).
        inverse: Its approximate inverse.
    """

    transfer: np.ndarray
    stiffness: np.ndarray
    inverse: np.ndarray


class Localized:
    """Computes samples. Construction and all methods are collective.

    Attributes:
        blocks: The last realisation's basis, for each level up to the cross's `half`.
        correctors: Of the levels that have patches. The coarser levels' patch is the whole domain.
    """

    def __init__(
        self,
        condensed: Condensed,
        kind: str | None,
        steps: int | None,
        tolerance: float,
        *,
        nodal: bool = False,
    ) -> None:
        """Without `steps`, iterate to the tolerance. Without a `kind` of patches, be exact."""
        self._condensed = condensed
        self._steps = steps
        self._nodal = nodal
        self._on_cells: dict[int, dict[Node, tuple[np.ndarray, np.ndarray]]] = {}
        cross = condensed.cross
        comm = condensed.mesh.comm
        self._tolerance = tolerance
        self.blocks: list[Block] = []
        self.correctors: dict[int, Correctors] = {}
        require_bubbles(condensed.problem, cross.half)
        by_level = self._local_levels(kind) if kind else {}
        with together(comm):
            self._solvers = BlockSolvers(
                "stiffness", condensed.options, steps=steps, inverted=False
            )
            for level in range(cross.half + 1):
                self._solvers.add(level, cross.width(level))
        self._cells = {cell for patches in by_level.values() for cell in patches.cells}
        condensed.allocate(self._cells, nodal=nodal)
        for level, patches in sorted(by_level.items()):
            assert isinstance(condensed.top, DenseTop)
            self.correctors[level] = Correctors(
                comm,
                patches,
                condensed.means.haar[level],
                condensed.top.updates,
                condensed.subdomains.extras.size,
                condensed.options,
            )
        self._first_local = min(by_level, default=cross.half + 1)
        self._probes = [self._choose_probes(level) for level in range(cross.half + 1)]
        self._sources = [condensed.sources(*probes) for probes in enumerate(self._probes)]

    def _local_levels(self, kind: str) -> dict[int, Patches]:
        condensed = self._condensed
        by_level = {}
        spare = self._condensed.spare
        for level in range(condensed.cross.half, -1, -1):
            cells = condensed.skeleton.cells(level)
            # A fixed number of steps is the paper's method, whose supports must not widen.
            patches = find_patches(
                cells, condensed.skeleton.boundaries, kind, merged=self._steps is None
            )
            if patches.whole and not 0 < patches.sizes.sum() <= _LARGEST_WHOLE_PATCH:
                break
            # Bundles are filled up.
            spare -= patches.bytes(condensed.cross.width(level) + BUNDLE - 1)
            if spare < 0:
                if condensed.mesh.comm.rank == 0:
                    warn(
                        f"The patches of level {level} do not fit in memory, so the levels up to "
                        "it are solved on the whole domain, without localization."
                    )
                break
            by_level[level] = patches
        return by_level

    def _choose_probes(self, level: int) -> np.ndarray:
        """P with E[P P^T] = I: the level's columns that are also computed without localization."""
        width = self._condensed.cross.width(level)
        if level >= self._first_local and self._steps is not None:
            return np.zeros((width, 0))
        if level < self._first_local or width <= _PROBES + 2:
            return np.eye(width)
        signs = np.random.default_rng(level).choice([-1.0, 1.0], (width, _PROBES))
        if level == 0:
            signs[:, 0] = 1.0  # A positive source shows the operator's norm.
        return signs / np.sqrt(_PROBES)

    def sample(self, coefficient: np.ndarray) -> tuple[np.ndarray, float]:
        """A realisation's vector (see `Cross`), and its relative distance from the exact one.

        The distance is measured on the probes, and divided by a lower bound of the operator's
        norm. With a fixed number of steps it is not measured, and NaN.
        """
        condensed = self._condensed
        condensed.factor(coefficient)
        solutions, tail = condensed.solve(self._sources)
        with together(condensed.mesh.comm):
            self.blocks = self._global_blocks(solutions)
        self._constrain_cells()
        for correctors in self.correctors.values():
            correctors.start()
        if self._steps is None:
            vector, distance = self._iterate(solutions)
        else:
            for level, correctors in self.correctors.items():
                while correctors.steps < self._steps and not correctors.finished:
                    correctors.step()
                self.blocks.append(self._local_block(level))
            vector = self._product()
            distance = np.nan
        condensed.cross.tail(vector)[:] = tail
        return vector, distance

    def _constrain_cells(self) -> None:
        """Give the cells' updates S + g g^T / s. Only once, though a cell may be on many levels."""
        condensed = self._condensed
        for cell in self._cells:
            assert isinstance(condensed.top, DenseTop)
            if cell.owner == condensed.mesh.comm.rank:
                update = condensed.top.updates[cell]
                fronts.constrain(update, len(condensed.skeleton.boundaries[cell]), 0.0)

    def _iterate(self, solutions: list[np.ndarray]) -> tuple[np.ndarray, float]:
        """Step until the measured distance is within the tolerance, or no step is left."""
        norm = self._least_norm(solutions)
        target = _MARGIN * self._tolerance
        goal = _FIRST_GOAL * self._tolerance
        steps_in_block: dict[int, int] = {}
        while True:
            for level, correctors in self.correctors.items():
                while self._guess(level, norm) > goal and correctors.steps < _MAX_STEPS:
                    correctors.step()
                if steps_in_block.get(level) != correctors.steps:
                    steps_in_block[level] = correctors.steps
                    self.blocks[level : level + 1] = [self._local_block(level)]
            vector = self._product()
            # From one rank, since rounding must not let the ranks decide differently.
            distance = broadcast(
                self._condensed.mesh.comm, self._distance(vector, solutions) / norm
            )
            unfinished = [level for level, c in self.correctors.items() if c.steps < _MAX_STEPS]
            guess = max((self._guess(level, norm) for level in unfinished), default=0.0)
            # Both comparisons are false for NaN, which ends the loop for the caller to report.
            worth_a_step = distance > target and guess > _STALLED * self._tolerance
            if not worth_a_step:
                return vector, distance
            # The distance was this much above the guess, and will shrink along with it.
            excess = distance / guess
            goal = _UNDERSHOOT * target / excess

    def _least_norm(self, solutions: list[np.ndarray]) -> float:
        """A lower bound of the operator's norm."""
        # In a closed domain, level 0 shows the pin's own response, which no answer has.
        first = int(self._condensed.problem.null_space.dimension > 0 and len(solutions) > 1)
        start = self._condensed.cross.start(first)
        return max(
            (np.linalg.norm(solution[start:], axis=0) / np.linalg.norm(probes, axis=0)).max()
            for solution, probes in zip(solutions[first:], self._probes[first:], strict=True)
        )

    def _guess(self, level: int, norm: float) -> float:
        """A level's guess of its distance, which counts for more the narrower the level is."""
        cross = self._condensed.cross
        share = cross.width(level) / max(map(cross.width, self.correctors))
        return self.correctors[level].remaining(norm) / share**_NARROWER

    def _distance(self, vector: np.ndarray, solutions: list[np.ndarray]) -> float:
        """The norm of the difference on the probes, which on average exceeds its norm on all.

        The columns of the finer levels mirror rows of these, which adds a factor of at most
        2 / sqrt(3).
        """
        cross = self._condensed.cross
        probes = linalg.block_diag(*self._probes)
        error = cross.multiply(vector, np.pad(probes, ((0, cross.sizes[-1] - len(probes)), (0, 0))))
        column = 0
        for solution in solutions:
            error[: len(solution), column : column + solution.shape[1]] -= solution
            column += solution.shape[1]
        if not np.isfinite(largest := np.abs(error).max()) or largest == 0:
            return float(largest)
        error /= largest
        return float(largest * np.sqrt(4 / 3 * np.linalg.eigvalsh(error.T @ error)[-1]))

    def _global_blocks(self, solutions: list[np.ndarray]) -> list[Block]:
        """The levels without localization: b = A^-1 f, with f such that b projects to phi."""
        cross = self._condensed.cross
        blocks = []
        self._global_sources = []
        for level in range(self._first_local):
            columns = np.hstack(
                [part[: cross.row_length(level)] for part in solutions[: level + 1]]
            )
            size = cross.sizes[level]
            start = cross.start(level)
            sources = np.linalg.solve(columns[:size], np.eye(size)[:, start:])
            stiffness = (sources[start:] + sources[start:].T) / 2
            blocks.append(
                Block(columns @ sources, stiffness, self._solvers.inverse(level, stiffness))
            )
            self._global_sources.append(sources)
        return blocks

    def _local_block(self, level: int) -> Block:
        condensed = self._condensed
        cross = self._condensed.cross
        assert isinstance(condensed.top, DenseTop)
        values, stiffness = self.correctors[level].on_cells()
        if self._nodal:
            self._on_cells[level] = values
        columns = [(cross.reach(level), cross.width(level))]
        (transfer,) = condensed.haar_coefficients(condensed.top.descend(level, values), columns)
        with together(condensed.mesh.comm):
            return Block(transfer, stiffness, self._solvers.inverse(level, stiffness))

    def _product(self) -> np.ndarray:
        """The kept blocks of T S^-1 T^T, where T is block lower triangular."""
        cross = self._condensed.cross
        vector = np.zeros(cross.length)
        for level, slab in enumerate(cross.slabs(vector)):
            rows = slice(cross.start(level), cross.row_length(level))
            for block in self.blocks[: level + 1]:
                transfer = block.transfer[rows]
                slab += transfer @ (block.inverse @ transfer[: cross.width(level)].T)
        return vector

    def values(self, level: int, index: int) -> Values:
        """The last realisation's basis function on the subdomains. Needs `nodal` and no data."""
        condensed = self._condensed
        cross = self._condensed.cross
        if level < self._first_local:
            parts = np.split(self._global_sources[level][:, [index]], cross.sizes[:level])
            return condensed.top.solve(
                np.sum([condensed.sources(*p) for p in enumerate(parts)], axis=0)
            )
        assert isinstance(condensed.top, DenseTop)
        start = {
            cell: (0 * functions[functions == index], values[:, functions == index])
            for cell, (functions, values) in self._on_cells[level].items()
        }
        return condensed.top.descend(level, start)

    def close_local(self) -> None:
        """Release the solvers that `values` does not need."""
        self._solvers.close()
        for correctors in self.correctors.values():
            correctors.close()

    def close(self) -> None:
        """Release all solvers."""
        self.close_local()
        self._condensed.top.close()
