"""The operator with the fine mesh's resolution: G = A0^-1 + A0^-1 P^T K P A0^-1."""

from dataclasses import dataclass, replace

import numpy as np

from lodfenics.condensation.direct import TreeCholesky
from lodfenics.equation.diffusion import Equation
from lodfenics.equation.drives import Data
from lodfenics.hierarchy.clusters import Clusters
from lodfenics.hierarchy.grid import Grid
from lodfenics.hierarchy.means import Means
from lodfenics.stored.cross import Cross
from lodfenics.stored.point_basis import PointBasis
from lodfenics.support import solvers

_PREONLY = {"ksp_type": "preonly", "pc_type": "none"}


@dataclass(frozen=True)
class Correction:
    """What defines G. Arrays over the fine cells are a rank's share, or in a file all of them.

    Attributes:
        reference: The coefficient of A0: a number or a matrix for each fine cell.
        density: The weight of each fine cell in the means P, or None if they are not weighted.
        clusters: The cells of those means, or None if they are the hierarchy's.
        vector: K as a sample vector. Its responses are sources that correct the reference's, and
            its readings the mean's less the reference's.
        readings: The mean's own.
        points: What the named points add.
        misfit: The greatest over the least ratio of the mean response to the reference's, among
            the functions of the dense levels. It is near 1 where the reference suits the samples.
    """

    reference: np.ndarray
    density: np.ndarray | None
    clusters: Clusters | None
    vector: np.ndarray
    readings: np.ndarray
    points: PointBasis
    misfit: float

    def share_of(self, grid: Grid) -> "Correction":
        """This rank's share of one that has all fine cells."""
        cells = slice(grid.start, grid.end)
        density = None if self.density is None else self.density[cells].copy()
        clusters = None if self.clusters is None else self.clusters.on(cells)
        reference = self.reference[cells].copy()
        return replace(self, reference=reference, density=density, clusters=clusters)

    def means(self, grid: Grid, level: int) -> Means:
        """The map P. Collective."""
        return Means(grid, level, self.density, self.clusters)


class CorrectedSolver:
    """Applies G. A0 is factored once. All is collective.

    Attributes:
        means: The map P.
    """

    def __init__(
        self,
        equation: Equation,
        cross: Cross,
        correction: Correction,
        options: solvers.Options,
        factors_fit: bool,
    ) -> None:
        """By default the KSP applies the condensation's factors, or else it is CG with GAMG."""
        self._equation = equation
        self._cross = cross
        self._vector = correction.vector
        self._points = correction.points
        self.means = correction.means(equation.grid, cross.level)
        is_chosen = any(name.startswith(("pc_", "mat_")) for name in options.keys_for("reference"))
        defaults = solvers.GAMG if not factors_fit else solvers.MUMPS if is_chosen else _PREONLY
        family = solvers.Family("reference", defaults, options)
        self._solver = equation.plain_solver(family)
        if defaults is _PREONLY:
            factors = TreeCholesky(equation)
            factors.set(correction.reference)
            self._solver.set_factored(correction.reference, factors)
        else:
            self._solver.set(correction.reference)
        if family.given:  # PETSc reads some options only in a first solve.
            self._solver.solve(np.ones((len(equation.grid.points), 1)))
            family.note_use()
        self._drive_loads = equation.drive_loads(correction.reference)

    def uncorrected(self, loads: np.ndarray) -> np.ndarray:
        """A0^-1 times balanced loads."""
        return self._solver.solve(loads)

    def split(self, plain: np.ndarray, data: Data | None) -> tuple[np.ndarray, np.ndarray]:
        """`uncorrected` solutions and data as what the samples know, in a column for each.

        Returns:
            P A0^-1 of the loads less their wells at the named points, and the drives' amounts with
            those wells.
        """
        rest, rates = self._points.split(self.means.of(plain), self._equation.at_points(plain))
        return rest, self._amounts(data, rates)

    def _amounts(self, data: Data | None, rates: np.ndarray) -> np.ndarray:
        drives = self._equation.drives
        result = np.zeros((len(drives), rates.shape[1]))
        result[drives.points] = rates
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
        if not cross.drives:
            return sources, np.zeros_like(amounts)
        responses = cross.responses(vector)
        signs = self._equation.drives.signs[:, None]
        changes = cross.readings(vector) @ amounts - signs * (responses @ rest)
        return sources + responses.T @ amounts, changes

    def solve(
        self, loads: np.ndarray, data: Data | None = None, vector: np.ndarray | None = None
    ) -> np.ndarray:
        """G times loads of shape (local dofs, n), plus the mean response to any data."""
        loads = self._equation.balanced(loads, data)
        sources, changes = self.corrections(*self.split(self.uncorrected(loads), data), vector)
        if data is not None and not self._cross.drives:
            sources += self._cross.response(self._vector)[:, None]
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
            changes: What is to be added to their readings, of which the points' count.
            loads: Shape (local dofs, columns).
            data: For all columns.
        """
        equation = self._equation
        sources, rates = self._points.meeting(sources, changes[equation.drives.points])
        corrected = self.means.added_to(loads, sources)
        for column, amounts in zip(corrected.T, self._amounts(data, rates).T, strict=True):
            if amounts.any():
                column += self._drive_loads @ amounts
        solutions = self._solver.solve(corrected)
        if data is not None:
            solutions += equation.offset(data)[:, None]
        return equation.centred(solutions)

    def close(self) -> None:
        """Release the solver."""
        self._solver.close()
