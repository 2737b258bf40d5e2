"""The mean of plain solves: what the operator's answers are compared with."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np
from dolfinx import fem

from lodfenics.equation.plain import PlainSolver
from lodfenics.equation.problem import Problem
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.team import Team
from lodfenics.space.space import Space
from lodfenics.support import signals
from lodfenics.support.parallel import together, total


def plain_mean(
    team: Team, problem: Problem, draws: Draws, load: np.ndarray, count: int
) -> fem.Function:
    """The weighted mean of the solutions of the first `count` samples. Collective."""
    whole = plain_total(team, problem, draws, load, range(count))
    return problem.space.function(whole / sum(map(draws.weight, range(count))), "mean")


def plain_total(
    team: Team, problem: Problem, draws: Draws, load: np.ndarray, samples: Sequence[int]
) -> np.ndarray:
    """The weighted sum of some samples' solutions. Collective."""
    space = problem.space
    data = problem.data
    load = problem.null_space.balanced(load[:, None], data)[:, 0]
    mean = np.zeros(space.size)
    with (
        signals.deferred(team.comm),
        together(team.comm),
        closing(PlainSolver(problem)) as solver,
    ):
        for index in team.share_of(samples):
            signals.check(team.mesh_comm)
            values = draws.values(index)
            solver.factor(values)
            driving = problem.case_loads(values) @ data.amounts
            mean += draws.weight(index) * solver.solve((load + driving)[:, None])[:, 0]
    whole = over_subteams(team, space, mean) + sum(map(draws.weight, samples)) * problem.offset(
        data
    )
    return problem.null_space.centred(whole)


def over_subteams(team: Team, space: Space, values: np.ndarray) -> np.ndarray:
    """The sum of all subteams' values at the dofs, which each numbers its own way. Collective."""
    if team.subteams == 1:
        return values
    by_number = np.zeros((space.global_size, *values.shape[1:]))
    by_number[space.numbers[: space.owned]] = values[: space.owned]
    return total(team.comm, by_number)[space.numbers]
