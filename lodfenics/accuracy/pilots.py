"""The compression error, measured against fine solves on a few samples."""

from collections.abc import Callable
from contextlib import ExitStack, closing

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.equation.diffusion import Equation
from lodfenics.equation.plain import solver_bytes
from lodfenics.hierarchy import elements, haar
from lodfenics.methods.engines import Engine, compute
from lodfenics.sampling.draws import Draws
from lodfenics.stored.cross import Cross
from lodfenics.support import memory, signals
from lodfenics.support.parallel import total

_MEMORY_SHARE = 1 / 8  # For the pilots' solvers, which live beside an engine.
_SMALL_SOLVER = 1e8  # Bytes. Below this, twice as many pilots cost next to nothing.


def choose_pilots(draws: Draws, count: int, machines: int) -> tuple[int, ...]:
    """The first samples of a random field, an even spread of an ensemble, or its heaviest ones."""
    size = solver_bytes(draws.grid)
    room = _MEMORY_SHARE * memory.allowance() * machines
    number = 16 if size < _SMALL_SOLVER else next((n for n in (8, 4) if n * size < room), 2)
    number = min(number, count)
    weights = draws.field.probabilities
    if weights is not None:
        heaviest = np.argsort(-weights[:count], kind="stable")[:number]
        return tuple(sorted(int(index) for index in heaviest if weights[index] > 0))
    if draws.field.count is None:
        return tuple(range(number))
    return tuple(count * i // number for i in range(number))


class Pilots:
    """The mean of some samples' fine solution operators. All is collective on the mesh's ranks.

    Functions are discontinuous P1/Q1, shape (cells, k): this space holds both the fine solutions
    and the compressed ones, so that norms in it are the true L2 norms.
    """

    def __init__(self, equation: Equation, draws: Draws, indices: tuple[int, ...]) -> None:
        self._draws = draws
        self._grid = draws.grid
        self.indices = indices
        weights = np.array([draws.weight(index) for index in indices])
        self._weights = weights / weights.sum()
        self._masses = self._grid.integrate(elements.mass)
        with ExitStack() as stack:
            self._solvers = [stack.enter_context(closing(equation.plain_solver())) for _ in indices]
            for index, solver in zip(indices, self._solvers, strict=True):
                solver.set(draws.values(index))
            ones = np.ones(self._grid.dofs.shape)
            self._norm = lanczos.norm(lambda f: self._solve(f)[0], ones, self._inner, least=3)
            self._stack = stack.pop_all()

    def _inner(self, first: np.ndarray, second: np.ndarray) -> float:
        return total(self._grid.comm, float(np.vdot(first, self._weigh(second))))

    def _weigh(self, function: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self._masses, function)

    def _solve(self, *sources: np.ndarray) -> np.ndarray:
        loads = np.column_stack([self._grid.assemble(self._weigh(f)) for f in sources])
        mean = np.zeros_like(loads)
        for weight, solver in zip(self._weights, self._solvers, strict=True):
            signals.check(self._grid.comm)
            mean += weight * solver.solve(loads)
        return mean.T[:, self._grid.dofs]

    def _relative_norm(self, error: Callable[[np.ndarray], np.ndarray]) -> float:
        grid = self._grid
        # Weighted so that small cells do not drown in the noise of the large ones, or the reverse.
        start = (grid.noise(grid.dofs.shape[1]) - 0.5) / np.sqrt(grid.measures)[:, None]
        return lanczos.norm(error, start, self._inner) / self._norm

    def _integrals(self, level: int, function: np.ndarray) -> np.ndarray:
        return self._grid.sum_over(level, np.einsum("nk,nk->n", self._grid.loads, function))

    def projection_error(self, level: int) -> float:
        """The error of a level's whole matrix without localization: the least that it can have."""
        measures = self._grid.haar(level)[-1].measures
        cells = self._grid.ancestors(level)

        def project(function: np.ndarray) -> np.ndarray:
            means = (self._integrals(level, function) / measures)[cells]
            return np.broadcast_to(means[:, None], function.shape)

        def error(function: np.ndarray) -> np.ndarray:
            fine, coarse = self._solve(function, project(function))
            return fine - project(coarse)

        return self._relative_norm(error)

    def compression_error(self, cross: Cross, engine: Engine) -> float:
        """The error of the mean of the samples as an engine compresses them."""
        basis = self._grid.haar(cross.level)
        cells = self._grid.ancestors(cross.level)
        mean = np.zeros(cross.length)
        for weight, index in zip(self._weights, self.indices, strict=True):
            signals.check(self._grid.comm)
            mean += weight * compute(engine, self._draws.values(index), index)[0]

        def error(function: np.ndarray) -> np.ndarray:
            source = haar.analyse(basis, self._integrals(cross.level, function))
            compressed = haar.synthesise(basis, cross.multiply(mean, source))
            return self._solve(function)[0] - compressed[cells, None]

        return self._relative_norm(error)

    def close(self) -> None:
        """Release the solvers."""
        self._stack.close()
