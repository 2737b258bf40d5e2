"""The water budget: what enters through each group."""

import numpy as np

from lodfenics.equation.boundary import Kind, Name
from lodfenics.equation.load_cases import Data
from lodfenics.equation.problem import Problem
from lodfenics.support.parallel import total


def capture_data(problem: Problem, group: int) -> Data:
    """The head 1 on one group, and 0 for all other data."""
    indices = range(len(problem.boundary.groups))
    return problem.cases.data({index: float(index == group) for index in indices})


def capturing(problem: Problem) -> dict[int, Data]:
    """The load cases whose outputs a budget needs, by position, and the data of their responses."""
    cases = problem.cases
    # Not `capture_data`: far from the implied group, 1 less the others' responses has no digits.
    return {row: Data(0.0, np.eye(1, len(cases), row)[0]) for row in cases.heads.values()}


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
    return _by_name(problem, _by_group(problem, amounts, outputs, source))


def budgets(
    problem: Problem, data: Data, outputs: np.ndarray, source: float | np.ndarray
) -> dict[Name, np.ndarray]:
    """As `inflows`, but each solution's largest takes up what the solvers leave of the balance.

    `source` and `outputs` include the data's `fluxes`. Collective.
    """
    found = _by_group(problem, data.amounts, outputs, source)
    if problem.boundary.by_neighbours:
        heads = list(problem.cases.heads)
        largest = np.take(heads, np.abs(found[heads]).argmax(axis=0))
        found[largest, np.arange(len(largest))] -= source + found.sum(axis=0)
    result = _by_name(problem, found)
    for name, load in data.fluxes.items():
        result[name] += total(problem.space.comm, float(load.sum()))
    return result


def _by_group(
    problem: Problem, amounts: np.ndarray, outputs: np.ndarray, source: float | np.ndarray
) -> np.ndarray:
    boundary = problem.boundary
    cases = problem.cases
    found = np.zeros((len(boundary.groups), outputs.shape[1]))
    for position, case in enumerate(cases.columns[: cases.points.start]):
        group = cases.group_of(case)
        # Unless it comes from the neighbours, the output for c (v - u) is only c u.
        lacks_own_head = group.matrices is not None and not boundary.by_neighbours
        if group.kind == Kind.FLUX or lacks_own_head:
            found[case.group] += problem.totals[position] * amounts[position]
    rows = list(cases.heads.values())
    found[list(cases.heads)] += cases.signs[rows, None] * outputs[rows]
    if not boundary.by_neighbours:
        found[boundary.implied] = 0.0
        found[boundary.implied] = -source - found.sum(axis=0)
    return found


def _by_name(problem: Problem, found: np.ndarray) -> dict[Name, np.ndarray]:
    result: dict[Name, np.ndarray] = {}
    for group, values in zip(problem.boundary.groups, found, strict=True):
        if group.name is not None:
            result[group.name] = result.get(group.name, 0.0) + values
    return result
