"""The operator with the fine mesh's resolution: G = A0^-1 + A0^-1 P^T K P A0^-1."""

from dataclasses import dataclass, replace

import numpy as np

from lodfenics.condensation.direct import TreeCholesky
from lodfenics.correction.point_basis import PointBasis
from lodfenics.equation.factorization import Factorization
from lodfenics.equation.load_cases import Data
from lodfenics.equation.plain import PlainSolver
from lodfenics.hierarchy.clusters import Clusters
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.space.space import Space
from lodfenics.support import solvers


@dataclass(frozen=True)
class Correction:
    """What defines G. Arrays over the fine cells are a rank's share, or in a file all of them.

    Attributes:
        reference: The coefficient of A0: a number or a matrix for each fine cell.
        density: The weight of each fine cell in the means P, or None if they are not weighted.
        clusters: The cells of those means, or None if they are the hierarchy's.
        vector: K as a sample vector. Its responses are sources that correct the reference's, and
            its outputs the mean's less the reference's.
        outputs: The mean's own.
        points: What the named points add.
        misfit: The greatest over the least ratio of the mean response to the reference's, among
            the functions of the dense levels. It is near 1 where the reference suits the samples.
    """

    reference: np.ndarray
    density: np.ndarray | None
    clusters: Clusters | None
    vector: np.ndarray
    outputs: np.ndarray
    points: PointBasis
    misfit: float

    def share_of(self, mesh: FineMesh) -> "Correction":
        """This rank's share of one that has all fine cells."""
        cells = slice(mesh.start, mesh.end)
        density = None if self.density is None else self.density[cells].copy()
        clusters = None if self.clusters is None else self.clusters.on(cells)
        reference = self.reference[cells].copy()
        return replace(self, reference=reference, density=density, clusters=clusters)

    def means(self, space: Space, level: int) -> Means:
        """The map P. Collective."""
        return Means(space, level, self.density, self.clusters)


class CorrectedSolver:
    """Applies G. A0 is factored once. All is collective.

    Attributes:
        means: The map P.
    """

    def __init__(self, factory: SamplerFactory, cross: Cross, correction: Correction) -> None:
        """With the condensation's factors, unless they do not fit or the user sets up a KSP."""
        self._problem = problem = factory.problem
        self._cross = cross
        self._vector = correction.vector
        self._points = correction.points
        self.means = correction.means(problem.space, cross.level)
        self._case_loads = problem.case_loads(correction.reference)
        options = factory.settings.petsc_options
        factors_fit = factory.factors_fit(cross)
        self._solver: Factorization
        if factors_fit and not options.keys_for("reference"):
            self._solver = TreeCholesky(problem)
            self._solver.factor(correction.reference)
            return
        defaults = solvers.MUMPS if factors_fit else solvers.GAMG
        family = solvers.Family("reference", defaults, options)
        self._solver = PlainSolver(problem, family)
        self._solver.factor(correction.reference)
        if family.given:  # PETSc reads some options only in a first solve.
            self._solver.solve(np.ones((problem.space.size, 1)))
            family.note_use()

    def uncorrected(self, loads: np.ndarray) -> np.ndarray:
        """A0^-1 times balanced loads."""
        return self._solver.solve(loads)

    def split(self, plain: np.ndarray, data: Data | None) -> tuple[np.ndarray, np.ndarray]:
        """`uncorrected` solutions and data as what the samples know, in a column for each.

        Returns:
            P A0^-1 of the loads less their wells at the named points, and the load cases' amounts
            with those wells.
        """
        rest, rates = self._points.split(self.means.of(plain), self._problem.at_points(plain))
        return rest, self._amounts(data, rates)

    def _amounts(self, data: Data | None, rates: np.ndarray) -> np.ndarray:
        cases = self._problem.cases
        result = np.zeros((len(cases), rates.shape[1]))
        result[cases.points] = rates
        return result if data is None else result + data.amounts[:, None]

    def corrections(
        self, rest: np.ndarray, amounts: np.ndarray, vector: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `finish` takes, from what `split` gives.

        A `vector` is the K of other samples, for the same reference.
        """
        cross = self._cross
        vector = self._vector if vector is None else vector
        sources = cross.multiply(vector, rest)
        responses = cross.responses(vector)
        signs = self._problem.cases.signs[:, None]
        changes = cross.outputs(vector) @ amounts - signs * (responses @ rest)
        return sources + responses.T @ amounts, changes

    def solve(
        self, loads: np.ndarray, data: Data | None = None, vector: np.ndarray | None = None
    ) -> np.ndarray:
        """G times loads of shape (local dofs, n), plus the mean response to any data."""
        loads = self._problem.null_space.balanced(loads, data)
        sources, changes = self.corrections(*self.split(self.uncorrected(loads), data), vector)
        return self.finish(sources, changes, loads, data)

    def finish(
        self,
        sources: np.ndarray,
        changes: np.ndarray,
        loads: np.ndarray | None = None,
        data: Data | None = None,
    ) -> np.ndarray:
        """The reference's solutions for any loads and data, corrected.

        Args:
            sources: Haar coefficients of what corrects their cell means, shape (n, columns).
            changes: What is to be added to their outputs, of which the points' count.
            loads: Shape (local dofs, columns).
            data: For all columns.
        """
        problem = self._problem
        sources, rates = self._points.meeting(sources, changes[problem.cases.points])
        corrected = self.means.as_loads(sources)
        if loads is not None:
            corrected += loads
        amounts = self._amounts(data, rates)
        if amounts.any():
            corrected += self._case_loads @ amounts
        solutions = self._solver.solve(corrected)
        if data is not None:
            solutions += problem.offset(data)[:, None]
        return problem.null_space.centred(solutions)

    def close(self) -> None:
        """Release the solver."""
        self._solver.close()
