"""The operator with the fine mesh's resolution: G = A0^-1 + A0^-1 P^T K P A0^-1."""

from dataclasses import dataclass

import numpy as np

from lodfenics.condensation.direct import TreeCholesky
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.grid import Grid
from lodfenics.hierarchy.means import Means
from lodfenics.stored.cross import Cross
from lodfenics.support import solvers

_PREONLY = {"ksp_type": "preonly", "pc_type": "none"}


@dataclass(frozen=True)
class Correction:
    """What defines G. Arrays over the fine cells are a rank's share, or in a file all of them.

    Attributes:
        reference: The coefficient of A0: a number or a matrix for each fine cell.
        density: The weight of each fine cell in the means P, or None for plain means.
        vector: K as a sample vector. Its response is a source that corrects the reference's.
        misfit: The greatest over the least ratio of the mean response to the reference's, among
            the functions of the dense levels. It is near 1 where the reference suits the samples.
        rim: The part of K that the outermost blocks add, where errors are estimated. Not stored.
    """

    reference: np.ndarray
    density: np.ndarray | None
    vector: np.ndarray
    misfit: float
    rim: np.ndarray | None = None

    def share_of(self, grid: Grid) -> "Correction":
        """This rank's share of one that has all fine cells."""
        cells = slice(grid.start, grid.end)
        density = None if self.density is None else self.density[cells].copy()
        return Correction(self.reference[cells].copy(), density, self.vector, self.misfit)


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
        self._rim = correction.rim
        self.means = Means(equation.grid, cross.level, correction.density)
        is_chosen = any(name.startswith(("pc_", "mat_")) for name in options.keys_for("reference"))
        defaults = solvers.GAMG if not factors_fit else solvers.MUMPS if is_chosen else _PREONLY
        family = solvers.Family("reference", defaults, options)
        self._solver = equation.plain_solver(family)
        if defaults is _PREONLY:
            factors = TreeCholesky(equation, correction.reference)
            self._solver.set_factored(correction.reference, factors)
        else:
            self._solver.set(correction.reference)
        if family.given:  # PETSc reads some options only in a first solve.
            self._solver.solve(np.ones((len(equation.lift), 1)))
            family.note_use()
        self._boundary_load = self._solver.boundary_load()[:, None] if equation.driven else 0.0

    def coefficients(self, loads: np.ndarray) -> np.ndarray:
        """P A0^-1, for loads of shape (local dofs, n)."""
        return self.means.of(self._solver.solve(loads))

    def solution_of(self, coefficients: np.ndarray) -> np.ndarray:
        """A0^-1 P^T: its transpose."""
        return self._solver.solve(self.means.as_loads(coefficients))

    def solve(self, loads: np.ndarray, *, with_data: bool) -> np.ndarray:
        """G times loads, and if `with_data` plus the mean response to the boundary data."""
        sources = self._cross.multiply(self._vector, self.coefficients(loads))
        if not with_data:
            return self._solver.solve(self.means.added_to(loads, sources))
        sources += self._cross.response(self._vector)[:, None]
        corrected = self.means.added_to(loads, sources)
        if self._equation.driven:
            corrected += self._boundary_load
        solutions = self._solver.solve(corrected)
        solutions += (self._equation.lift + self._equation.datum)[:, None]
        return solutions

    def rim(self, loads: np.ndarray) -> np.ndarray:
        """What the outermost blocks add to the solutions."""
        assert self._rim is not None
        return self.solution_of(self._cross.multiply(self._rim, self.coefficients(loads)))

    def close(self) -> None:
        """Release the solver."""
        self._solver.close()
