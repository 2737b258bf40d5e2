"""An operator's answers for one source beside the plain loop's."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import elements
from lodfenics.space.means import Means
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
