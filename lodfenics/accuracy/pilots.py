"""The compression error, measured against fine solves on a few samples."""

from collections.abc import Callable
from contextlib import ExitStack, closing

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.equation.boundary import Boundary
from lodfenics.equation.plain import PlainSolver, solver_bytes
from lodfenics.hierarchy import elements, haar
from lodfenics.methods.settings import Engine
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.loop import compute
from lodfenics.stored.cross import Cross
from lodfenics.support import memory
from lodfenics.support.parallel import total


def choose_pilots(coefficients: Draws, count: int, machines: int) -> tuple[int, ...]:
    """The first samples of a random field, an even spread of an ensemble, or its heaviest ones."""
    field, size = coefficients.field, solver_bytes(coefficients.grid)
    room = memory.capacity() * machines / 8
    number = min(count, 16 if size < 1e8 else 8 if 8 * size < room else 4 if 4 * size < room else 2)
    if field.probabilities is not None:
        heaviest = np.argsort(-field.probabilities[:count], kind="stable")[:number]
        return tuple(sorted(int(index) for index in heaviest if field.probabilities[index] > 0))
    return (
        tuple(range(number))
        if field.count is None
        else tuple(count * i // number for i in range(number))
    )


class Pilots:
    """The mean of some samples' fine solution operators. All is collective on the mesh's ranks.

    Functions are discontinuous P1/Q1, shape (cells, k): this space holds both the fine solutions
    and the compressed ones, so that norms in it are the true L2 norms.
    """

    def __init__(self, coefficients: Draws, boundary: Boundary, indices: tuple[int, ...]) -> None:
        self._coefficients, self._grid, self.indices = coefficients, coefficients.grid, indices
        weights = np.array([coefficients.weight(index) for index in indices])
        self._weights = weights / weights.sum()
        self._masses = self._grid.integrate(elements.mass)
        with ExitStack() as stack:
            self._solvers = [
                stack.enter_context(closing(PlainSolver(self._grid, boundary))) for _ in indices
            ]
            for index, solver in zip(indices, self._solvers, strict=True):
                solver.set(coefficients.values(index))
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
        measures, cells = self._grid.haar(level)[-1].measures, self._grid.ancestors(level)

        def project(function: np.ndarray) -> np.ndarray:
            means = (self._integrals(level, function) / measures)[cells]
            return np.broadcast_to(means[:, None], function.shape)

        def error(function: np.ndarray) -> np.ndarray:
            fine, coarse = self._solve(function, project(function))
            return fine - project(coarse)

        return self._relative_norm(error)

    def compression_error(self, cross: Cross, engine: Engine) -> float:
        """The error of the mean of the samples as an engine compresses them."""
        steps, cells = self._grid.haar(cross.level), self._grid.ancestors(cross.level)
        mean = np.zeros(cross.length)
        for weight, index in zip(self._weights, self.indices, strict=True):
            mean += weight * compute(engine, self._coefficients.values(index), index)[0]

        def error(function: np.ndarray) -> np.ndarray:
            source = haar.analyse(steps, self._integrals(cross.level, function))
            compressed = haar.synthesise(steps, cross.multiply(mean, source))
            return self._solve(function)[0] - compressed[cells, None]

        return self._relative_norm(error)

    def close(self) -> None:
        """Release the solvers."""
        self._stack.close()
