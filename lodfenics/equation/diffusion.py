"""The equation -div(A grad u) + c (u - v) = f on a fine mesh. No other module knows its forms."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from lodfenics.equation.boundary import Boundary, Kind
from lodfenics.equation.drives import Data, Drives
from lodfenics.equation.plain import PlainSolver, Unscaled
from lodfenics.hierarchy import elements
from lodfenics.hierarchy.grid import Grid
from lodfenics.hierarchy.transfer import Transfer
from lodfenics.support import solvers
from lodfenics.support.parallel import total

# Of all sources and sinks together. A formula that balances is off by about so much where the
# midpoints of a coarse mesh stand for it.
_IMBALANCE = 1e-3


def _energy(coefficient: Any, u: Any, v: Any) -> ufl.Form:
    return ufl.inner(coefficient * ufl.grad(u), ufl.grad(v)) * ufl.dx


def _unit_energy(u: Any, v: Any) -> ufl.Form:
    return _energy(1, u, v)


def _tensor_energy(u: Any, v: Any) -> ufl.Form:
    domain = u.ufl_function_space().ufl_domain()
    return _energy(ufl.Constant(domain, shape=(domain.geometric_dimension,) * 2), u, v)


@dataclass(frozen=True)
class Equation:
    """For any realisation of the coefficient.

    The solvers work with u less the `datum`, so that a head of 300 m costs a drawdown no digits.
    In a closed domain they pin one vertex. Their loads must then be `balanced`, and their
    solutions `centred`.

    Attributes:
        grid: The fine mesh.
        boundary: Its groups.
        has_drives: If not, the solvers have no columns for the data, which is cheaper.
    """

    grid: Grid
    boundary: Boundary
    has_drives: bool = True

    @property
    def bare(self) -> "Equation":
        """The same without drives."""
        return replace(self, has_drives=False)

    def coarsened(self, transfer: Transfer) -> "Equation":
        """The same on a coarser refinement. Collective on the fine mesh's ranks."""
        return replace(self, grid=transfer.coarse, boundary=self.boundary.coarsened(transfer))

    # The matrix

    def unit_matrices(self) -> np.ndarray:
        """The element matrices that a scalar coefficient multiplies, shape (cells, k, k)."""
        return self.grid.integrate(_unit_energy)

    def tensor_matrices(self, tensors: np.ndarray) -> np.ndarray:
        """The element matrices for a coefficient of shape (cells, gdim, gdim)."""
        return self.grid.integrate(_tensor_energy, tensors.reshape(len(tensors), -1))

    def matrices(self, coefficient: np.ndarray) -> np.ndarray:
        """The element matrices for numbers or tensors, without the `unscaled` ones."""
        if coefficient.ndim > 1:
            return self.tensor_matrices(coefficient)
        return self.unit_matrices() * coefficient[:, None, None]

    @cached_property
    def unscaled(self) -> Unscaled:
        """The element matrices that are added whatever the coefficient."""
        exchanges = self.boundary.exchanges
        cells = np.unique(np.concatenate([np.zeros(0, int), *(each.cells for each in exchanges)]))
        corners = self.grid.dofs.shape[1]
        matrices = np.zeros((len(cells), corners, corners))
        for group in exchanges:
            matrices[np.searchsorted(cells, group.cells)] += group.matrices
        return Unscaled(cells, matrices)

    def plain_solver(self, family: solvers.Family | None = None) -> PlainSolver:
        """DOLFINx's assembly and a KSP, by default the one that suits the size. Collective."""
        return PlainSolver(self.grid, _energy, self.unscaled, self.boundary.fixed, family)

    # The data

    @cached_property
    def drives(self) -> Drives:
        """The columns of the data."""
        return Drives.of(self.boundary, wanted=self.has_drives)

    @cached_property
    def data(self) -> Data:
        """As the user has stated them."""
        return self.drives.data()

    @property
    def datum(self) -> float:
        """The lowest head of the implied group."""
        return self.data.datum

    @property
    def driven(self) -> bool:
        """Whether the solution for f = 0 differs from the datum."""
        return bool(self.data.amounts.any())

    @cached_property
    def lifts(self) -> sparse.csc_array:
        """Each drive's values at the Dirichlet dofs, shape (local dofs, drives)."""
        parts = []
        for drive in self.drives.columns[: self.drives.lifts]:
            dofs, first = np.unique(self.grid.dofs[drive.cells], return_index=True)
            parts.append((dofs, drive.vectors.ravel()[first]))
        return self._by_drive(parts)

    @cached_property
    def load_vectors(self) -> sparse.csc_array:
        """This rank's part of the right sides of the drives that are no lifts: (dofs, loads)."""
        columns = self.drives.columns
        parts = [(self.grid.dofs[each.cells].ravel(), each.vectors.ravel()) for each in columns]
        return self._by_drive(parts)[:, self.drives.lifts :]

    def _by_drive(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> sparse.csc_array:
        """From some dofs and their values for each of the first drives. Repeated dofs add up."""
        rows = np.concatenate([np.zeros(0, int), *(dofs for dofs, _ in parts)])
        values = np.concatenate([np.zeros(0), *(each for _, each in parts)])
        columns = np.repeat(np.arange(len(parts)), [len(dofs) for dofs, _ in parts])
        shape = len(self.grid.points), len(self.drives)
        return sparse.csc_array((values, (rows, columns)), shape)

    def offset(self, data: Data) -> np.ndarray:
        """What the solvers' solutions lack at each local dof: the datum, and the lifts."""
        return data.datum + self.lifts @ data.amounts

    def drive_loads(self, coefficient: np.ndarray) -> sparse.csc_array:
        """This rank's part of each drive's right side, shape (local dofs, drives)."""
        parts = []
        for column, drive in enumerate(self.drives.columns):
            vectors = drive.vectors
            if column < self.drives.lifts:
                vectors = -np.einsum("nij,nj->ni", self._on(drive.cells, coefficient), vectors)
            parts.append((self.grid.dofs[drive.cells].ravel(), vectors.ravel()))
        return self._by_drive(parts)

    def _on(self, cells: np.ndarray, coefficient: np.ndarray) -> np.ndarray:
        """Some cells' whole element matrices."""
        grid = self.grid
        where = grid.cell, grid.points, grid.dofs[cells]
        values = coefficient[cells]
        if coefficient.ndim == 1:
            result = elements.integrate(_unit_energy, *where) * values[:, None, None]
        else:
            constants = values.reshape(len(cells), coefficient.shape[1] ** 2)
            result = elements.integrate(_tensor_energy, *where, constants=constants)
        _, here, there = np.intersect1d(cells, self.unscaled.cells, return_indices=True)
        result[here] += self.unscaled.matrices[there]
        return result

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """Functions, shape (local dofs, n), at the named points. Collective."""
        result = np.zeros((len(points := self.boundary.of_kind(Kind.POINT)), values.shape[1]))
        for row, point in zip(result, points, strict=True):
            row += point.unit.ravel() @ values[self.grid.dofs[point.cells].ravel()]
        return total(self.grid.comm, result) if points else result

    @cached_property
    def totals(self) -> np.ndarray:
        """The sum of each drive's vectors: the inflow that a load causes. Collective at first."""
        return total(self.grid.comm, np.array([each.vectors.sum() for each in self.drives.columns]))

    # Closed domains. Elsewhere, these change nothing. All are collective.

    @property
    def closed(self) -> bool:
        """Whether the equation determines u only up to a constant."""
        return self.boundary.closed

    def given_inflows(self, data: Data | None) -> np.ndarray:
        """What each drive of a flux brings in."""
        if data is None:
            return np.zeros(0)
        kinds = [self.drives.group_of(drive).kind for drive in self.drives.columns]
        return (self.totals * data.amounts)[[kind == Kind.FLUX for kind in kinds]]

    def require_balance(self, parts: np.ndarray, data: Data) -> None:
        """Refuse a source, given as this rank's parts of its integral, that the fluxes leave."""
        if not self.closed:
            return
        inflows = self.given_inflows(data)
        net = total(self.grid.comm, float(parts.sum())) + inflows.sum()
        gross = total(self.grid.comm, float(np.abs(parts).sum())) + np.abs(inflows).sum()
        if abs(net) > _IMBALANCE * gross:
            raise ValueError(
                f"In a closed domain the sources and fluxes must balance, but they add up to "
                f"{net:.6g}, an imbalance of {abs(net) / gross:.1%} of all that enters and leaves. "
                "Add a sink or a source, or give a head or a reaction somewhere."
            )

    @cached_property
    def _shares(self) -> np.ndarray:
        """This rank's part of the load of an even source with the integral 1."""
        grid = self.grid
        return grid.assemble(grid.loads) / total(grid.comm, float(grid.measures.sum()))

    def balanced(self, loads: np.ndarray, data: Data | None = None) -> np.ndarray:
        """Loads, shape (local dofs, n), less the even source that leaves no net inflow."""
        if not self.closed:
            return loads
        net = total(self.grid.comm, loads.sum(axis=0)) + self.given_inflows(data).sum()
        return loads - np.outer(self._shares, net)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Functions, shape (local dofs, n), less their means."""
        return values - total(self.grid.comm, self._shares @ values) if self.closed else values
