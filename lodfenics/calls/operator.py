"""The `ExpectedOperator` class."""

import warnings
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import dolfinx
import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lodfenics.accuracy.plain_mean import plain_mean
from lodfenics.equation.diffusion import Equation
from lodfenics.equation.sources import cell_integrals, nodal_load
from lodfenics.hierarchy import elements, haar
from lodfenics.hierarchy.public import Hierarchy, around, grid_of, origin_of
from lodfenics.sampling.draws import Draws, as_field, sample_count
from lodfenics.sampling.team import form_team
from lodfenics.stored import operator_file
from lodfenics.stored.average import Average
from lodfenics.stored.cross import cut_of
from lodfenics.stored.errors import Errors
from lodfenics.stored.reconstruction import Reconstruction
from lodfenics.support.files import PathLike, as_path
from lodfenics.support.messages import LodWarning
from lodfenics.support.parallel import WORLD, Comm, on_root, together, total

_MOST_FUNCTIONS = 500  # In parallel each takes communicators, of which MPICH has 2048.


@dataclass(frozen=True)
class Verification:
    """`apply(f)` beside a plain DOLFINx loop over the same samples.

    Attributes:
        error: The relative L2 distance from the loop's mean.
        cell_error: The same from that mean's averages over the cells of level L, which leaves
            only truncation, localization and the projection of f.
        reference: The loop's mean, a P1/Q1 function.
    """

    error: float
    cell_error: float
    reference: fem.Function


class ExpectedOperator:
    """The map from a source f to E[u], as `compress` and `load` return it.

    A source is a number, a `Function`, a UFL expression, `Wells`, or a callable of `x` that is
    taken at the fine cells' midpoints. All methods are collective on the ranks of `mesh`.
    """

    def __init__(self, hierarchy: Hierarchy, equation: Equation, average: Average) -> None:
        self._hierarchy, self._grid = hierarchy, grid_of(hierarchy)
        self._equation = equation
        self._average = average
        self._haar = self._grid.haar(self.level)
        self._counts = self._grid.counts(self.level)

    @property
    def matrix(self) -> sparse.csr_array:
        """Symmetric, in the L2-orthonormal Haar basis, ordered by level. On every rank."""
        return self._average.matrix

    @property
    def level(self) -> int:
        """The paper's L."""
        return self._average.cross.level

    @property
    def cut(self) -> int:
        """Block (l, k) of the matrix is kept where l + k <= cut."""
        return self._average.cross.cut

    @property
    def hierarchy(self) -> Hierarchy:
        """The levels."""
        return self._hierarchy

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The fine mesh."""
        return self._grid.mesh

    @property
    def errors(self) -> Errors | None:
        """The estimates, if `compress` had `estimate_errors=True` or a `tolerance`."""
        return self._average.errors

    @property
    def info(self) -> dict[str, Any]:
        """How it was made: field, samples, seed, method and more, as JSON values."""
        return deepcopy(self._average.info)

    @overload
    def apply(self, f: list[Any] | tuple[Any, ...]) -> list[fem.Function]: ...
    @overload
    def apply(self, f: Any) -> fem.Function: ...
    def apply(self, f: Any) -> fem.Function | list[fem.Function]:
        """E[u] in DG0, constant on the cells of level L. A list of sources gives a list."""
        if not isinstance(f, list | tuple):
            return self._function(self.cell_means([f])[:, 0], "mean")
        if self._grid.comm.size > 1 and len(f) > _MOST_FUNCTIONS:
            raise ValueError(
                f"MPI cannot keep {len(f)} Functions alive. Apply up to {_MOST_FUNCTIONS} sources "
                "at a time, or use cell_means."
            )
        return [self._function(means, "mean") for means in self.cell_means(f).T]

    def cell_means(self, sources: Sequence[Any]) -> np.ndarray:
        """E[u] on the cells of level L, shape (cells, sources), on every rank."""
        if not isinstance(sources, list | tuple):
            raise TypeError("cell_means takes a list of sources.")
        solutions = self.matrix @ self._coefficients(sources) + self._average.response[:, None]
        return haar.synthesise(self._haar, solutions)

    def reconstruct(self, f: Any) -> fem.Function:
        """The P1/Q1 function of least Dirichlet energy with the cell means of `apply(f)`.

        It takes the Dirichlet values. The first call factors a matrix, which later ones reuse.
        """
        means = self.cell_means([f])[:, 0]
        if self.cut < cut_of("relaxed", self.level) and self._grid.comm.rank == 0:
            warnings.warn(
                f"With the cut {self.cut} on level {self.level}, the gradient of reconstruct does "
                'not converge. Compress with truncation="relaxed" rather than "standard".',
                LodWarning,
                stacklevel=2,
            )
        values = self._reconstruction(means)
        return self._grid.nodal_function(values, "mean")

    @cached_property
    def _reconstruction(self) -> Reconstruction:
        return Reconstruction(self._equation, self.level)

    def standard_error(self, f: Any) -> fem.Function:
        """The sampling error of `apply(f)` on each cell, in DG0.

        `apply(f)` plus and minus `errors.quantile` times this is a 95% interval for the value that
        infinitely many samples would give. It does not cover the compression error.
        """
        cross, scatter = self._average.cross, self._average.scatter
        if len(scatter) == 0:
            raise ValueError(
                "This operator has no estimate of its sampling error. Compress with "
                "estimate_errors=True, and two or more samples without weights."
            )
        source = self._coefficients([f])[:, 0]
        spread = np.transpose(
            [cross.multiply(row, source) + cross.response(row) for row in scatter]
        )
        errors = np.linalg.norm(haar.synthesise(self._haar, spread), axis=1)
        return self._function(errors, "standard_error")

    def verify(self, coefficient: Any, f: Any, *, comm: Comm | None = None) -> Verification:
        """Compare `apply(f)` with a plain DOLFINx loop over the same samples.

        Args:
            coefficient: The one that `compress` had.
            f: A source.
            comm: Ranks among which to deal the samples, as for `compress`.
        """
        grid, info, field = self._grid, self._average.info, as_field(coefficient)
        team = form_team(grid, comm)
        with together(team.comm):
            if repr(field) != info["field"]:
                raise ValueError(f"The operator was made from {info['field']}, not from {field}.")
            count = sample_count(field, info["samples"], 0)
            draws = Draws(self._hierarchy, field, info["seed"], info["scramblings"])
            means, load = (
                self.cell_means([f])[:, 0],
                nodal_load(grid, origin_of(self._hierarchy), f),
            )
        reference = plain_mean(team, self._equation, draws, load, count)
        fine, masses = reference.x.array[grid.dofs], grid.integrate(elements.mass)
        misses = fine - np.repeat(means, self._counts)[:, None]
        squares = np.array(
            [np.einsum("ni,nij,nj->", part, masses, part) for part in (fine, misses)]
        )
        size, distance = np.sqrt(total(grid.comm, squares))
        measures = self._haar[-1].measures
        coarse = grid.sum_over(self.level, (fine * grid.loads).sum(axis=1)) / measures
        cell_distance = np.sqrt(np.square(coarse - means) @ measures)
        return Verification(
            float(distance / (size or 1)), float(cell_distance / (size or 1)), reference
        )

    def linear_operator(self) -> LinearOperator:
        """The map from f to E[u] on the values of the cells of level L, for SciPy. Local.

        It leaves out the response to the boundary data, which is `cell_means([0])`.
        """
        weights = sparse.diags_array(self._haar[-1].measures)

        def forward(values: np.ndarray) -> np.ndarray:
            return self._from_integrals(weights @ values)

        def transposed(values: np.ndarray) -> np.ndarray:
            return weights @ self._from_integrals(np.asarray(values, dtype=float))

        return LinearOperator(self.matrix.shape, forward, transposed, forward, float, transposed)

    def petsc_matrix(self) -> PETSc.Mat:
        """The same map as a shell matrix on the PETSc vectors of DG0 functions on `mesh`."""
        grid = self._grid

        def product(given: np.ndarray, before: Any, after: Any) -> np.ndarray:
            integrals = grid.sum_over(self.level, given[grid.cell_dofs] * before)
            result = np.empty(len(given))
            result[grid.cell_dofs] = (
                np.repeat(self._from_integrals(integrals), self._counts) * after
            )
            return result

        layout = len(grid.cell_dofs), grid.levels.cells
        shell = _Shell(
            lambda given: product(given, grid.measures, 1.0),
            lambda given: product(given, 1.0, grid.measures),
        )
        matrix = PETSc.Mat().createPython((layout, layout), shell, comm=grid.comm)
        matrix.setUp()
        return matrix

    def save(self, path: PathLike) -> None:
        """Write one `.npz` file. If that fails, an older file of this name stays whole."""
        operator_file.save(as_path(path), self._equation, self._average)

    def _coefficients(self, sources: Sequence[Any]) -> np.ndarray:
        integrals = np.empty((self.matrix.shape[0], len(sources)))
        for column, source in enumerate(sources):
            fine = cell_integrals(self._grid, origin_of(self._hierarchy), source)
            integrals[:, column] = self._grid.sum_over(self.level, fine)
        return haar.analyse(self._haar, integrals)

    def _from_integrals(self, integrals: np.ndarray) -> np.ndarray:
        return haar.synthesise(self._haar, self.matrix @ haar.analyse(self._haar, integrals))

    def _function(self, means: np.ndarray, name: str) -> fem.Function:
        return self._grid.cell_function(np.repeat(means, self._counts), name)

    def __repr__(self) -> str:
        return str(self._average)


@dataclass(frozen=True)
class _Shell:
    """What petsc4py calls for a product."""

    forward: Callable[[np.ndarray], np.ndarray]
    transposed: Callable[[np.ndarray], np.ndarray]

    def mult(self, _: PETSc.Mat, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.forward(given.array_r)

    def multTranspose(self, _: PETSc.Mat, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.transposed(given.array_r)


def load(path: PathLike, comm: Comm = WORLD) -> ExpectedOperator:
    """Read a saved operator, on any number of ranks. Collective."""
    file = as_path(path)
    stored = on_root(comm, lambda: operator_file.read(file))
    equation = operator_file.rebuild(stored, comm)
    return ExpectedOperator(around(equation.grid), equation, stored.average)
