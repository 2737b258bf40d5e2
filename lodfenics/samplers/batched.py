"""`method="exact"` for many samples on a small mesh, where Python's overhead would decide."""

from collections.abc import Sequence

import numpy as np

from lodfenics.condensation import passes, substitution
from lodfenics.condensation.forest import Forest, update_of
from lodfenics.condensation.leaves import Elements
from lodfenics.condensation.skeleton import Skeleton
from lodfenics.condensation.subdomains import Subdomains
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import haar
from lodfenics.samplers.sample import Sample
from lodfenics.samplers.tail import tail_of
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.support.kernels import kernel


class Batched:
    """Sums the nodal solutions, and takes their Haar coefficients once.

    The mesh has one rank and is a single subdomain, so that one compiled call takes many samples.
    """

    def __init__(self, problem: Problem, cross: Cross, means: Sequence[Means]) -> None:
        self._problem = problem
        self._cross = cross
        # No level, and so no cut, comes above the subdomain.
        skeleton = Skeleton(problem.space, problem.boundary.fixed, -1, problem.mesh.levels.cells)
        self._subdomain = Subdomains(problem, skeleton, Means(problem.space, 0), 0, nodal=True)
        # A row for each label and one for -1. The load cases' columns come first.
        self._work = np.empty((self._subdomain.interior + 1, cross.cases + cross.sizes[cross.half]))
        self._parts = []
        for each in means:
            # Indicator functions, whose small supports save most of the forward substitution.
            loads = np.zeros_like(self._work)
            loads[self._subdomain.labels, cross.cases :] = each.indicators(cross.half).T.toarray()
            loads[-1] = 0.0
            self._parts.append((each, loads, haar.matrix(each.haar[: cross.half + 1])))

    def mean(self, coefficients: Sequence[np.ndarray]) -> Sample:
        """As in `Sampler`."""
        problem = self._problem
        cases = self._cross.cases
        vectors = []
        for means, loads, basis in self._parts:
            solutions, outputs = self._solve(coefficients, loads)
            solutions[:, :cases] += problem.lifts.toarray()
            responses, images = np.hsplit(means.of(solutions), [cases])
            vector = self._cross.product(images, basis)
            self._cross.tail(vector)[:] = tail_of(problem, means, responses, outputs)
            vectors.append(vector)
        return Sample(np.array(vectors))

    def _solve(
        self, samples: Sequence[np.ndarray], loads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means of the solutions, with 0 on Dirichlet dofs, and of `Extras.outputs`."""
        subdomain = self._subdomain
        solutions = np.zeros_like(loads)
        updates = np.zeros((subdomain.extras.size,) * 2)
        batches = [subdomain.elements_for(coefficient) for coefficient in samples]
        if all(coefficient.ndim == 1 for coefficient in samples):  # They share their elements.
            batches = [(batches[0][0], np.array(samples))]
        for elements, factors in batches:
            _add_solutions(
                subdomain.forest,
                elements,
                np.atleast_2d(factors),
                subdomain.boundary_labels,
                subdomain.extras.values(loads.shape[1]),
                loads,
                self._work,
                np.empty(subdomain.largest_front * loads.shape[1]),
                solutions,
                updates,
            )
        outputs = subdomain.extras.outputs(updates)
        return solutions.take(subdomain.labels, axis=0) / len(samples), outputs / len(samples)

    def close(self) -> None:
        """Nothing to release."""


@kernel
def _add_solutions(
    forest: Forest,
    elements: Elements,
    coefficients: np.ndarray,
    others: np.ndarray,
    extras: np.ndarray,
    loads: np.ndarray,
    work: np.ndarray,
    room: np.ndarray,
    result: np.ndarray,
    updates: np.ndarray,
) -> None:
    given = loads.ravel()
    found = work.ravel()
    sums = result.ravel()
    for coefficient in coefficients:
        passes.condense_range(forest, elements, coefficient, 0, len(forest.nodes))
        updates += update_of(forest.store, forest.nodes[-1])
        for entry in range(np.uintp(len(found))):
            found[entry] = given[entry]
        substitution.sweep_up(forest, others, work, room)
        substitution.sweep_down(forest, others, extras, work, room)
        for entry in range(np.uintp(len(found))):
            sums[entry] += found[entry]
