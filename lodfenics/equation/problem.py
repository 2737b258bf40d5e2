"""An equation on one mesh: its element matrices and its load cases."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from scipy import sparse

from lodfenics.equation.boundary import Boundary, Group, Kind
from lodfenics.equation.equation import Equation
from lodfenics.equation.load_cases import Data, LoadCases
from lodfenics.equation.null_space import NullSpace
from lodfenics.hierarchy import elements
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.public import Hierarchy, fine_mesh_of
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.space.space import Space
from lodfenics.space.transfer import Transfer
from lodfenics.support.parallel import total

type Stiffness = Callable[[Any, Any, Any], ufl.Form]


class Unscaled(NamedTuple):
    """Element matrices, shape (cells, k, k), on some ascending local cells."""

    cells: np.ndarray
    matrices: np.ndarray


@cache  # Compiled forms are looked up by their function.
def _element_form(stiffness: Stiffness, shape: tuple[int, ...]) -> elements.Form:
    """For the coefficient 1, or for a constant tensor of a shape."""

    def form(u: Any, v: Any) -> ufl.Form:
        if not shape:
            return stiffness(1, u, v)
        return stiffness(ufl.Constant(u.ufl_function_space().ufl_domain(), shape), u, v)

    return form


@dataclass(frozen=True)
class Problem:
    """For any realisation of the coefficient.

    The solvers work with u less the `datum`, so that a head of 300 m costs a drawdown no digits.

    Attributes:
        stiffness: The equation's.
        boundary: Its groups.
        has_cases: If not, the solvers have no columns for the data, which is cheaper.
    """

    stiffness: Stiffness
    boundary: Boundary
    has_cases: bool = True

    @classmethod
    def of(
        cls, hierarchy: Hierarchy, equation: Equation, points: Sequence[Group] = ()
    ) -> "Problem":
        """On a user's fine mesh, with the groups of some named points. Collective."""
        space = Space(fine_mesh_of(hierarchy), equation.shape)
        boundary = equation.boundary(hierarchy, space)
        return cls(equation.stiffness, replace(boundary, groups=[*boundary.groups, *points]))

    @property
    def space(self) -> Space:
        """Of the solutions."""
        return self.boundary.space

    @property
    def mesh(self) -> FineMesh:
        """That of the space."""
        return self.space.mesh

    @property
    def bare(self) -> "Problem":
        """The same without load cases."""
        return replace(self, has_cases=False)

    def coarsened(self, transfer: Transfer) -> "Problem":
        """The same on a coarser refinement. Collective on the fine mesh's ranks."""
        return replace(self, boundary=self.boundary.coarsened(transfer))

    @cached_property
    def null_space(self) -> NullSpace:
        """What the equation leaves open of u. Collective at first."""
        is_flux = [self.cases.group_of(case).kind == Kind.FLUX for case in self.cases.columns]
        return NullSpace(self.space, int(self.boundary.closed), self.totals * is_flux)

    def unpinned(self, cross: Cross, vectors: np.ndarray, means: Means) -> np.ndarray:
        """As `NullSpace.unpinned`, for vectors in some means. Collective at first."""
        return self.null_space.unpinned(cross, vectors, means.of_one, self.data)

    # The matrix

    def unit_matrices(self) -> np.ndarray:
        """The element matrices that a scalar coefficient multiplies, shape (cells, k, k)."""
        return self.space.integrate(_element_form(self.stiffness, ()))

    def matrices(
        self, coefficient: np.ndarray, cells: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Some cells' element matrices for numbers or tensors, without the `unscaled` ones."""
        values = coefficient[cells]
        form = _element_form(self.stiffness, values.shape[1:])
        if values.ndim == 1:
            return self.space.integrate(form, cells) * values[:, None, None]
        constants = values.reshape(len(values), values.shape[1] ** 2)
        return self.space.integrate(form, cells, constants=constants)

    @cached_property
    def unscaled(self) -> Unscaled:
        """The element matrices that are added whatever the coefficient."""
        exchanges = self.boundary.exchanges
        cells = np.unique(np.concatenate([np.zeros(0, int), *(each.cells for each in exchanges)]))
        per_cell = self.space.dofs.shape[1]
        matrices = np.zeros((len(cells), per_cell, per_cell))
        for group in exchanges:
            matrices[np.searchsorted(cells, group.cells)] += group.matrices
        return Unscaled(cells, matrices)

    # The data

    @cached_property
    def cases(self) -> LoadCases:
        """The columns of the data."""
        if not self.has_cases:
            return LoadCases(self.boundary, [], lifts=0, points=slice(0, 0))
        return LoadCases.of(self.boundary)

    @cached_property
    def data(self) -> Data:
        """As the user has stated them."""
        return self.cases.data()

    @property
    def datum(self) -> float:
        """The lowest head of the implied group, or 0."""
        return self.data.datum

    @property
    def has_data(self) -> bool:
        """Whether the solution for f = 0 differs from the datum."""
        return bool(self.data.amounts.any())

    @cached_property
    def lifts(self) -> sparse.csc_array:
        """Each load case's values at the Dirichlet dofs, shape (local dofs, load cases)."""
        parts = []
        for case in self.cases.columns[: self.cases.lifts]:
            dofs, first = np.unique(self.space.dofs[case.cells], return_index=True)
            parts.append((dofs, case.vectors.ravel()[first]))
        return self._by_case(parts)

    @cached_property
    def load_vectors(self) -> sparse.csc_array:
        """The loads of the cases that are no lifts, shape (local dofs, those cases)."""
        columns = self.cases.columns
        parts = [(self.space.dofs[each.cells].ravel(), each.vectors.ravel()) for each in columns]
        return self._by_case(parts)[:, self.cases.lifts :]

    def _by_case(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> sparse.csc_array:
        """From some dofs and their values for each of the first cases. Repeated dofs add up."""
        rows = np.concatenate([np.zeros(0, int), *(dofs for dofs, _ in parts)])
        values = np.concatenate([np.zeros(0), *(each for _, each in parts)])
        columns = np.repeat(np.arange(len(parts)), [len(dofs) for dofs, _ in parts])
        return sparse.csc_array((values, (rows, columns)), (self.space.size, len(self.cases)))

    def offset(self, data: Data) -> np.ndarray:
        """What the solvers' solutions lack at each local dof: the datum, and the lifts."""
        return data.datum + self.lifts @ data.amounts

    def case_loads(self, coefficient: np.ndarray) -> sparse.csc_array:
        """Each case's load, shape (local dofs, load cases). A lift acts through the matrix."""
        parts = []
        for column, case in enumerate(self.cases.columns):
            vectors = case.vectors
            if column < self.cases.lifts:
                matrices = self.matrices(coefficient, case.cells)
                _, here, there = np.intersect1d(
                    case.cells, self.unscaled.cells, return_indices=True
                )
                matrices[here] += self.unscaled.matrices[there]
                vectors = -np.einsum("nij,nj->ni", matrices, vectors)
            parts.append((self.space.dofs[case.cells].ravel(), vectors.ravel()))
        return self._by_case(parts)

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """Functions, shape (local dofs, n), at the named points. Collective."""
        points = self.boundary.of_kind(Kind.POINT)
        result = np.zeros((len(points), values.shape[1]))
        for row, point in zip(result, points, strict=True):
            row += point.unit.ravel() @ values[self.space.dofs[point.cells].ravel()]
        return total(self.space.comm, result)

    @cached_property
    def totals(self) -> np.ndarray:
        """The sum of each case's vectors: the inflow that a load causes. Collective at first."""
        return total(self.space.comm, np.array([each.vectors.sum() for each in self.cases.columns]))
