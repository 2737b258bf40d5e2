"""The compression error, measured against fine solves on a few samples."""

from collections.abc import Callable
from contextlib import ExitStack, closing

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.condensation.direct import TreeCholesky
from lodfenics.equation.factorization import Factorization, is_direct, solver_bytes
from lodfenics.equation.plain import PlainSolver
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import elements, haar
from lodfenics.sampling.draws import Draws
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.space.space import Space
from lodfenics.support import memory, signals
from lodfenics.support.parallel import total

_MEMORY_SHARE = 1 / 8  # For the pilots' solvers, which live beside a sampler.
_SMALL_SOLVER = 1e8  # Bytes. Below this, twice as many pilots cost next to nothing.

# All samples can be pilots up to so many, and so many bytes.
_FEW_SAMPLES = 128
_FEW_BYTES = 4e8


def choose_pilots(space: Space, draws: Draws, count: int, sharing: int) -> tuple[int, ...]:
    """As many of `count` samples as are worth their solvers' memory."""
    size = solver_bytes(space)
    ranks = max(sharing, draws.mesh.comm.size)  # Those of a machine, or of the mesh if it has more
    room = _MEMORY_SHARE * memory.allowance(sharing) * ranks
    number = 16
    if size >= _SMALL_SOLVER:
        number = next((each for each in (8, 4) if each * size < room), 2)
    return spread_over(draws, count, number)


def spread_over(draws: Draws, count: int, number: int) -> tuple[int, ...]:
    """The first samples of a random field, an even spread of an ensemble, or its heaviest ones."""
    number = min(number, count)
    weights = draws.field.probabilities
    if weights is not None:
        heaviest = np.argsort(-weights[:count], kind="stable")[:number]
        return tuple(sorted(int(index) for index in heaviest if weights[index] > 0))
    if draws.field.count is None:
        return tuple(range(number))
    return tuple(count * i // number for i in range(number))


def are_few(space: Space, samples: int) -> bool:
    """Whether so many samples can all be pilots."""
    return samples <= _FEW_SAMPLES and samples * solver_bytes(space) <= _FEW_BYTES


def noise(space: Space) -> np.ndarray:
    """A start for Lanczos on the cells' dofs, weighted so that cells of all sizes have a say."""
    return space.noise(space.mesh.corners.shape[1]).reshape(space.dofs.shape)


class Pilots:
    """Some samples' fine solution operators. All is collective on the mesh's ranks.

    Functions are discontinuous P1/Q1, shape (cells, k): this space holds both the fine solutions
    and the compressed ones, so that norms in it are the true L2 norms.

    Attributes:
        shares: The weight of each sample in their mean, by index.
        norm: Of their mean operator.
    """

    def __init__(self, problem: Problem, draws: Draws, indices: tuple[int, ...]) -> None:
        whole = sum(map(draws.weight, indices))
        self.shares = {index: draws.weight(index) / whole for index in indices}
        self._problem = problem
        self._space = space = problem.space
        self._masses = space.integrate(elements.mass)
        self._solvers: dict[int, Factorization] = {}
        with ExitStack() as stack:
            for index in indices:
                solver = TreeCholesky(problem) if is_direct(space) else PlainSolver(problem)
                self._solvers[index] = stack.enter_context(closing(solver))
                self._solvers[index].factor(draws.values(index))
            # The constant is close to the first eigenfunction, so few steps are enough. But it may
            # lie in the null space, and is none for several components.
            start, least = np.ones(space.dofs.shape), 3
            if problem.null_space.dimension or space.shape:
                start, least = noise(space), 7
            self.norm = lanczos.norm(lambda f: self._solve(f)[0], start, self._inner, least=least)
            self._stack = stack.pop_all()

    def mean_solutions(self, loads: np.ndarray) -> np.ndarray:
        """The mean of the fine solutions, for loads of shape (local dofs, n)."""
        loads = self._problem.null_space.balanced(loads)
        mean = np.zeros_like(loads)
        for index, share in self.shares.items():
            signals.check(self._space.comm)
            mean += share * self._solvers[index].solve(loads)
        return self._problem.null_space.centred(mean)

    def _inner(self, first: np.ndarray, second: np.ndarray) -> float:
        return total(self._space.comm, float(np.vdot(first, self._weigh(second))))

    def _weigh(self, function: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self._masses, function)

    def _solve(self, *sources: np.ndarray) -> np.ndarray:
        loads = np.column_stack([self._space.assemble(self._weigh(f)) for f in sources])
        return self.mean_solutions(loads).T[:, self._space.dofs]

    def _relative_norm(self, error: Callable[[np.ndarray], np.ndarray]) -> float:
        return lanczos.norm(error, noise(self._space), self._inner) / self.norm

    def projection_error(self, level: int) -> float:
        """The error of a level's whole matrix without localization: the least that it can have."""
        space = self._space
        measures = Means(space, level).haar[-1].measures
        constants = space.constants(space.mesh.ancestors(level))

        def project(function: np.ndarray) -> np.ndarray:
            return (space.integrals(level, function) / measures)[constants]

        def error(function: np.ndarray) -> np.ndarray:
            fine, coarse = self._solve(function, project(function))
            return fine - project(coarse)

        return self._relative_norm(error)

    def compression_error(self, cross: Cross, mean: np.ndarray) -> float:
        """The error of `apply`, given the mean of the pilots' vectors."""
        space = self._space
        means = Means(space, cross.level)
        mean = self._problem.unpinned(cross, mean, means)
        constants = space.constants(space.mesh.ancestors(cross.level))

        def error(function: np.ndarray) -> np.ndarray:
            source = haar.analyse(means.haar, space.integrals(cross.level, function))
            compressed = haar.synthesise(means.haar, cross.multiply(mean, source))
            return self._solve(function)[0] - compressed[constants]

        return self._relative_norm(error)

    def close(self) -> None:
        """Release the solvers."""
        self._stack.close()
        self._solvers.clear()
