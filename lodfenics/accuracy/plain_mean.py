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
    mean = whole / sum(map(draws.weight, range(count)))
    return equation.grid.nodal_function(mean + equation.lift + equation.datum, "mean")


def plain_total(
    team: Team, equation: Equation, draws: Draws, load: np.ndarray, samples: Sequence[int]
) -> np.ndarray:
    """The weighted sum of some samples' solutions, less the lift and the datum. Collective."""
    grid = equation.grid
    driven = equation.driven
    mean = np.zeros(len(grid.points))
    with (
        signals.deferred(team.comm),
        together(team.comm),
        closing(equation.plain_solver()) as solver,
    ):
        for index in team.share_of(samples):
            signals.check(team.group)
            solver.set(draws.values(index))
            whole_load = load + solver.boundary_load() if driven else load
            mean += draws.weight(index) * solver.solve(whole_load[:, None])[:, 0]
    return over_groups(team, grid, mean)


def over_groups(team: Team, grid: Grid, values: np.ndarray) -> np.ndarray:
    """The sum of all groups' values at the dofs, which they may number otherwise. Collective."""
    if team.groups == 1:
        return values
    owned = grid.space.dofmap.index_map.size_local
    by_vertex = np.zeros((grid.dof_count, *values.shape[1:]))
    by_vertex[grid.vertices[:owned]] = values[:owned]
    return total(team.comm, by_vertex)[grid.vertices]
