"""What an operator keeps for `solve`. Each part is set up when it is first needed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from lodfenics.correction.fitting import Reference, SampleMeans, fit, inverses_of
from lodfenics.correction.inverses import Inverses
from lodfenics.correction.rebasing import Rebasing
from lodfenics.correction.solver import CorrectedSolver, Correction
from lodfenics.equation import logarithms
from lodfenics.equation.load_cases import Data
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.space.cross import Cross
from lodfenics.support import signals
from lodfenics.support.parallel import together

# Solutions per substitution. With more, the arrays outgrow what the allocator keeps for reuse, and
# fresh memory costs more than the larger products gain.
BATCH = 10


class Moves(NamedTuple):
    """How far each of some changes of the mean sample vector moves one source's answers.

    Attributes:
        outputs: Shape (load cases, changes).
        solutions: Computes the solution's moves, shape (local dofs, changes). Collective.
    """

    outputs: np.ndarray
    solutions: Callable[[], np.ndarray]


class FineSolver:
    """The reference, its correction and their solvers. All is collective on the mesh's ranks.

    Attributes:
        factory: Has the problem.
        cross: That of `solve`.
    """

    def __init__(
        self, factory: SamplerFactory, cross: Cross, given: SampleMeans | Correction
    ) -> None:
        self.factory = factory
        self.cross = cross
        self._given = given
        self._comm = factory.problem.mesh.comm
        self._solver: CorrectedSolver | None = None
        self._inverses: Inverses | None = None

    @cached_property
    def _threads(self) -> ThreadpoolController:
        """Kept, since looking for the libraries takes longer than a small solve."""
        return ThreadpoolController()

    @contextmanager
    def working(self) -> Iterator[None]:
        """With one BLAS thread, and with errors and signals that reach all ranks."""
        with self._threads.limit(limits=1), signals.deferred(self._comm), together(self._comm):
            yield

    @property
    def logs(self) -> np.ndarray:
        """The logarithm of the reference on this rank's cells, up to a constant. Local."""
        if isinstance(self._given, SampleMeans):
            return self._given.logs
        return logarithms.logarithm(self._given.reference)

    @property
    def correction(self) -> Correction:
        """Fitted on first use."""
        if isinstance(self._given, SampleMeans):
            with self.working():
                self._given = fit(self.factory, self.cross, self._given)
        return self._given

    def solve(
        self, loads: np.ndarray, data: Data | None = None, vector: np.ndarray | None = None
    ) -> np.ndarray:
        """As `CorrectedSolver.solve`."""
        solver = self._ready()
        with self.working():
            return solver.solve(loads, data, vector)

    def rebased(self, plain: Cross, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For adapted means: G as a sample vector in plain ones, and so each change of the mean."""
        with self.working():
            if isinstance(self._given, SampleMeans):  # The fit's inverses serve the changes too.
                reference = Reference(self.factory, self.cross, self._given)
                self._given = reference.correction(self._given.mean)
                self._inverses = reference.inverses
            rebasing = Rebasing(self.factory, self.cross, self._given, plain)
            rows = [rebasing.change(self.inverses().correction(each)) for each in changes]
            return rebasing.whole(self._given.vector), np.reshape(rows, (-1, plain.length))

    def _ready(self) -> CorrectedSolver:
        if self._solver is None:
            correction = self.correction
            with self.working():
                self._solver = CorrectedSolver(self.factory, self.cross, correction)
            self.factory.settings.petsc_options.warn_of_unused(self._comm, reference=True)
        return self._solver

    def inverses(self) -> Inverses:
        """Those of the reference's matrix."""
        if self._inverses is None:
            correction = self.correction
            with self.working():
                self._inverses = inverses_of(self.factory, self.cross, correction)
        return self._inverses

    def moves(self, load: np.ndarray, data: Data, changes: np.ndarray) -> Moves:
        """For the rows of `changes`. G is affine in the mean vector, so they may be large."""
        cross = self.cross
        problem = self.factory.problem
        solver = self._ready()
        with self.working():
            plain = solver.uncorrected(problem.null_space.balanced(load[:, None], data))
            rest, amounts = solver.split(plain, data)
        outputs = np.zeros((len(problem.cases), len(changes)))
        if cross.cases:
            inverses = self.inverses()
            with self.working():
                source = inverses.apply(cross.level, rest)[:, 0]
                for column, change in zip(outputs.T, changes, strict=True):
                    column += cross.outputs(change) @ amounts[:, 0]
                    column -= problem.cases.signs * (cross.responses(change) @ source)

        def solutions() -> np.ndarray:
            solver = self._ready()  # The operator may have been closed since.
            inverses = self.inverses()
            result = np.empty((len(load), len(changes)))
            with self.working():
                responses = np.column_stack(
                    [amounts[:, 0] @ cross.responses(each) for each in changes]
                )
                sources = inverses.corrections_of(changes, rest[:, 0], responses)
                for first in range(0, len(changes), BATCH):
                    batch = slice(first, first + BATCH)
                    result[:, batch] = solver.finish(sources[:, batch], outputs[:, batch])
            return result

        return Moves(outputs, solutions)

    def close(self) -> None:
        """Release the solvers. They are set up again if they are needed."""
        for solver in (self._solver, self._inverses):
            if solver is not None:
                solver.close()
        self._solver = None
        self._inverses = None
