"""Set up the samplers and the solvers of a run."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from weakref import WeakValueDictionary

import numpy as np

from lodfenics.condensation.direct import TreeCholesky
from lodfenics.equation.factorization import Factorization, factor_bytes
from lodfenics.equation.plain import PlainSolver
from lodfenics.equation.problem import Problem
from lodfenics.samplers.condensed import Condensed
from lodfenics.samplers.exact import Exact
from lodfenics.samplers.localized import Localized
from lodfenics.samplers.memory_budget import MemoryBudget
from lodfenics.samplers.nodal import MOST_CASES_IN_FRONTS, Nodal, WithNodalTail
from lodfenics.samplers.sample import Method, OneByOne, Sampler, compute_mean
from lodfenics.samplers.settings import Settings
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means

# With this, the localization adds less than a tenth to the error of `solve` for the paper's field.
_FOR_SOLVE = 32


@dataclass(frozen=True)
class SamplerFactory:
    """What all samplers of a run share. Its methods are collective on the mesh's ranks."""

    problem: Problem
    settings: Settings
    budget: MemoryBudget
    _solvers: WeakValueDictionary[int, TreeCholesky] = field(default_factory=WeakValueDictionary)

    def _room(self, cross: Cross) -> float:
        return self.settings.memory_limit or self.budget.dense_blocks(cross)

    def factors_fit(self, cross: Cross) -> bool:
        """Whether there is room for the sparse factors of a matrix on the whole fine mesh."""
        space = self.problem.space
        return factor_bytes(space) < self._room(cross) * space.comm.size

    def condensed(self, cross: Cross, means: Means, share: float = 1.0) -> Condensed:
        """Analyse the skeleton, with a share of the memory."""
        self.budget.require(cross)
        room = share * self._room(cross)
        return Condensed(self.problem, cross, means, self.settings.petsc_options, room)

    def factorization(self, cross: Cross) -> Factorization:
        """The fastest that fits.

        Its factors take much memory, so all who hold one may hold the same: `factor` before use.
        """
        if not self.factors_fit(cross):
            return PlainSolver(self.problem)
        # Rungs have copies of a factory with other problems. Each solver keeps its own alive.
        solver = self._solvers.get(id(self.problem)) or TreeCholesky(self.problem)
        return self._solvers.setdefault(id(self.problem), solver)

    def _method(
        self, cross: Cross, means: Means, share: float = 1.0, tolerance: float | None = None
    ) -> Method:
        """`"localized"` to a tolerance, and without one `"exact"`."""
        self.budget.require(cross)
        if not cross.is_condensed and tolerance is None:
            return Nodal(self.problem, cross, means, self.factorization(cross))
        if cross.cases > MOST_CASES_IN_FRONTS:
            factory = replace(self, problem=self.problem.bare)
            # The other half of the memory is for the substitutions' factors.
            bare = factory._method(replace(cross, cases=0), means, share / 2, tolerance)
            return WithNodalTail(bare, self.problem, means, self.factorization(cross))
        condensed = self.condensed(cross, means, share)
        if tolerance is None:
            return Exact(condensed)
        return Localized(condensed, self.settings.patches, self.settings.steps, tolerance)

    def exact_sampler(self, cross: Cross, means: Means) -> Sampler:
        """`"exact"` in one kind of means."""
        return OneByOne([self._method(cross, means)], cross.length)

    def exact_vector(self, cross: Cross, means: Means, reference: np.ndarray) -> np.ndarray:
        """The same for a single coefficient."""
        with closing(self.exact_sampler(cross, means)) as sampler:
            return compute_mean(sampler, [reference], "The geometric mean").for_solve

    def sampler(self, cross: Cross, means: Sequence[Means], tolerance: float) -> Sampler:
        """The method of the settings, which `"localized"` follows to a `tolerance`.

        Weighted means are always exact: a distance in their norm would not see the clay.
        """
        share = 1 / len(means)
        if self.settings.method == "exact":
            first = self._method(cross, means[0], share)
        else:
            first = self._method(cross, means[0], share, tolerance)
        others = [self._method(cross, each, share) for each in means[1:]]
        return OneByOne([first, *others], cross.length)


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
