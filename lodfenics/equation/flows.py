"""The water budget: what enters through each group."""

import numpy as np

from lodfenics.equation.boundary import Kind, Name
from lodfenics.equation.load_cases import Data
from lodfenics.equation.problem import Problem


def capture_data(problem: Problem, group: int) -> Data:
    """The head 1 on one group, and 0 for all other data."""
    indices = range(len(problem.boundary.groups))
    return problem.cases.data({index: float(index == group) for index in indices})


def capturing(problem: Problem) -> dict[int, Data]:
    """The load cases whose outputs a budget needs, by position, and the data of their responses."""
    cases = problem.cases
    return {
        position: capture_data(problem, case.group)
        for position, case in enumerate(cases.columns)
        if case.is_unit and cases.group_of(case).has_head
    }


def inflows(
    problem: Problem, amounts: np.ndarray, outputs: np.ndarray, source: float | np.ndarray
) -> dict[Name, np.ndarray]:
    """By group, in the user's order. It is linear in the arguments. Collective on first use.

    Args:
        problem: Has the groups.
        amounts: Of its load cases.
        outputs: Of some solutions, shape (load cases, solutions). Only those of heads' units count.
        source: The integral of f, for all solutions or for each.
    """
    boundary = problem.boundary
    cases = problem.cases
    found = np.zeros((len(boundary.groups), outputs.shape[1]))
    for position, case in enumerate(cases.columns):
        kind = cases.group_of(case).kind
        if kind == Kind.DIRICHLET:
            found[case.group] += case.is_unit * outputs[position]
        elif kind != Kind.POINT:
            found[case.group] += problem.totals[position] * amounts[position]
            if kind != Kind.FLUX and case.is_unit:  # Of c (v - u), the output is c u.
                found[case.group] -= outputs[position]
    found[boundary.implied] = 0.0
    found[boundary.implied] = -source - found.sum(axis=0)
    result: dict[Name, np.ndarray] = {}
    for group, values in zip(boundary.groups, found, strict=True):
        if group.name is not None:
            result[group.name] = result.get(group.name, 0.0) + values
    return result
