"""The mean of plain solves: what the operator's answers are compared with."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np
from dolfinx import fem

from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.grid import Grid
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.team import Team
from lodfenics.support import signals
from lodfenics.support.parallel import together, total


def plain_mean(
    team: Team, equation: Equation, draws: Draws, load: np.ndarray, count: int
) -> fem.Function:
    """The weighted mean of the solutions of the first `count` samples. Collective."""
    whole = plain_total(team, equation, draws, load, range(count))
    return equation.grid.nodal_function(whole / sum(map(draws.weight, range(count))), "mean")


def plain_total(
    team: Team, equation: Equation, draws: Draws, load: np.ndarray, samples: Sequence[int]
) -> np.ndarray:
    """The weighted sum of some samples' solutions. Collective."""
    grid = equation.grid
    data = equation.data
    load = equation.balanced(load[:, None], data)[:, 0]
    mean = np.zeros(len(grid.points))
    with (
        signals.deferred(team.comm),
        together(team.comm),
        closing(equation.plain_solver()) as solver,
    ):
        for index in team.share_of(samples):
            signals.check(team.group)
            values = draws.values(index)
            solver.set(values)
            driving = equation.drive_loads(values) @ data.amounts if equation.driven else 0.0
            mean += draws.weight(index) * solver.solve((load + driving)[:, None])[:, 0]
    whole = over_groups(team, grid, mean) + sum(map(draws.weight, samples)) * equation.offset(data)
    return equation.centred(whole)


def over_groups(team: Team, grid: Grid, values: np.ndarray) -> np.ndarray:
    """The sum of all groups' values at the dofs, which they may number otherwise. Collective."""
    if team.groups == 1:
        return values
    owned = grid.space.dofmap.index_map.size_local
    by_vertex = np.zeros((grid.dof_count, *values.shape[1:]))
    by_vertex[grid.vertices[:owned]] = values[:owned]
    return total(team.comm, by_vertex)[grid.vertices]
