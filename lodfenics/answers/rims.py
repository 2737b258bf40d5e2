"""Where two groups that fix the head meet, no budget can tell whose the flow at a vertex is.

The flow through the *rim*, the vertices next to the shared ones, shows how much is at stake. We
take it from the mean solution in the reference, which is enough for a warning. All is collective.
"""

import numpy as np

from lodfenics.correction.fine_solver import FineSolver
from lodfenics.equation.boundary import Group, Name
from lodfenics.equation.load_cases import Data
from lodfenics.equation.problem import Problem
from lodfenics.space.space import Space
from lodfenics.support.parallel import anywhere, total

_FIXES = 3  # A Robin group or a reaction fixes the head where it conducts so much more than a cell.

# Two such groups halve what they share, so each is off by this much of their rims' difference.
_HALVED = 0.25


class Rims:
    """Only its construction takes solves, and none if no groups meet."""

    def __init__(self, problem: Problem, fine_solver: FineSolver) -> None:
        space = problem.space
        cases = problem.cases
        reference = fine_solver.correction.reference
        rims = _of_fixed_heads(problem) | _of_exchanges(problem, reference)
        self._comm = space.comm
        self._names = list(rims)
        # The flow through each rim, for a load at each dof and for each load case
        self._by_dof = np.zeros((space.size, len(rims)))
        self._by_case = np.zeros((len(cases), len(rims)))
        if not rims:
            return
        weights = np.column_stack(list(rims.values()))
        cells = np.flatnonzero(weights.any(axis=1)[space.dofs].any(axis=1))
        fluxes = np.zeros_like(weights)
        dofs = space.dofs[cells]
        np.add.at(fluxes, dofs, problem.matrices(reference, cells) @ weights[dofs])
        adjoints = fine_solver.solve(fluxes)
        self._by_dof = adjoints - weights
        no_source = np.zeros((space.size, 1))
        for position, amounts in enumerate(np.eye(cases.lifts, len(cases))):
            self._by_case[position] = fine_solver.solve(no_source, Data(0.0, amounts)).T @ fluxes
        self._by_case[cases.lifts :] = problem.load_vectors.T @ adjoints
        self._by_case = total(space.comm, self._by_case)

    def misplaced(self, load: np.ndarray, data: Data) -> dict[Name, float]:
        """By group, about how much of its inflow the budget gives to others."""
        if not self._names:
            return {}
        flows = total(self._comm, load @ self._by_dof) + data.amounts @ self._by_case
        return dict(zip(self._names, flows.tolist(), strict=True))


def _at_dofs(space: Space, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From values at some cells' dofs, of which none is negative, the greatest at each."""
    result = np.zeros(space.size)
    np.maximum.at(result, space.dofs[cells], values)
    return space.combine(result, np.maximum)


def _of_fixed_heads(problem: Problem) -> dict[Name, np.ndarray]:
    return {
        group.name: _at_dofs(problem.space, group.cells, group.rim)
        for group in problem.boundary.groups
        if group.name is not None and group.rim is not None
    }


def _of_exchanges(problem: Problem, reference: np.ndarray) -> dict[Name, np.ndarray]:
    space = problem.space

    def fixed_by(group: Group) -> np.ndarray:
        cells = np.diagonal(problem.matrices(reference, group.cells), axis1=1, axis2=2)
        return _at_dofs(space, group.cells, 1.0 * (group.unit > _FIXES * cells)) > 0

    held = [(group.name, fixed_by(group)) for group in problem.boundary.exchanges]
    holders = sum((mask for _, mask in held), problem.boundary.fixed.astype(int))
    is_shared = holders > 1
    by_exchanges = (holders == 1) & ~problem.boundary.fixed
    result = {}
    for name, mask in held:
        if name is None or not anywhere(space.comm, (mask & is_shared).any()):
            continue
        cells = np.flatnonzero((mask & is_shared)[space.dofs].any(axis=1))
        is_near = _at_dofs(space, cells, np.ones(space.dofs[cells].shape)) > 0
        result[name] = _HALVED * np.where(mask, 1.0, -1.0) * (is_near & by_exchanges)
    return result
