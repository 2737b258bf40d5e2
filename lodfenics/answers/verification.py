"""An operator's answers for one source beside the plain loop's."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from lodfenics.accuracy.plain_mean import plain_mean
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import elements
from lodfenics.hierarchy.public import Hierarchy
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.plain_sum import plain_sum
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.samplers.memory_budget import MemoryBudget
from lodfenics.samplers.settings import Settings
from lodfenics.sampling.draws import Draws, as_field, sample_count
from lodfenics.sampling.team import Team
from lodfenics.space.means import Means
from lodfenics.storage.average import Average
from lodfenics.support.parallel import total


@dataclass(frozen=True)
class Verification:
    """L2 distances from a plain DOLFINx loop over the same samples.

    They are relative to the loop's mean less the datum, which is the lowest Dirichlet value.

    Attributes:
        error: That of `apply(f)`.
        cell_error: The same from the mean's averages over the cells of level L, which leaves only
            truncation, localization and the projection of f.
        reference: The loop's mean, a P1/Q1 function.
        solve_error: That of `solve(f)`, or None for an operator that cannot solve.
    """

    error: float
    cell_error: float
    reference: fem.Function = field(repr=False)
    solve_error: float | None


def draws_of(
    hierarchy: Hierarchy, problem: Problem, info: dict[str, Any], coefficient: Any
) -> Draws:
    """Those of an operator's run, if a user's coefficient is the one that it had. Collective."""
    given = as_field(coefficient, hierarchy)
    if repr(given) != info["field"]:
        raise ValueError(f"The operator was made from {info['field']}, not from {given}.")
    if not info.get("terms"):
        sample_count(given, info["samples"], 0)  # Refuses too short an ensemble.
    return Draws.on(hierarchy, given, info["seed"], info["scramblings"], problem.boundary.anchors())


def plain_loop(
    team: Team, problem: Problem, average: Average, draws: Draws, load: np.ndarray
) -> fem.Function:
    """The mean solution over a run's samples. Collective."""
    info = average.info
    if not info.get("terms"):
        return plain_mean(team, problem, draws, load, info["samples"])
    settings = Settings.checked("exact", "vertex", None, None)
    factory = SamplerFactory(problem, settings, MemoryBudget.of(problem.mesh, team.comm, 1))
    ladder = Ladder(team, factory, draws, by_mesh=info["terms"][0]["by_mesh"])
    return plain_sum(ladder, average.solve_cross, info, load)


def compare(
    problem: Problem,
    level: int,
    reference: fem.Function,
    means: np.ndarray,
    solution: np.ndarray | None,
) -> Verification:
    """For the cell means of `apply` and the nodal values of `solve`. Collective."""
    space = problem.space
    masses = space.integrate(elements.mass)

    def norm(corners: np.ndarray) -> float:
        return total(space.comm, float(np.einsum("ni,nij,nj->", corners, masses, corners))) ** 0.5

    fine = reference.x.array[space.dofs]
    size = norm(fine - problem.datum) or 1.0  # A solution that is 0 has absolute errors.
    measures = Means(space, level).haar[-1].measures
    averages = space.integrals(level, fine) / measures
    return Verification(
        error=norm(fine - means[space.constants(space.mesh.ancestors(level))]) / size,
        cell_error=float(np.sqrt(np.square(averages - means) @ measures)) / size,
        reference=reference,
        solve_error=None if solution is None else norm(fine - solution[space.dofs]) / size,
    )
