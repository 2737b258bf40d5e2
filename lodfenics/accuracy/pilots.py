"""The compression error, measured against fine solves on a few samples."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.equation.diffusion import Equation
from lodfenics.equation.plain import solver_bytes
from lodfenics.hierarchy import elements, haar
from lodfenics.hierarchy.grid import Grid
from lodfenics.methods.engines import Engine, compute
from lodfenics.sampling.draws import Draws
from lodfenics.stored.closed import Unpinning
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


def noise(grid: Grid) -> np.ndarray:
    """A start for Lanczos on the cells' corners, weighted so that cells of all sizes have a say."""
    return (grid.noise(grid.dofs.shape[1]) - 0.5) / np.sqrt(grid.measures)[:, None]


class Pilots:
    """Some samples' fine solution operators. All is collective on the mesh's ranks.

    Functions are discontinuous P1/Q1, shape (cells, k): this space holds both the fine solutions
    and the compressed ones, so that norms in it are the true L2 norms.

    Attributes:
        shares: The weight of each sample in their mean, by index.
        norm: Of their mean operator.
    """

    def __init__(self, equation: Equation, draws: Draws, indices: tuple[int, ...]) -> None:
        whole = sum(map(draws.weight, indices))
        self.shares = {index: draws.weight(index) / whole for index in indices}
        self.draws = draws
        self._equation = equation
        self._grid = draws.grid
        self._masses = self._grid.integrate(elements.mass)
        self._solvers = {}
        with ExitStack() as stack:
            for index in indices:
                self._solvers[index] = stack.enter_context(closing(equation.plain_solver()))
                self._solvers[index].set(draws.values(index))
            # The constant is close to the first eigenfunction, so few steps are enough. But a
            # closed domain maps it to 0.
            start = noise(self._grid) if equation.closed else np.ones(self._grid.dofs.shape)
            least = 7 if equation.closed else 3
            self.norm = lanczos.norm(lambda f: self._solve(f)[0], start, self._inner, least=least)
            self._stack = stack.pop_all()

    def shares_among(self, some: Sequence[int] | None) -> dict[int, float]:
        """The weights in the mean of some of them, by default of all."""
        if some is None:
            return self.shares
        whole = sum(self.shares[index] for index in some)
        return {index: self.shares[index] / whole for index in some}

    def mean_vector(self, engine: Engine, some: Sequence[int] | None = None) -> np.ndarray:
        """The mean of the samples as an engine compresses them."""
        mean = np.zeros(1)
        for index, share in self.shares_among(some).items():
            signals.check(self._grid.comm)
            vector, _ = compute(engine, self.draws.values(index), f"Sample {index}")
            mean = mean + share * vector
        return mean

    def mean_solutions(self, loads: np.ndarray, some: Sequence[int] | None = None) -> np.ndarray:
        """The mean of the fine solutions, for loads of shape (local dofs, n)."""
        loads = self._equation.balanced(loads)
        mean = np.zeros_like(loads)
        for index, share in self.shares_among(some).items():
            signals.check(self._grid.comm)
            mean += share * self._solvers[index].solve(loads)
        return self._equation.centred(mean)

    @property
    def halves(self) -> list[Sequence[int]]:
        """Those that are not empty. An ensemble may be sorted, so its members take turns."""
        indices = list(self.shares)
        middle = len(indices) // 2
        parts = [indices[:middle], indices[middle:]]
        if self.draws.field.count is not None:
            parts = [indices[::2], indices[1::2]]
        return [part for part in parts if part]

    def _inner(self, first: np.ndarray, second: np.ndarray) -> float:
        return total(self._grid.comm, float(np.vdot(first, self._weigh(second))))

    def _weigh(self, function: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self._masses, function)

    def _solve(self, *sources: np.ndarray) -> np.ndarray:
        loads = np.column_stack([self._grid.assemble(self._weigh(f)) for f in sources])
        return self.mean_solutions(loads).T[:, self._grid.dofs]

    def _relative_norm(self, error: Callable[[np.ndarray], np.ndarray]) -> float:
        return lanczos.norm(error, noise(self._grid), self._inner) / self.norm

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

    def compression_error(self, cross: Cross, mean: np.ndarray) -> float:
        """The error of `apply`, given the mean of the pilots' vectors."""
        mean = Unpinning(self._equation)(cross, mean)
        basis = self._grid.haar(cross.level)
        cells = self._grid.ancestors(cross.level)

        def error(function: np.ndarray) -> np.ndarray:
            source = haar.analyse(basis, self._integrals(cross.level, function))
            compressed = haar.synthesise(basis, cross.multiply(mean, source))
            return self._solve(function)[0] - compressed[cells, None]

        return self._relative_norm(error)

    def close(self) -> None:
        """Release the solvers."""
        self._stack.close()
        self._solvers.clear()
