"""A small mesh on one rank as a single subdomain, so that one compiled call takes many samples."""

from collections.abc import Sequence

import numpy as np

from lodfenics.condensation import fronts, passes, substitution
from lodfenics.condensation.forest import Forest, panel_of, update_of
from lodfenics.condensation.leaves import Elements
from lodfenics.condensation.skeleton import Skeleton
from lodfenics.condensation.subdomains import Subdomains
from lodfenics.condensation.views import matrix_at
from lodfenics.equation.problem import Problem
from lodfenics.space.means import Means
from lodfenics.support.kernels import kernel


class WholeMesh:
    """Solves for fixed loads at all dofs, and sums over the samples."""

    def __init__(self, problem: Problem, loads: np.ndarray, amounts: np.ndarray) -> None:
        """The columns of `loads`, shape (dofs, n), are followed by those of the `amounts`.

        It is fastest where each part of the mesh has loads in a few neighbouring columns only.
        """
        mesh = problem.mesh
        # No level, and so no cut, comes above the subdomain.
        skeleton = Skeleton(problem.space, problem.boundary.fixed, -1, mesh.levels.cells)
        self._subdomains = Subdomains(problem, skeleton, Means(problem.space, 0), 0, nodal=True)
        self._forest, self._labels, count = self._subdomains.numbering()
        layout = self._subdomains.layout
        self._others = np.zeros(len(self._forest.slots), np.int32)
        substitution.boundary_labels(self._forest, self._others)

        width = loads.shape[1] + amounts.shape[1]
        self._loads = np.zeros((count + 1, width))  # The last row is for the label -1.
        self._loads[self._labels, : loads.shape[1]] = loads
        self._loads[-1] = 0.0
        self._extras = np.zeros((layout.size, width))
        self._extras[:, loads.shape[1] :] = layout.values(amounts)
        nodes = self._forest.nodes
        self._room = np.empty((nodes["pivots"] + nodes["rest"]).max() * width)
        self._work = np.empty_like(self._loads)
        self._spans = _loaded_columns(self._forest, self._loads)

    def total(self, samples: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the solutions, with 0 on Dirichlet dofs, and of `Extras.outputs`."""
        layout = self._subdomains.layout
        result = np.zeros_like(self._loads)
        updates = np.zeros((layout.size, layout.size))
        batches = [self._subdomains.elements_for(coefficient) for coefficient in samples]
        if all(coefficient.ndim == 1 for coefficient in samples):  # They share their elements.
            batches = [(batches[0][0], np.array(samples))]
        for elements, factors in batches:
            _add_solutions(
                self._forest,
                elements,
                np.atleast_2d(factors),
                self._others,
                self._extras,
                self._loads,
                self._spans,
                self._work,
                self._room,
                result,
                updates,
            )
        return result.take(self._labels, axis=0), layout.outputs(updates)


@kernel
def _loaded_columns(forest: Forest, loads: np.ndarray) -> np.ndarray:
    """For each node, the range of the columns that have a load on a pivot of its subtree."""
    spans = np.zeros((len(forest.nodes), 2), np.intp)
    spans[:, 0] = loads.shape[1]
    for index, node in enumerate(forest.nodes):
        for label in range(node.label, node.label + node.pivots):
            for column in np.flatnonzero(loads[label]):
                spans[index, 0] = min(spans[index, 0], column)
                spans[index, 1] = max(spans[index, 1], column + 1)
        if node.parent >= 0:
            spans[node.parent, 0] = min(spans[node.parent, 0], spans[index, 0])
            spans[node.parent, 1] = max(spans[node.parent, 1], spans[index, 1])
    return spans


@kernel
def _sweep_up(
    forest: Forest,
    labels: np.ndarray,
    spans: np.ndarray,
    work: np.ndarray,
    room: np.ndarray,
) -> None:
    """As `substitution.sweep_up`, but each node skips the columns that are 0 on its pivots."""
    for index, node in enumerate(forest.nodes):
        width = spans[index, 1] - spans[index, 0]
        if node.pivots == 0 or width <= 0:
            continue
        first = np.uintp(spans[index, 0])
        pivots = work[node.label : node.label + node.pivots]
        others = labels[node.slots : node.slots + node.rest - node.extras]
        front = matrix_at(room, 0, node.pivots + len(others), width)
        front.fill(0.0)
        for row in range(np.uintp(node.pivots)):
            for column in range(np.uintp(width)):
                front[row, column] = pivots[row, first + column]
        fronts.forward(panel_of(forest.store, node), front)
        for row in range(np.uintp(node.pivots)):
            for column in range(np.uintp(width)):
                pivots[row, first + column] = front[row, column]
        rest = front[node.pivots :]
        for row in range(np.uintp(len(others))):
            into = np.uintp(others[row])
            for column in range(np.uintp(width)):
                work[into, first + column] += rest[row, column]


@kernel
def _add_solutions(
    forest: Forest,
    elements: Elements,
    coefficients: np.ndarray,
    others: np.ndarray,
    extras: np.ndarray,
    loads: np.ndarray,
    spans: np.ndarray,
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
        _sweep_up(forest, others, spans, work, room)
        substitution.sweep_down(forest, others, extras, work, room)
        for entry in range(np.uintp(len(found))):
            sums[entry] += found[entry]
