"""The map P from functions on the fine mesh to their Haar coefficients, and its transpose."""

from functools import cached_property

import numpy as np
from scipy import sparse

from lodfenics.hierarchy import haar
from lodfenics.hierarchy.clusters import Clusters
from lodfenics.space.space import Space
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
        haar: The basis, by level. Each component has its own copy of every cell.
    """

    def __init__(
        self,
        space: Space,
        level: int,
        density: np.ndarray | None = None,
        clusters: Clusters | None = None,
    ) -> None:
        """With a density the means are *weighted*, with clusters *adapted*, and else *plain*."""
        self._space = space
        self._mesh = mesh = space.mesh
        self._level = level
        self.density = density
        self.clusters = clusters
        self.loads = space.loads
        measures = mesh.measures
        if density is not None:
            self.loads = space.loads * density[:, None]
            measures = measures * density
        if self.are_plain:
            levels = mesh.haar(level)
        else:
            levels = [haar.first_level(self._sum_over(0, measures))]
            for finer in range(1, level + 1):
                sums = self._sum_over(finer, measures)
                levels.append(haar.uneven_level(sums, self._parents(finer)))
        self.haar = [each.for_components(space.components) for each in levels]

    @property
    def are_plain(self) -> bool:
        """Whether they are those of the paper."""
        return self.density is None and self.clusters is None

    def _parents(self, level: int) -> np.ndarray:
        if self.clusters is None:
            return self._mesh.parents(level)
        return self.clusters.parents(ADAPTED_SIZES[level], ADAPTED_SIZES[level - 1])

    def cells(self, level: int) -> np.ndarray:
        """The cell of a level that each fine cell lies in. Local."""
        if self.clusters is None:
            return self._mesh.ancestors(level)
        return self.clusters.labels(ADAPTED_SIZES[level])

    def sum_over(self, level: int, values: np.ndarray) -> np.ndarray:
        """Sum one value per fine cell over each cell of a level, for each component."""
        return np.repeat(self._sum_over(level, values), self._space.components)

    def _sum_over(self, level: int, values: np.ndarray) -> np.ndarray:
        mesh = self._mesh
        if self.clusters is None:
            return mesh.sum_over(level, values)
        sums = np.bincount(self.cells(level), values, ADAPTED_SIZES[level])
        return total(mesh.comm, sums.astype(float))

    def parts(self, count: int) -> np.ndarray:
        """The same for any number of cells, which are nested with those of the levels. Local."""
        if self.clusters is not None:
            return self.clusters.labels(count)
        mesh = self._mesh
        positions = np.arange(1, mesh.levels.cells)
        cuts = positions[np.argsort(mesh.levels.depths(positions), kind="stable")[: count - 1]]
        return np.searchsorted(np.sort(cuts), np.arange(mesh.start, mesh.end), side="right")

    def indicators(self, level: int) -> sparse.csr_array:
        """As rows, the loads of the source 1 on each cell of a level. Local."""
        cells = len(self.haar[level].measures) // self._space.components
        return self._space.indicator_loads(self.cells(level), cells, self.loads)

    def part_indicators(self, count: int) -> sparse.csr_array:
        """The same for so many `parts`. Local."""
        return self._space.indicator_loads(self.parts(count), count, self.loads)

    @cached_property
    def _integrals(self) -> sparse.csr_array:
        return self.indicators(self._level)

    def of(self, values: np.ndarray) -> np.ndarray:
        """P: the Haar coefficients, on all ranks, of values of shape (local dofs, n)."""
        integrals = np.ascontiguousarray(self._integrals @ values)
        return haar.analyse(self.haar, total(self._space.comm, integrals))

    def as_loads(self, coefficients: np.ndarray) -> np.ndarray:
        """P^T: this rank's loads, shape (local dofs, n), of sources with Haar coefficients."""
        return self._integrals.T @ haar.synthesise(self.haar, coefficients)

    @cached_property
    def of_one(self) -> np.ndarray:
        """The Haar coefficients of the function 1. Those beyond level 0 are exactly 0."""
        result = np.zeros(len(self.haar[-1].measures))
        coarsest = self.haar[0].measures
        result[: len(coarsest)] = np.sqrt(coarsest)
        return result
