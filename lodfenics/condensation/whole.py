"""A small mesh on one rank as a single subdomain, so that one compiled call takes many samples."""

from collections.abc import Sequence

import numpy as np

from lodfenics.condensation import passes, substitution
from lodfenics.condensation.forest import Forest, update_of
from lodfenics.condensation.leaves import Elements
from lodfenics.condensation.skeleton import Skeleton
from lodfenics.condensation.subdomains import Subdomains
from lodfenics.equation.problem import Problem
from lodfenics.space.means import Means
from lodfenics.support.kernels import kernel


class WholeMesh:
    """Solves for fixed loads at all dofs, and sums over the samples."""

    def __init__(self, problem: Problem, loads: np.ndarray) -> None:
        """The columns of `loads`, shape (dofs, n), are preceded by those of the load cases.

        It is fastest where each part of the mesh has loads in a few neighbouring columns only.
        """
        mesh = problem.mesh
        # No level, and so no cut, comes above the subdomain.
        skeleton = Skeleton(problem.space, problem.boundary.fixed, -1, mesh.levels.cells)
        self._subdomains = Subdomains(problem, skeleton, Means(problem.space, 0), 0, nodal=True)
        extras = self._subdomains.extras
        width = extras.cases + loads.shape[1]
        # The last row is for the label -1.
        self._loads = np.zeros((self._subdomains.interior + 1, width))
        self._loads[self._subdomains.labels, extras.cases :] = loads
        self._loads[-1] = 0.0
        self._of_cases = extras.values(width)
        self._room = np.empty(self._subdomains.largest_front * width)
        self._work = np.empty_like(self._loads)

    def total(self, samples: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the solutions, with 0 on Dirichlet dofs, and of `Extras.outputs`."""
        extras = self._subdomains.extras
        result = np.zeros_like(self._loads)
        updates = np.zeros((extras.size, extras.size))
        batches = [self._subdomains.elements_for(coefficient) for coefficient in samples]
        if all(coefficient.ndim == 1 for coefficient in samples):  # They share their elements.
            batches = [(batches[0][0], np.array(samples))]
        for elements, factors in batches:
            _add_solutions(
                self._subdomains.forest,
                elements,
                np.atleast_2d(factors),
                self._subdomains.boundary_labels,
                self._of_cases,
                self._loads,
                self._work,
                self._room,
                result,
                updates,
            )
        return result.take(self._subdomains.labels, axis=0), extras.outputs(updates)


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
