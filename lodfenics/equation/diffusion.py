"""The equation -div(A grad u) = f. No other module knows its forms."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl

from lodfenics.equation.boundary import Boundary, Flux, Lift
from lodfenics.equation.plain import PlainSolver
from lodfenics.hierarchy.elements import Form
from lodfenics.hierarchy.grid import Grid
from lodfenics.hierarchy.transfer import Transfer
from lodfenics.support import solvers
from lodfenics.support.parallel import anywhere


def _energy(coefficient: Any, u: Any, v: Any) -> ufl.Form:
    return ufl.inner(coefficient * ufl.grad(u), ufl.grad(v)) * ufl.dx


def _unit_energy(u: Any, v: Any) -> ufl.Form:
    return _energy(1, u, v)


def _tensor_energy(u: Any, v: Any) -> ufl.Form:
    domain = u.ufl_function_space().ufl_domain()
    return _energy(ufl.Constant(domain, shape=(domain.geometric_dimension,) * 2), u, v)


class Column(NamedTuple):
    """One datum on the boundary, as a vector of length k on each of some local cells."""

    cells: np.ndarray
    vectors: np.ndarray


@dataclass(frozen=True)
class Equation:
    """The equation on a fine mesh, for any realisation of its coefficient.

    The solvers work with u less the `datum`, so that a head of 300 m costs a drawdown no digits.

    Attributes:
        grid: The fine mesh.
        boundary: Its data.
        unscaled: A form on the cells that is added, and does not scale with the coefficient.
        by_group: Whether each boundary group has a column of its own. Else all lifts share one,
            and all fluxes another, which is cheaper.
    """

    grid: Grid
    boundary: Boundary
    unscaled: Form | None = None
    by_group: bool = False

    def form(self, coefficient: Any, u: Any, v: Any) -> ufl.Form:
        """The bilinear form, for a coefficient in UFL."""
        energy = _energy(coefficient, u, v)
        return energy if self.unscaled is None else energy + self.unscaled(u, v)

    def unit_matrices(self) -> np.ndarray:
        """The element matrices that a scalar coefficient multiplies, shape (cells, k, k)."""
        return self.grid.integrate(_unit_energy)

    def tensor_matrices(self, tensors: np.ndarray) -> np.ndarray:
        """The element matrices for a coefficient of shape (cells, gdim, gdim)."""
        return self.grid.integrate(_tensor_energy, tensors.reshape(len(tensors), -1))

    def unscaled_matrices(self) -> np.ndarray | None:
        """The element matrices that are added whatever the coefficient, if there are any."""
        return None if self.unscaled is None else self.grid.integrate(self.unscaled)

    @property
    def datum(self) -> float:
        """The lowest Dirichlet value, or 0 if a constant does not solve the equation for f = 0."""
        return self.boundary.lowest if self.unscaled is None else 0.0

    @cached_property
    def lift(self) -> np.ndarray:
        """At each local dof, its Dirichlet value less the datum, or 0 if it is free."""
        return np.where(self.boundary.fixed, self.boundary.values - self.datum, 0.0)

    @cached_property
    def lifts(self) -> list[Column]:
        """The columns of Dirichlet values, at the cells' corners. Collective on first use."""
        parts = [self.lift]
        if self.by_group:
            dofs = np.arange(len(self.lift))
            parts = [self.lift * np.isin(dofs, group.dofs) for group in self.boundary.lifts]
        return self._columns([part[self.grid.dofs] for part in parts])

    @cached_property
    def fluxes(self) -> list[Column]:
        """The columns of inflows, as element vectors. Collective on first use."""
        if self.by_group:
            return [Column(group.cells, group.vectors) for group in self.boundary.fluxes]
        return self._columns([self.boundary.inflow()])

    def _columns(self, parts: list[np.ndarray]) -> list[Column]:
        columns = []
        for vectors in parts:
            cells = np.flatnonzero(vectors.any(axis=1))
            if self.by_group or anywhere(self.grid.comm, len(cells) > 0):
                columns.append(Column(cells, vectors[cells]))
        return columns

    @property
    def driven(self) -> bool:
        """Whether the solution for f = 0 can differ from the datum. Collective on first use."""
        return len(self.lifts) + len(self.fluxes) > 0

    @property
    def scales_as_a_whole(self) -> bool:
        """Whether a factor in the coefficient divides the operator, and leaves the response."""
        return self.unscaled is None and not self.fluxes

    def coarsened(self, transfer: Transfer) -> "Equation":
        """The same on a coarser refinement. Collective on the fine mesh's ranks."""
        boundary = self.boundary
        owners = np.full(len(boundary.fixed), -1)
        for index, lift in enumerate(boundary.lifts):
            owners[lift.dofs] = index
        owners = transfer.on_dofs(owners)
        values = transfer.on_dofs(boundary.values)
        lifts = [
            Lift(lift.name, np.flatnonzero(owners == index), values[owners == index])
            for index, lift in enumerate(boundary.lifts)
        ]
        fluxes = []
        for flux in boundary.fluxes:
            vectors = transfer.restricted(flux.cells, flux.vectors)
            cells = np.flatnonzero(vectors.any(axis=1))
            fluxes.append(Flux(flux.name, cells, vectors[cells]))
        grid = transfer.coarse
        return replace(self, grid=grid, boundary=Boundary(grid, lifts, fluxes))

    def plain_solver(self, family: solvers.Family | None = None) -> PlainSolver:
        """DOLFINx's assembly and a KSP, by default the one that suits the size. Collective."""
        return PlainSolver(self.grid, self.form, self.boundary, self.lift, family)
