"""All that the core knows of an equation."""

from typing import Any, Protocol, runtime_checkable

import ufl

from lodfenics.equation.boundary import Boundary
from lodfenics.hierarchy.public import Hierarchy
from lodfenics.space.space import Space


@runtime_checkable
class Equation(Protocol):
    """A symmetric definite problem whose matrix is affine in the coefficient, for any mesh.

    Attributes:
        shape: Of the solution's values: () for a scalar, or (c,).
    """

    shape: tuple[int, ...]

    @staticmethod
    def stiffness(coefficient: Any, u: Any, v: Any) -> ufl.Form:
        """The bilinear form that scales with the coefficient: one integral over all cells."""

    def boundary(self, hierarchy: Hierarchy, space: Space) -> Boundary:
        """Its groups: the fixed dofs, the other element matrices, and the data. Collective.

        The load cases follow from their data, and each case has an output.
        """

    def describe(self) -> dict[str, Any]:
        """As JSON values, for an operator's `info`."""
