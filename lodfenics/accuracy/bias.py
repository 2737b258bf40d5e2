"""The part of the error of `solve` that all samples share. All is collective on all ranks.

It comes from products of the defects of independent sets of samples, where their noise drops out.
It is sought among the sources on which the reference expects it, and among those that the earlier
sets point to, as in a power iteration.

Most of that noise is in functions so small that a sample is about constant on them, and their
solutions go with 1 / A. That part has a known mean, and is taken out as a control variate.

Starting a substitution costs as much as twenty of its columns, so these go together.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from lodfenics.accuracy.plain_mean import over_subteams
from lodfenics.correction.fitting import Reference
from lodfenics.correction.solver import CorrectedSolver
from lodfenics.equation.coefficient import sizes
from lodfenics.hierarchy import elements
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.team import Team
from lodfenics.space.cross import Cross
from lodfenics.space.space import Space
from lodfenics.support import signals
from lodfenics.support.parallel import broadcast, together, total

SETS = 4  # The fewest that will do: two to point to the bias, and two to measure it there.

_SOURCES = 4  # Of each kind: the smoothest, those that the dense levels miss, and those found.
_SWEEPS = 3  # Of the subspace iterations for the first two kinds.
_DEPENDENT = 1e-12  # Of the greatest squared norm in a span. Less is rounding.

_CAUTION = 1.25  # A norm on a few sources approaches the whole norm from below.
_SETTLED = 0.9  # A bias that twice as many sets leave above this share of itself is not noise.
_HOPELESS = 2.0  # Times the goal. Noise that high would take more samples than a wider cross.

type Samples = tuple[int, ...]


@dataclass(frozen=True)
class PilotSets:
    """The pilots.

    Attributes:
        sets: Independent of each other. Those beyond the first `SETS` are taken only while the
            bias is above its goal, and falls.
        vectors: For some sets, each one's mean vector in the means of `solve`.
        share: Of the run's samples, by weight.
        control: For a set, about its mean of 1 / A less the field's, on the local cells. Or None.
    """

    team: Team
    draws: Draws
    sets: Sequence[Samples]
    vectors: Callable[[Sequence[Samples]], list[np.ndarray]]
    share: float
    control: Callable[[Samples], np.ndarray] | None = None

    def mean(self) -> np.ndarray:
        """The mean vector of the first sets."""
        sets = self.sets[:SETS]
        weights = [sum(map(self.draws.weight, each)) for each in sets]
        return np.average(self.vectors(sets), axis=0, weights=weights)


@dataclass(frozen=True)
class Bias:
    """For one reference, whose `solver` has the K of all samples."""

    factory: SamplerFactory
    cross: Cross
    reference: Reference
    solver: CorrectedSolver
    pilot_sets: PilotSets

    def norm(self, goal: float | None) -> float:
        """Relative, in the operator norm.

        It holds some noise, which is lowered toward a goal, or without one as far as the sets go.
        """
        team = self.pilot_sets.team
        problem = self.factory.problem
        space = problem.space
        sources, size = self._likely_sources()
        fixed = _Products(space, sources)
        found = _Products(space, sources[:, :0])
        width = sources.shape[1]
        error = np.inf
        with closing(self.factory.factorization(self.cross)) as fine:

            def solutions(samples: Samples, loads: np.ndarray) -> np.ndarray:
                weights = np.array([self.pilot_sets.draws.weight(sample) for sample in samples])
                mean = np.zeros_like(loads)
                for sample, weight in zip(samples, weights / weights.sum(), strict=True):
                    signals.check(team.mesh_comm)
                    fine.factor(self.pilot_sets.draws.values(sample))
                    mean += weight * fine.solve(loads)
                return problem.null_space.centred(mean)

            for taken, sets in _rounds(self.pilot_sets.sets):
                loads = problem.null_space.balanced(
                    space.mass @ np.hstack([fixed.sources, found.sources])
                )
                work = team.share_of(list(zip(sets, self.pilot_sets.vectors(sets), strict=True)))
                with together(team.comm):
                    pairs = zip(work, self._predictions(work, loads), strict=True)
                    defects = [solutions(samples, loads) - own for (samples, _), own in pairs]
                fixed.add(team, [each[:, :width] for each in defects], len(sets))
                found.add(team, [each[:, width:] for each in defects], len(sets))
                before = error
                error = broadcast(team.comm, _CAUTION * max(fixed.norm(), found.norm()) / size)
                if goal is not None and taken >= SETS:
                    has_settled = taken > SETS and error > _SETTLED * before
                    if has_settled or not goal < error <= _HOPELESS * goal:
                        break
                images = np.hstack([fixed.sum / taken, found.sum / len(sets)])
                found = _Products(space, _leading(team, space, images, _SOURCES)[0])
        return error

    def _beyond(self, loads: np.ndarray, plain: np.ndarray) -> np.ndarray:
        """The loads whose solutions are the `plain` ones of these, less their dense levels.

        What is so left of the reference's operator is called N.
        """
        half = self.cross.half
        means = self.solver.means
        coefficients = means.of(plain)
        sources = np.zeros_like(coefficients)
        sources[: self.cross.sizes[half]] = self.reference.inverses.apply(half, coefficients)
        return loads - means.as_loads(sources)

    def _likely_sources(self) -> tuple[np.ndarray, float]:
        """About the leading eigenfunctions of G and of N, and the norm of G.

        The cut drops the blocks between smooth functions and fine ones, and those among fine ones.
        """
        team = self.pilot_sets.team
        problem = self.factory.problem
        space = problem.space
        noise = space.noise(_SOURCES)
        loads = np.tile(space.cell_loads @ noise, 2)
        count = _SOURCES
        for _ in range(_SWEEPS):
            loads = problem.null_space.balanced(loads)
            plain = self.solver.uncorrected(loads)
            sources, changes = self.solver.corrections(*self.solver.split(plain, None))
            sources[:, count:] = changes[:, count:] = 0.0
            loads[:, count:] = self._beyond(loads[:, count:], plain[:, count:])
            images = self.solver.finish(sources, changes, loads)
            smooth, size = _leading(team, space, images[:, :count], _SOURCES)
            both = np.hstack([smooth, _leading(team, space, images[:, count:], _SOURCES)[0]])
            loads = space.mass @ both
            count = smooth.shape[1]
        return _leading(team, space, both, 2 * _SOURCES)[0], size

    def _predictions(
        self, work: Sequence[tuple[Samples, np.ndarray]], loads: np.ndarray
    ) -> list[np.ndarray]:
        """For each set and its vector, its own G times the loads, plus its control variate.

        For a change d of 1 / A that is N A(A0^2 d) N, the first order of what the cut drops.
        """
        if not work:
            return []
        solver = self.solver
        problem = self.factory.problem
        plain = solver.uncorrected(loads)
        rest, amounts = solver.split(plain, None)
        vectors = (self.reference.correction(vector).vector for _, vector in work)
        parts = [solver.corrections(rest, amounts, vector) for vector in vectors]
        sources, changes = map(np.hstack, zip(*parts, strict=True))
        whole = np.tile(loads, len(work))
        if control := self.pilot_sets.control:
            coefficient = self.reference.coefficient
            matrices = problem.matrices(coefficient)
            beyond = np.ascontiguousarray(solver.uncorrected(self._beyond(loads, plain)))
            factors = (sizes(coefficient) * control(samples) for samples, _ in work)
            dofs = problem.space.dofs
            forces = np.hstack([elements.product(matrices, each, dofs, beyond) for each in factors])
            whole += self._beyond(forces, solver.uncorrected(forces))
        return np.hsplit(solver.finish(sources, changes, whole), len(work))


class _Products:
    """The mean product of the defects of two different sets, on some orthonormal sources."""

    def __init__(self, space: Space, sources: np.ndarray) -> None:
        self._space = space
        self._count = 0
        self._squares = np.zeros((sources.shape[1],) * 2)
        self.sources = sources
        self.sum = np.zeros_like(sources)

    def add(self, team: Team, defects: list[np.ndarray], count: int) -> None:
        """So many sets, of which this subteam has these defects."""
        space = self._space
        squares = sum((each.T @ (space.mass @ each) for each in defects), 0 * self._squares)
        self._squares += total(team.comm, squares)
        self.sum += over_subteams(team, space, sum(defects, np.zeros_like(self.sum)))
        self._count += count

    def norm(self) -> float:
        """That of the bias on the sources."""
        products = _gram(self._space, self.sum) - self._squares
        greatest = np.linalg.eigvalsh(products).max(initial=0.0)
        return float(np.sqrt(greatest / max(self._count * (self._count - 1), 1)))


def _rounds(sets: Sequence[Samples]) -> Iterator[tuple[int, Sequence[Samples]]]:
    """Two sets, and then always as many again, each time with the number so far."""
    taken = 0
    while taken < len(sets):
        some = sets[taken : max(2 * taken, 2)]
        taken += len(some)
        yield taken, some


def _gram(space: Space, functions: np.ndarray) -> np.ndarray:
    return total(space.comm, functions.T @ (space.mass @ functions))


def _leading(
    team: Team, space: Space, functions: np.ndarray, most: int
) -> tuple[np.ndarray, float]:
    """The leading singular functions in L2, with the same signs in all subteams, and the norm."""
    squares, vectors = broadcast(team.comm, np.linalg.eigh(_gram(space, functions)))
    greatest = squares.max(initial=0.0)
    kept = np.flatnonzero(squares > _DEPENDENT * greatest)[-most:]
    return functions @ (vectors[:, kept] / np.sqrt(squares[kept])), float(np.sqrt(greatest))
