"""-div(A grad u) + c (u - v) = f as an `Equation`."""

from dataclasses import dataclass
from typing import Any

import ufl

from lodfenics.diffusion import conditions, statement
from lodfenics.diffusion.statement import Conditions, Diffusion
from lodfenics.equation.boundary import Boundary
from lodfenics.equation.equation import Equation
from lodfenics.hierarchy.public import Hierarchy, check_sides
from lodfenics.space.space import Space


@dataclass
class DiffusionEquation:
    """For a user's `Diffusion`, which so needs no public methods."""

    stated: Diffusion
    shape: tuple[int, ...] = ()

    @staticmethod
    def stiffness(coefficient: Any, u: Any, v: Any) -> ufl.Form:
        """For a number or a matrix on each cell."""
        return ufl.inner(coefficient * ufl.grad(u), ufl.grad(v)) * ufl.dx

    def boundary(self, hierarchy: Hierarchy, space: Space) -> Boundary:
        """As in `Equation`."""
        stated = self.stated
        for given in (stated.dirichlet, stated.flux, stated.robin):
            check_sides(hierarchy, given or {})
        return conditions.boundary_of(hierarchy, space, stated)

    def describe(self) -> dict[str, Any]:
        """As in `Equation`."""
        return statement.describe(self.stated)


def equation_of(equation: Any, dirichlet: Conditions | None, flux: Conditions | None) -> Equation:
    """From a call's `equation`, or from its short form."""
    if equation is None:
        return DiffusionEquation(Diffusion(dirichlet=dirichlet, flux=flux))
    if isinstance(equation, Diffusion):
        equation = DiffusionEquation(equation)
    if not isinstance(equation, Equation):
        raise TypeError(f"equation must be a lodfenics.Diffusion, not {type(equation).__name__}.")
    if dirichlet is not None or flux is not None:
        raise ValueError("With equation=, give dirichlet and flux to the Diffusion instead.")
    return equation
