"""An operator's answers for one source beside the plain loop's."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy import elements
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
    equation: Equation,
    level: int,
    reference: fem.Function,
    means: np.ndarray,
    solution: np.ndarray | None,
) -> Verification:
    """For the cell means of `apply` and the nodal values of `solve`. Collective."""
    grid = equation.grid
    masses = grid.integrate(elements.mass)

    def norm(corners: np.ndarray) -> float:
        return total(grid.comm, float(np.einsum("ni,nij,nj->", corners, masses, corners))) ** 0.5

    fine = reference.x.array[grid.dofs]
    size = norm(fine - equation.datum) or 1.0  # A solution that is 0 has absolute errors.
    measures = grid.haar(level)[-1].measures
    averages = grid.sum_over(level, (fine * grid.loads).sum(axis=1)) / measures
    return Verification(
        error=norm(fine - means[grid.ancestors(level), None]) / size,
        cell_error=float(np.sqrt(np.square(averages - means) @ measures)) / size,
        reference=reference,
        solve_error=None if solution is None else norm(fine - solution[grid.dofs]) / size,
    )
