"""Distributions from kept samples. All is collective on the mesh's ranks.

A sample's heads at the named points and its budget follow from its *outputs*. It has those for the
data and for wells at the named points. The rest of a source adds its product with the sample's
responses. The kept Haar coefficients give these products if the rest is constant on their cells.
Any other rest takes a real solve for each sample.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from lodfenics.answers import sample_sources
from lodfenics.answers.distribution import Distribution
from lodfenics.answers.solutions import RealSolutions, require_room
from lodfenics.correction.fine_solver import FineSolver
from lodfenics.equation import flows
from lodfenics.equation.load_cases import Data
from lodfenics.hierarchy import haar
from lodfenics.hierarchy.points import as_points
from lodfenics.hierarchy.public import Hierarchy, origin_of
from lodfenics.space.means import Means
from lodfenics.space.sources import cell_integrals, nodal_load
from lodfenics.storage.samples import Kept
from lodfenics.support.parallel import anywhere, total

_ROUNDING = 1e-12  # Of the sum of a load's absolute values.


class Sources:
    """Takes sources apart for an operator's kept samples."""

    def __init__(self, hierarchy: Hierarchy, fine_solver: FineSolver, info: dict[str, Any]) -> None:
        self._hierarchy = hierarchy
        self._fine_solver = fine_solver
        self._problem = problem = fine_solver.factory.problem
        self._seed = info["seed"]
        self._named = np.zeros((0, 3))
        if info["points"]:
            self._named = as_points(info["points"], problem.mesh.gdim, "points")

    def random(self, f: Any, count: int, weights: np.ndarray | None) -> Callable[[int], Any] | None:
        """As `sample_sources.random_source`."""
        sites = self._hierarchy.sites
        return sample_sources.random_source(
            sites, self._problem.mesh, f, self._seed, count, weights
        )

    def split(self, f: Any, data: Data) -> tuple[Any, np.ndarray, Data]:
        """The rest of a source, its load, and the data with the named wells' rates."""
        problem = self._problem
        rates, rest = sample_sources.split(problem.mesh, self._named, f)
        load = nodal_load(problem.space, origin_of(self._hierarchy), rest)
        amounts = data.amounts.copy()
        amounts[problem.cases.points] = rates
        if problem.null_space.dimension:
            whole = load + self.wells(rates)
            problem.null_space.require_balance(whole, data)
            imbalance = problem.null_space.balanced(whole[:, None], data)[:, 0] - whole
            if not self._is_rounding(imbalance, whole):
                load = load + imbalance
        return rest, load, data._replace(amounts=amounts)

    def wells(self, rates: np.ndarray) -> np.ndarray:
        """The load of wells at the named points."""
        cases = self._problem.cases
        return self._problem.load_vectors[:, cases.points.start - cases.lifts :] @ rates

    def _is_rounding(self, part: np.ndarray, whole: np.ndarray) -> bool:
        sizes = total(self._problem.space.comm, np.abs([part, whole]).sum(axis=1))
        return bool(sizes[0] <= _ROUNDING * sizes[1])

    @cached_property
    def means(self) -> Means:
        """Those of `Kept.responses`."""
        fine_solver = self._fine_solver
        clusters = fine_solver.correction.clusters if fine_solver.cross.is_adapted else None
        return Means(self._problem.space, fine_solver.cross.level, clusters=clusters)

    def coefficients(self, rest: Any, load: np.ndarray) -> np.ndarray | None:
        """The Haar coefficients of a rest, if they give its load."""
        means = self.means
        integrals = cell_integrals(self._problem.space, origin_of(self._hierarchy), rest)
        sums = means.sum_over(len(means.haar) - 1, integrals[:, 0])
        found = haar.analyse(means.haar, sums[:, None])
        return found[:, 0] if self._is_rounding(means.as_loads(found)[:, 0] - load, load) else None


class Distributions:
    """Of one operator."""

    def __init__(self, sources: Sources, fine_solver: FineSolver, kept: Kept) -> None:
        self._sources = sources
        self._fine_solver = fine_solver
        self._problem = fine_solver.factory.problem
        self._comm = self._problem.space.comm
        self._kept = kept
        # A load and its products. An optimizer changes the wells' rates, and leaves the rest.
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def of(self, f: Any, data: Data) -> Distribution:
        """For a user's source."""
        kept = self._kept
        problem = self._problem
        random = self._sources.random(f, len(kept), kept.weights)
        if random:
            require_room(problem.space, 2 * len(kept))  # The loads, beside the solutions
            parts = [self._sources.split(random(index), data)[1:] for index in range(len(kept))]
            solutions = RealSolutions(self._fine_solver, kept.coefficients, parts.__getitem__)
            products = solutions.products()
            amounts = np.array([each.amounts for _, each in parts])
            integrals = total(self._comm, np.array([load.sum() for load, _ in parts]))
            has_rest = True
        else:
            rest, load, whole = self._sources.split(f, data)
            solutions = RealSolutions(self._fine_solver, kept.coefficients, lambda _: (load, whole))
            has_rest = anywhere(self._comm, load.any())
            products = np.zeros((len(kept), len(problem.cases)))
            if has_rest and len(problem.cases):
                products = self._products(rest, load, solutions)
            amounts = np.tile(whole.amounts, (len(kept), 1))
            integrals = total(self._comm, load.sum(keepdims=True))
        outputs = np.einsum("sij,sj->si", kept.outputs, amounts) - problem.cases.signs * products
        points = problem.cases.points
        at_points = data.datum + outputs[:, points]
        if problem.null_space.dimension and at_points.size:
            if (
                has_rest or kept.responses is None
            ):  # An output knows nothing of its solution's mean.
                at_points = problem.at_points(solutions.all()).T.copy()
            else:
                one = self._sources.means.of_one
                means = np.einsum("sj,sj->s", kept.responses @ one, amounts) / (one @ one)
                at_points = outputs[:, points] - means[:, None]
        integrals = integrals + amounts[:, points].sum(axis=1)
        inflow = flows.inflows(problem, data.amounts, outputs.T, integrals)
        return Distribution(problem.space, at_points, inflow, kept.weights, solutions)

    def _products(self, rest: Any, load: np.ndarray, solutions: RealSolutions) -> np.ndarray:
        """In the cheapest way that is exact."""
        if self._last and not anywhere(self._comm, not np.array_equal(self._last[0], load)):
            return self._last[1]
        responses = self._kept.responses
        coefficients = None if responses is None else self._sources.coefficients(rest, load)
        if responses is not None and coefficients is not None:
            return responses @ coefficients
        self._last = load, solutions.products()
        return self._last[1]
