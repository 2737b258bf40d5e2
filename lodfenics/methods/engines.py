"""Set up a method, and compute a sample with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol
from weakref import WeakValueDictionary

import numpy as np

from lodfenics.condensation.direct import TreeCholesky
from lodfenics.equation.diffusion import Equation
from lodfenics.equation.plain import PlainSolver, factor_bytes
from lodfenics.hierarchy.means import Means
from lodfenics.methods.batched import Batched
from lodfenics.methods.budget import Budget
from lodfenics.methods.exact import Exact
from lodfenics.methods.galerkin import ModelEngine
from lodfenics.methods.localized import Localized
from lodfenics.methods.nodal import Nodal
from lodfenics.methods.problem import Problem
from lodfenics.methods.settings import Settings
from lodfenics.stored.cross import Cross

# With this, the localization adds less than a tenth to the error of `solve` for the paper's field.
_FOR_SOLVE = 32


class Engine(Protocol):
    """Turns realisations into sample vectors. All is collective on the mesh's ranks."""

    def sample(self, coefficient: np.ndarray) -> tuple[np.ndarray, float]:
        """The vector, and its relative distance from `"exact"` or NaN if that is not measured."""

    def close(self) -> None:
        """Release the solvers."""


@dataclass(frozen=True)
class Workshop:
    """What all engines of a run share. Its methods are collective on the mesh's ranks."""

    equation: Equation
    settings: Settings
    budget: Budget
    _solvers: WeakValueDictionary[int, TreeCholesky] = field(default_factory=WeakValueDictionary)

    def _room(self, cross: Cross) -> float:
        return self.settings.memory_limit or self.budget.dense_blocks(cross)

    def factors_fit(self, cross: Cross) -> bool:
        """Whether there is room for the sparse factors of a matrix on the whole fine mesh."""
        grid = self.equation.grid
        return factor_bytes(grid) < self._room(cross) * grid.comm.size

    def problem(self, cross: Cross, means: Means | None = None, share: float = 1.0) -> Problem:
        """Analyse the skeleton, by default for the plain means and with all of the memory."""
        self.budget.require(cross)
        means = means or Means(self.equation.grid, cross.level)
        room = share * self._room(cross)
        return Problem(self.equation, cross, means, self.settings.petsc_options, room)

    def solver(self, cross: Cross) -> TreeCholesky | PlainSolver:
        """The fastest that fits, for any loads and for one realisation after another.

        Its factors take much memory, so all who hold one may hold the same: `set` it before use.
        """
        if not self.factors_fit(cross):
            return self.equation.plain_solver()
        # Rungs have copies of a workshop with other equations. Each solver keeps its own alive.
        solver = self._solvers.get(id(self.equation)) or TreeCholesky(self.equation)
        return self._solvers.setdefault(id(self.equation), solver)

    def exact_engine(self, cross: Cross, means: Means, share: float = 1.0) -> Engine:
        """`"exact"` in one kind of means, with a share of the memory."""
        if not cross.is_adapted:
            return Exact(self.problem(cross, means, share))
        self.budget.require(cross)
        return Nodal(self.equation, cross, means, self.solver(cross))

    def engine(self, cross: Cross, means: Sequence[Means], *, loose: bool = False) -> Engine:
        """The method of the settings.

        Args:
            cross: Level and cut.
            means: Those of a sample's vectors. All but the plain ones are always exact.
            loose: Iterate only as far as `apply` needs.
        """
        dim = self.equation.grid.kind.dim
        if cross.is_adapted:
            return self.exact_engine(cross, means[0])
        if len(means) == 1:
            return self._method(self.problem(cross), localization(cross, dim, loose))
        plain = self._method(self.problem(cross, share=0.5), localization(cross, dim, loose=True))
        # A distance in the weighted norm would not see how far off the clay is.
        return _Pair(plain, self.exact_engine(cross, means[1], share=0.5))

    def batched_engine(self, cross: Cross, means: Sequence[Means]) -> Engine:
        """The same as `engine` for `"exact"`, on a small mesh that one rank holds."""
        first, *others = (Batched(self.equation, cross, each) for each in means)
        return _Pair(first, *others) if others else first

    def _method(self, problem: Problem, tolerance: float) -> Engine:
        if self.settings.method == "exact":
            return Exact(problem)
        return Localized(problem, self.settings.patches, self.settings.steps, tolerance)


@dataclass(frozen=True)
class _Pair:
    """Two engines whose vectors are joined. The distance is that of the first."""

    first: Engine
    second: Engine

    def sample(self, coefficient: np.ndarray) -> tuple[np.ndarray, float]:
        return _mean(self, [coefficient])

    def close(self) -> None:
        self.first.close()
        self.second.close()


def localization(cross: Cross, dim: int, loose: bool) -> float:
    """How far from `"exact"` a sample may be, relative to the operator's norm.

    For `apply`, that is well below the error of piecewise constants. The error of `solve` is far
    smaller, and follows the cut. The localization's is a bias, which no number of samples removes.
    """
    for_apply = 2.0**-cross.level / 4
    for_solve = 2.0 ** (-cross.cut / 2) / _FOR_SOLVE
    if dim == 1:  # There, each cut halves the error of `solve`.
        for_solve = min(for_solve, 2.0**-cross.cut / 8)
    return for_apply if loose else min(for_apply, for_solve)


def _mean(engine: Engine, samples: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    if isinstance(engine, Batched | ModelEngine):
        return engine.mean(samples)
    if isinstance(engine, _Pair):
        first, distance = _mean(engine.first, samples)
        second, _ = _mean(engine.second, samples)
        return np.concatenate([first, second]), distance
    vector, distance = engine.sample(samples[0])
    for values in samples[1:]:
        other, further = engine.sample(values)
        vector += other
        distance = max(distance, further)
    return vector / len(samples) if len(samples) > 1 else vector, distance


def compute(engine: Engine, values: np.ndarray, name: str) -> tuple[np.ndarray, float]:
    """One sample's vector and its distance from `"exact"`, or an error that has its `name`."""
    return compute_mean(engine, [values], name)


def compute_mean(
    engine: Engine, samples: Sequence[np.ndarray], name: str
) -> tuple[np.ndarray, float]:
    """The same for the mean of some samples, with the greatest of their distances."""
    with np.errstate(all="ignore"):
        vector, distance = _mean(engine, samples)
    if not np.isfinite(vector).all():
        raise ValueError(
            f"{name} cannot be solved in double precision: its stiffness matrix is "
            "singular up to rounding. Lower the coefficient's contrast, or change its unit."
        )
    return vector, distance
