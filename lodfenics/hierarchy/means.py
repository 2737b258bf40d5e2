"""The map P from functions on the fine mesh to their Haar coefficients, and its transpose."""

from functools import cached_property

import numpy as np
from scipy import sparse

from lodfenics.hierarchy import haar
from lodfenics.hierarchy.clusters import Clusters
from lodfenics.hierarchy.grid import Grid
from lodfenics.support.parallel import total

# The number of clusters on each level of adapted means. From 64 on, a tolerance picks among them.
ADAPTED_SIZES = (1, 4, 16, 64, 128, 256, 512, 1024, 2048)
MOST_CLUSTERS = ADAPTED_SIZES[-1]  # Of any partition of a mesh


class Means:
    """A Haar basis up to a level, orthonormal for the measure density * dx. All is collective.

    Attributes:
        density: Positive on each fine cell, or None for 1.
        clusters: They take the place of the hierarchy's cells, in the `ADAPTED_SIZES`. Or None.
        loads: That measure's integrals of the nodal functions over each cell, shape (n, k).
        haar: The basis, by level.
    """

    def __init__(
        self,
        grid: Grid,
        level: int,
        density: np.ndarray | None = None,
        clusters: Clusters | None = None,
    ) -> None:
        """With a density the means are *weighted*, with clusters *adapted*, and else *plain*."""
        self._grid = grid
        self._level = level
        self.density = density
        self.clusters = clusters
        self.loads = grid.loads if density is None else grid.loads * density[:, None]
        if self.are_plain:
            self.haar = grid.haar(level)
            return
        measures = grid.measures if density is None else grid.measures * density
        self.haar = [haar.first_level(self.sum_over(0, measures))]
        for finer in range(1, level + 1):
            self.haar.append(
                haar.uneven_level(self.sum_over(finer, measures), self._parents(finer))
            )

    @property
    def are_plain(self) -> bool:
        """Whether they are those of the paper."""
        return self.density is None and self.clusters is None

    def _parents(self, level: int) -> np.ndarray:
        if self.clusters is None:
            return self._grid.parents(level)
        return self.clusters.parents(ADAPTED_SIZES[level], ADAPTED_SIZES[level - 1])

    def cells(self, level: int) -> np.ndarray:
        """The cell of a level that each fine cell lies in. Local."""
        if self.clusters is None:
            return self._grid.ancestors(level)
        return self.clusters.labels(ADAPTED_SIZES[level])

    def sum_over(self, level: int, values: np.ndarray) -> np.ndarray:
        """Sum one value per fine cell over each cell of a level."""
        grid = self._grid
        if self.clusters is None:
            return grid.sum_over(level, values)
        sums = np.bincount(self.cells(level), values, ADAPTED_SIZES[level])
        return total(grid.comm, sums.astype(float))

    def parts(self, count: int) -> np.ndarray:
        """The same for any number of cells, which are nested with those of the levels. Local."""
        if self.clusters is not None:
            return self.clusters.labels(count)
        grid = self._grid
        positions = np.arange(1, grid.levels.cells)
        cuts = positions[np.argsort(grid.levels.depths(positions), kind="stable")[: count - 1]]
        return np.searchsorted(np.sort(cuts), np.arange(grid.start, grid.end), side="right")

    def indicators(self, cells: np.ndarray, count: int) -> sparse.csr_array:
        """The integral of each local nodal function over each of some `cells` or `parts`. Local."""
        grid = self._grid
        entries = self.loads.ravel(), (np.repeat(cells, grid.dofs.shape[1]), grid.dofs.ravel())
        return sparse.csr_array(entries, (count, len(grid.points)))

    @cached_property
    def _integrals(self) -> sparse.csr_array:
        return self.indicators(self.cells(self._level), len(self.haar[-1].measures))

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
