"""The map P from functions on the fine mesh to their Haar coefficients, and its transpose."""

from functools import cached_property

import numpy as np
from scipy import sparse

from lodfenics.hierarchy import haar
from lodfenics.hierarchy.grid import Grid
from lodfenics.support.parallel import total


class Means:
    """The Haar basis up to a level, orthonormal for the measure density * dx. All is collective.

    Attributes:
        loads: That measure's integrals of the nodal functions over each cell, shape (n, k).
        haar: The basis, by level.
    """

    def __init__(self, grid: Grid, level: int, density: np.ndarray | None = None) -> None:
        """`density` is positive on each fine cell. Without it, the means are the plain ones."""
        self._grid = grid
        self._level = level
        if density is None:
            self.loads = grid.loads
            self.haar = grid.haar(level)
            return
        self.loads = grid.loads * density[:, None]
        measures = grid.measures * density
        self.haar = [haar.first_level(grid.sum_over(0, measures))]
        for finer in range(1, level + 1):
            self.haar.append(haar.uneven_level(grid.sum_over(finer, measures), grid.parents(finer)))

    @cached_property
    def _integrals(self) -> sparse.csr_array:
        """Of each local nodal function over each cell of the level, shape (cells, dofs)."""
        grid = self._grid
        cells = np.repeat(grid.ancestors(self._level), grid.dofs.shape[1])
        shape = len(self.haar[-1].measures), len(grid.points)
        return sparse.csr_array((self.loads.ravel(), (cells, grid.dofs.ravel())), shape)

    def of(self, values: np.ndarray) -> np.ndarray:
        """P: the Haar coefficients, on all ranks, of values of shape (local dofs, n)."""
        if values.flags.f_contiguous and values.size:
            # As PETSc returns them. SciPy would first transpose them, which takes longer.
            integrals = np.column_stack([self._integrals @ column for column in values.T])
        else:
            integrals = np.ascontiguousarray(self._integrals @ values)
        return haar.analyse(self.haar, total(self._grid.comm, integrals))

    def as_loads(self, coefficients: np.ndarray) -> np.ndarray:
        """P^T: this rank's loads, shape (local dofs, n), of sources with Haar coefficients."""
        return self._integrals.T @ haar.synthesise(self.haar, coefficients)

    def added_to(self, loads: np.ndarray | None, coefficients: np.ndarray) -> np.ndarray:
        """Any loads plus `as_loads(coefficients)`, column by column, as PETSc wants them."""
        sources = haar.synthesise(self.haar, coefficients)
        result = np.empty((len(self._grid.points), sources.shape[1]), order="F")
        for index, source in enumerate(sources.T):
            load = 0.0 if loads is None else loads[:, index]
            np.add(load, self._integrals.T @ source, out=result[:, index])
        return result

    @cached_property
    def of_one(self) -> np.ndarray:
        """The Haar coefficients of the function 1. Those beyond level 0 are exactly 0."""
        result = np.zeros(len(self.haar[-1].measures))
        coarsest = self.haar[0].measures
        result[: len(coarsest)] = np.sqrt(coarsest)
        return result
