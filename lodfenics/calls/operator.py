"""The `ExpectedOperator` class."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import cached_property, partial
from typing import Any, overload

import dolfinx
import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lodfenics.accuracy.errors import Errors
from lodfenics.answers import caveats, linear_maps, verification
from lodfenics.answers.distribution import Distribution
from lodfenics.answers.kept import Distributions, Sources
from lodfenics.answers.kept_vectors import CompressedDistributions
from lodfenics.answers.margins import Margins
from lodfenics.answers.questions import Questions
from lodfenics.answers.reconstruction import Reconstruction
from lodfenics.answers.verification import Verification
from lodfenics.correction.fine_solver import BATCH, FineSolver
from lodfenics.diffusion.equation import DiffusionEquation
from lodfenics.diffusion.values import data_for
from lodfenics.equation.boundary import Name
from lodfenics.equation.load_cases import Data
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import haar
from lodfenics.hierarchy.public import Hierarchy, origin_of
from lodfenics.sampling.contrast import contrast
from lodfenics.sampling.team import form_team
from lodfenics.space.means import Means
from lodfenics.space.sources import cell_integrals, nodal_load
from lodfenics.storage import operator_file
from lodfenics.storage.average import Average
from lodfenics.storage.samples import KeptVectors
from lodfenics.support.arguments import choice
from lodfenics.support.files import PathLike, as_path
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import Comm, together

_MOST_FUNCTIONS = 500  # In parallel each takes communicators, of which MPICH has 2048.
_ANSWERS = ("apply", "solve")

type Values = Mapping[Any, Any] | None


def _check_answer(of: Any, values: Values) -> None:
    if choice("of", of, (*_ANSWERS, "inflow")) == "apply" and values is not None:
        raise ValueError('apply takes no values. Give of="solve".')


class ExpectedOperator:
    """The map from a source f to E[u], as `compress` and `load` return it.

    `solve` has the fine mesh's resolution. `apply`, `reconstruct` and `matrix` are the paper's.

    A source is a number, a `Function`, a UFL expression, `Wells`, or a callable of `x` that is
    taken at the fine cells' midpoints. `values` replaces the heads or fluxes of some groups: by
    numbers, by any other flux, or by the stated heads shifted and scaled.

    The methods are collective on the ranks of `mesh`, and the properties are local.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        problem: Problem,
        average: Average,
        fine_solver: FineSolver | None,
    ) -> None:
        self._hierarchy = hierarchy
        self._problem = problem
        self._space = problem.space
        self._mesh = problem.mesh
        self._average = average
        self._fine_solver = fine_solver
        self._means = Means(self._space, self.level)
        self._haar = self._means.haar
        self._reconstruction: Reconstruction | None = None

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
        return self._mesh.domain

    @property
    def errors(self) -> Errors | None:
        """The estimates for `apply`, if `compress` had `estimate_errors=True` or a tolerance."""
        return self._average.errors

    @property
    def solve_errors(self) -> Errors | None:
        """The same for `solve`."""
        return self._average.solve_errors

    @property
    def info(self) -> dict[str, Any]:
        """How it was made: field, samples, seed, method and more, as JSON values."""
        return deepcopy(self._average.info)

    @overload
    def solve(
        self, f: list[Any] | tuple[Any, ...], values: Values = None
    ) -> list[fem.Function]: ...
    @overload
    def solve(self, f: Any, values: Values = None) -> fem.Function: ...
    def solve(self, f: Any, values: Values = None) -> fem.Function | list[fem.Function]:
        """E[u] in P1/Q1, with the fine mesh's resolution.

        The first call fits a reference coefficient and factors its matrix. After that, a source
        costs two substitutions and a sparse product.

        Args:
            f: A source. A list of them gives a list, and is faster than one at a time.
            values: By group, for all sources.
        """
        sources = self._listed(f)
        data = self._data(values)
        functions = []
        for first in range(0, len(sources), BATCH):
            loads = self._loads(sources[first : first + BATCH], data)
            solutions = self._solvable().solve(loads, data)
            functions += [self._space.function(column, "mean") for column in solutions.T]
        return functions if isinstance(f, list | tuple) else functions[0]

    def inflow(self, f: Any, values: Values = None) -> dict[Name, float]:
        """The mean inflow through each group with a condition. With f, they add up to 0.

        The default boundary is called `"boundary"`. A reaction is called `"leakage"`, or goes by
        its zones.

        Args:
            f: A source.
            values: By group.
        """
        data = self._data(values)
        return self._questions.inflow(self._loads([f], data)[:, 0], data)

    def capture(self, group: Name) -> fem.Function:
        """In P1/Q1, the mean share of a well's pumping at x that comes through a group.

        Args:
            group: A key of `inflow`, but not that of a flux.
        """
        self._warn_of_reference()
        return self._space.function(self._questions.capture(group), "capture")

    def distribution(self, f: Any, values: Values = None) -> Distribution:
        """The solutions and inflows of the samples that `compress` has kept.

        They are exact for any source. It is quick for wells at the named points, beside a source
        that is constant or that the last call had. Any other takes one solve for each sample.

        Args:
            f: A source. It may be a random field, also as the `background` of `Wells`. That is
                independent of the coefficient, and of an `Ensemble`, source i goes with sample i.
            values: By group.
        """
        return self._distributions.of(f, self._questions.data(values))

    @overload
    def apply(self, f: list[Any] | tuple[Any, ...]) -> list[fem.Function]: ...
    @overload
    def apply(self, f: Any) -> fem.Function: ...
    def apply(self, f: Any) -> fem.Function | list[fem.Function]:
        """The paper's E[u] in DG0, constant on the cells of level L.

        Args:
            f: A source. A list of them gives a list.
        """
        functions = [self._function(means, "mean") for means in self.cell_means(self._listed(f)).T]
        return functions if isinstance(f, list | tuple) else functions[0]

    def cell_means(self, sources: Sequence[Any]) -> np.ndarray:
        """The values of `apply` on the cells of level L, shape (cells, sources), on every rank.

        Args:
            sources: A list of any length.
        """
        if not isinstance(sources, list | tuple):
            raise TypeError("cell_means takes a list of sources.")
        means = self._cell_means(sources)
        if self._has_high_contrast and self._speaks:
            caveats.warn_of_contrast(self._average.cross, self._contrast)
        if self._speaks:
            caveats.warn_of_wells(self._average.cross, sources)
        return means

    def reconstruct(self, f: Any) -> fem.Function:
        """The P1/Q1 function of least Dirichlet energy with the cell means of `apply(f)`.

        It takes the Dirichlet values. The first call factors a matrix, which later ones reuse.

        Args:
            f: A source.
        """
        means = self.cell_means([f])[:, 0]
        if self._speaks:
            caveats.warn_of_gradient(self._average.cross)
        self._reconstruction = self._reconstruction or Reconstruction(self._problem, self.level)
        return self._space.function(self._reconstruction.function(means), "mean")

    def standard_error(self, f: Any, *, of: str = "apply", values: Values = None) -> Any:
        """The sampling error of an answer, in that answer's form.

        The answer plus and minus `errors.quantile` times this is a 95% interval for the value that
        infinitely many samples would give. It does not cover the compression error, as `margin`
        does.

        Args:
            f: A source.
            of: `"apply"`, `"solve"` or `"inflow"`.
            values: By group, for the last two.
        """
        average = self._average
        cross = average.cross
        _check_answer(of, values)
        if len(average.scatter) == 0:
            raise ValueError(
                "This operator has no estimate of its sampling error. Build it with error "
                "estimates (estimate_errors), and from two or more samples without weights."
            )
        if of != "apply":
            data = self._questions.data(values)
            load = self._loads([f], data)[:, 0]
            if of == "inflow":
                return self._questions.inflow_error(load, data)
            return self._space.function(self._questions.solve_error(load, data), "standard_error")
        source = self._haar_coefficients([f])[:, 0]
        scatter = self._problem.unpinned(cross, average.scatter, self._means)
        rows = [cross.multiply(row, source) + cross.response(row) for row in scatter]
        moves = haar.synthesise(self._haar, np.transpose(rows))
        return self._function(np.linalg.norm(moves, axis=1), "standard_error")

    def margin(self, f: Any, of: str = "solve", values: Values = None) -> Any:
        """The half-width of a 95% interval about an answer, in that answer's form.

        It covers sampling and compression, and not the fine mesh's own error. It takes a solve for
        each of 8 to 64 pilot samples, and the first call also compresses these.

        Args:
            f: A source.
            of: `"solve"`, `"inflow"` or `"apply"`.
            values: By group, for the first two.
        """
        _check_answer(of, values)
        margins = self._margins
        if self._average.info["heavy_tails"] and self._speaks:
            caveats.warn_of_tails()
        data = self._data(values)
        load = self._loads([f], data)[:, 0]
        if of == "inflow":
            return margins.of_inflow(load, data)
        found = margins.of_solve(load, data)
        if of == "solve":
            return self._space.function(found, "margin")
        # The mean solution is within that margin of `solve`, which is so far from `apply`.
        dofs = self._space.dofs
        means = self._cell_means([f])[self._mesh.ancestors(self.level)]
        distances = np.abs(self._solvable().solve(load[:, None], data)[dofs, 0] - means)
        greatest = self._mesh.greatest_over(self.level, (distances + found[dofs]).max(axis=1))
        return self._function(greatest, "margin")

    def verify(self, coefficient: Any, f: Any, *, comm: Comm | None = None) -> Verification:
        """Compare `solve(f)` and `apply(f)` with a plain DOLFINx loop over the same samples.

        For a multilevel operator, that is the telescoping sum of such loops on its meshes and
        coarse models.

        Args:
            coefficient: The one that `compress` had.
            f: A source.
            comm: Ranks among which to deal the samples, as for `compress`.
        """
        team = form_team(self._mesh, comm)
        with together(team.comm):
            draws = verification.draws_of(self._hierarchy, self._problem, self.info, coefficient)
            means = self._cell_means([f])[:, 0]
            data = self._problem.data
            loads = self._loads([f], data)
            solution = None
            if self._fine_solver:
                solution = self._fine_solver.solve(loads, data)[:, 0]
        reference = verification.plain_loop(team, self._problem, self._average, draws, loads[:, 0])
        return verification.compare(self._problem, self.level, reference, means, solution)

    def linear_operator(self, *, of: str = "apply") -> LinearOperator:
        """The map from f to E[u] for SciPy, without the response to the boundary data.

        Args:
            of: For `"apply"` it acts on the values of the cells of level L, and is local. For
                `"solve"` it acts on all dofs of P1/Q1 in DOLFINx's global order, and all ranks
                must call it with the same vectors.
        """
        if choice("of", of, _ANSWERS) == "solve":
            return self._on_vertices().for_scipy()
        return linear_maps.on_level(self._haar[-1].measures, self._from_integrals).for_scipy()

    def petsc_matrix(self, *, of: str = "apply") -> PETSc.Mat:
        """The same map as a shell matrix on the PETSc vectors of functions on `mesh`.

        Args:
            of: `"apply"`, for DG0 functions, or `"solve"`, for P1/Q1 functions.
        """
        if choice("of", of, _ANSWERS) == "solve":
            return self._on_vertices().for_petsc()
        return linear_maps.on_cells(self._space, self.level, self._from_integrals).for_petsc()

    def save(self, path: PathLike) -> None:
        """Write one `.npz` file. If that fails, an older file of this name stays whole.

        Args:
            path: The file's name.
        """
        file = as_path(path)
        if self._problem.stiffness is not DiffusionEquation.stiffness:
            raise ValueError("Only the operator of a Diffusion can be saved.")
        correction = self._fine_solver.correction if self._fine_solver else None
        operator_file.save(file, self._problem, self._average, correction)

    def close(self) -> None:
        """Free the factors of `solve` and `reconstruct` now. A later call makes them again."""
        for solver in (self._fine_solver, self._reconstruction):
            if solver is not None:
                solver.close()
        self._reconstruction = None

    @property
    def _speaks(self) -> bool:
        return self._mesh.comm.rank == 0

    @cached_property
    def _contrast(self) -> float:
        """Of the reference inside the cells of level L. Collective on first use."""
        if self._fine_solver is None:
            return 1.0
        return contrast(self._mesh, self.level, self._fine_solver.logs)

    @property
    def _has_high_contrast(self) -> bool:
        return caveats.spoils_plain_means(self._contrast, self._average.cross, self._mesh.kind.dim)

    def _solvable(self) -> FineSolver:
        if self._fine_solver is None:
            raise ValueError(
                "This operator was built by lodfenics 0.1, which kept nothing for solve. Build it "
                "again with the same arguments, which its info lists; apply and reconstruct "
                "work as they did."
            )
        return self._fine_solver

    @cached_property
    def _questions(self) -> Questions:
        read_values = partial(data_for, self._hierarchy, self._problem)
        return Questions(self._problem, self._average, self._solvable(), read_values)

    @cached_property
    def _distributions(self) -> Distributions | CompressedDistributions:
        kept = self._average.kept
        if kept is None:
            raise ValueError(
                Message(
                    "This operator has kept no samples for a distribution. Build it with ",
                    Argument("keep", 200),
                    " or so.",
                )
            )
        self._questions.require_groups()
        fine_solver = self._solvable()
        sources = Sources(self._hierarchy, fine_solver, self._average.info)
        if isinstance(kept, KeptVectors):
            return CompressedDistributions(sources, fine_solver, kept, self._questions)
        return Distributions(sources, fine_solver, kept, self._questions.caveats)

    @cached_property
    def _margins(self) -> Margins:
        return Margins(self._solvable(), self._average, self._questions)

    def _data(self, values: Values) -> Data:
        """For an answer with the fine mesh's resolution, whose caveats it gives."""
        data = self._questions.data(values)
        self._warn_of_reference()
        return data

    def _warn_of_reference(self) -> None:
        info = self._average.info
        has_plain_means = info["samples"] > 1 and not (
            info["weighted_means"] or info["adapted_means"]
        )
        if has_plain_means and self._has_high_contrast and self._speaks:
            caveats.warn_of_plain_means(self._contrast)
        misfit = self._solvable().correction.misfit
        if self._speaks:
            caveats.warn_of_misfit(misfit)

    def _listed(self, f: Any) -> Sequence[Any]:
        sources = f if isinstance(f, list | tuple) else [f]
        if self._mesh.comm.size > 1 and len(sources) > _MOST_FUNCTIONS:
            raise ValueError(
                f"MPI cannot keep {len(sources)} Functions alive. Take up to {_MOST_FUNCTIONS} "
                "sources at a time, or get arrays from linear_operator or cell_means."
            )
        return sources

    def _loads(self, sources: Sequence[Any], data: Data) -> np.ndarray:
        loads = [nodal_load(self._space, origin_of(self._hierarchy), source) for source in sources]
        loads = [sum(data.fluxes.values(), load) for load in loads]
        for load in loads:
            self._problem.null_space.require_balance(load, data)
        return np.array(loads).T

    def _on_vertices(self) -> linear_maps.LinearMap:
        return linear_maps.on_vertices(self._space, self._solvable().solve)

    def _haar_coefficients(self, sources: Sequence[Any]) -> np.ndarray:
        integrals = np.empty((self.matrix.shape[0], len(sources)))
        for column, source in enumerate(sources):
            fine = cell_integrals(self._space, origin_of(self._hierarchy), source)
            self._problem.null_space.require_balance(fine, self._problem.data)
            integrals[:, column] = self._space.sum_over(self.level, fine)
        return haar.analyse(self._haar, integrals)

    def _cell_means(self, sources: Sequence[Any]) -> np.ndarray:
        solutions = self.matrix @ self._haar_coefficients(sources) + self._average.response[:, None]
        return haar.synthesise(self._haar, solutions)

    def _from_integrals(self, integrals: np.ndarray) -> np.ndarray:
        return haar.synthesise(self._haar, self.matrix @ haar.analyse(self._haar, integrals))

    def _function(self, means: np.ndarray, name: str) -> fem.Function:
        return self._space.constant_function(self.level, means, name)

    def __repr__(self) -> str:
        return str(self._average)
