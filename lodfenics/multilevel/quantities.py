"""The quantities of interest that a `solve_tolerance` covers beside the operator.

They are each named point's response to itself, each group's conductance, and the budgets for the
stated data and for an even source. All are affine in a sample's vector, and none is compressed.
"""

import numpy as np

from lodfenics.equation import flows
from lodfenics.equation.boundary import Group, Kind, Name
from lodfenics.equation.problem import Problem
from lodfenics.space.cross import Cross
from lodfenics.support.parallel import anywhere, total

# Of the flows that cancel in a budget. Between groups that nothing connects, rounding leaves less.
_ROUNDING = 1e-11


class Quantities:
    """Construction is collective, and the rest local. Vectors are in means without a density."""

    def __init__(self, problem: Problem, one: np.ndarray, coefficient: np.ndarray) -> None:
        """`one` has the Haar coefficients of 1, and `coefficient` is a typical one."""
        cases = problem.cases
        self._cases = cases
        self._one = one
        self._is_closed = bool(problem.null_space.dimension)
        groups = problem.boundary.groups
        heads = [
            index
            for index, group in enumerate(groups)
            if group.has_head and group.name is not None and not _meets_another(problem, group)
        ]
        # A column for each group's conductance, and then one for the stated data.
        data = [*(flows.capture_data(problem, index) for index in heads), problem.data]
        self._amounts = np.transpose([each.amounts for each in data])
        nothing = np.zeros(len(cases))
        by_name = flows.inflows(problem, nothing, np.eye(len(cases)), 0.0)
        self._flows = np.reshape([*by_name.values()], (len(by_name), len(cases)))
        names: list[Name | None] = [*by_name]
        self._own = [names.index(groups[index].name) for index in heads]

        def constant(amounts: np.ndarray, source: float) -> list[float]:
            found = flows.inflows(problem, amounts, nothing[:, None], source)
            return [each[0] for each in found.values()]

        constants = [constant(each, 0.0) for each in self._amounts.T]
        self._constants = np.transpose([*constants, constant(nothing, one @ one)])
        gross = total(problem.space.comm, abs(problem.case_loads(coefficient)).sum(axis=0))
        self._floors = _ROUNDING * np.append(gross @ np.abs(self._amounts), one @ one)

    def _heads(self, vector: np.ndarray, cross: Cross) -> np.ndarray:
        points = self._cases.points
        heads = cross.outputs(vector).diagonal()[points]
        if not self._is_closed or len(heads) == 0:
            return heads
        # An even sink takes the pin's place, and the solution has the mean 0.
        even = self._one[: cross.sizes[-1]] / (self._one @ self._one)
        return (
            heads - 2 * cross.responses(vector)[points] @ even + even @ cross.multiply(vector, even)
        )

    def _budgets(self, vector: np.ndarray, cross: Cross) -> np.ndarray:
        """Their linear part, shape (groups, columns). The even source has the last column."""
        by_source = -self._cases.signs * (cross.responses(vector) @ self._one[: cross.sizes[-1]])
        return self._flows @ np.column_stack([cross.outputs(vector) @ self._amounts, by_source])

    def _listed(self, heads: np.ndarray, budgets: np.ndarray) -> np.ndarray:
        conductances = budgets[self._own, range(len(self._own))]
        return np.concatenate([heads, conductances, budgets[:, -2:]], axis=None)

    def changes(self, difference: np.ndarray, cross: Cross) -> np.ndarray:
        """How far a difference of two vectors moves each."""
        return self._listed(self._heads(difference, cross), self._budgets(difference, cross))

    def values(self, vector: np.ndarray, cross: Cross) -> np.ndarray:
        """Those of a sample or of a mean."""
        budgets = self._budgets(vector, cross) + self._constants
        return self._listed(self._heads(vector, cross), budgets)

    def scales(self, vector: np.ndarray, cross: Cross) -> np.ndarray:
        """What their errors are relative to: their own sizes, but in a budget its largest flow."""
        budgets = np.abs(self._budgets(vector, cross) + self._constants)
        budgets[:, -2:] = budgets[:, -2:].max(axis=0, initial=0.0)
        budgets[budgets <= self._floors] = np.inf
        return self._listed(np.abs(self._heads(vector, cross)), budgets)


def _meets_another(problem: Problem, group: Group) -> bool:
    """Whether two fixed heads touch. Their conductance then grows with every refinement."""
    if group.kind != Kind.DIRICHLET:
        return False
    others = (each for each in problem.boundary.of_kind(Kind.DIRICHLET) if each is not group)
    shares_a_cell = any(np.isin(group.cells, each.cells).any() for each in others)
    return anywhere(problem.space.comm, shares_a_cell)
