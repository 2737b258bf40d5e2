"""Where the solutions live: the dofs, the mass matrix, and the way to and from `Function`s."""

import math
from functools import cached_property

import numpy as np
from dolfinx import fem
from scipy import sparse

from lodfenics.hierarchy import elements
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.support.parallel import route, total


class Space:
    """P1/Q1 for each of c components, on one rank's fine cells. Construction is collective.

    The components of a node follow each other, and so do those of a cell's constants. A *load* is
    this rank's part of a right side, on its owned and its ghost dofs.

    Attributes:
        shape: Of a value: () for a scalar, or (c,).
        function_space: DOLFINx's.
        dofs: The k local dofs of each cell, shape (cells, k).
        component: Of each of those k.
        size: The number of local dofs. The `owned` ones come first.
        global_size: That on all ranks together.
        vertices: The local vertex of each local dof.
        loads: The integral of each of a cell's basis functions, shape (cells, k).
    """

    def __init__(self, mesh: FineMesh, shape: tuple[int, ...] = ()) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.shape = shape
        self.components = count = math.prod(shape)
        self.function_space = mesh.function_space(1, shape)
        self._nodes = self.function_space.dofmap.index_map
        self.owned = count * self._nodes.size_local
        self.size = self.owned + count * self._nodes.num_ghosts
        self.global_size = count * self._nodes.size_global
        self.component = np.tile(np.arange(count, dtype=np.int32), mesh.corners.shape[1])
        nodes = self.function_space.dofmap.list[mesh.cell_index]
        self.dofs = count * self.on_dofs(nodes) + self.component
        self.loads = self.on_dofs(mesh.corner_measures)
        self.vertices = np.zeros(self.size, np.int32)
        self.vertices[self.dofs] = self.on_dofs(mesh.corners)

    def on_dofs(self, values: np.ndarray) -> np.ndarray:
        """From a value at each corner of some cells, that for each of their dofs."""
        if self.components == 1:
            return values
        return np.repeat(values, self.components, axis=1)

    @property
    def points(self) -> np.ndarray:
        """The coordinates of each local dof."""
        return self.mesh.points[self.vertices]

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each local dof's global number, which does not depend on the ranks."""
        count = self.components
        return count * self.mesh.vertices[self.vertices] + np.arange(self.size) % count

    def integrate(
        self,
        form: elements.Form,
        cells: np.ndarray | slice = slice(None),
        *,
        constants: np.ndarray | None = None,
        facets: np.ndarray | None = None,
    ) -> np.ndarray:
        """The element tensors of a form on some cells. `elements.integrate` has the rest."""
        mesh = self.mesh
        geometry = mesh.cell, mesh.points, mesh.corners[cells]
        return elements.integrate(form, *geometry, self.shape, constants=constants, facets=facets)

    def assemble(self, vectors: np.ndarray) -> np.ndarray:
        """The load of element vectors, shape (cells, k). Local."""
        return np.bincount(self.dofs.ravel(), vectors.ravel(), self.size).astype(float)

    @cached_property
    def masses(self) -> np.ndarray:
        """The element mass matrices. For a few products they spare the assembly of `mass`."""
        return self.integrate(elements.mass)

    @cached_property
    def mass(self) -> sparse.csr_array:
        """This rank's part of the mass matrix, on the local dofs."""
        per_cell = self.dofs.shape[1]
        rows = np.repeat(self.dofs, per_cell, axis=1).ravel()
        columns = np.tile(self.dofs, per_cell).ravel()
        entries = self.integrate(elements.mass).ravel()
        return sparse.csr_array((entries, (rows, columns)), (self.size, self.size))

    def constants(self, labels: np.ndarray) -> np.ndarray:
        """From the part of each cell, each dof's constant on its part, shape (cells, k)."""
        return self.components * labels[:, None] + self.component

    def indicator_loads(
        self, labels: np.ndarray, parts: int, loads: np.ndarray
    ) -> sparse.csr_array:
        """Element `loads` summed for each of those constants: shape (constants, local dofs)."""
        entries = loads.ravel(), (self.constants(labels).ravel(), self.dofs.ravel())
        return sparse.csr_array(entries, (self.components * parts, self.size))

    @cached_property
    def cell_loads(self) -> sparse.csc_array:
        """The matrix from the constants on the cells to their loads."""
        cells = self.mesh.size
        return self.indicator_loads(np.arange(cells), cells, self.loads).T

    def sum_over(self, level: int, values: np.ndarray) -> np.ndarray:
        """From values of shape (cells, c), their sums for each constant of a level. Collective."""
        return np.column_stack([self.mesh.sum_over(level, each) for each in values.T]).ravel()

    def integrals(self, level: int, function: np.ndarray) -> np.ndarray:
        """The same for the integrals of a function with values of shape (cells, k)."""
        parts = (self.loads * function).reshape(-1, self.mesh.corners.shape[1], self.components)
        return self.sum_over(level, parts.sum(axis=1))

    def constant_function(self, level: int, values: np.ndarray, name: str) -> fem.Function:
        """The DG0 function with a given value for each constant of a level. Collective."""
        by_cell = values.reshape(-1, *self.shape)
        return self.mesh.cell_function(np.repeat(by_cell, self.mesh.counts(level), axis=0), name)

    def noise(self, count: int) -> np.ndarray:
        """So many fixed sources of white noise, as constants on the cells. Local."""
        mesh = self.mesh
        values = (mesh.noise(self.components * count) - 0.5) / np.sqrt(mesh.measures)[:, None]
        return values.reshape(-1, count)

    @cached_property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """For each local dof, the first and the last position of a cell that has it. Collective."""
        mesh = self.mesh
        first = np.full(self.size, mesh.levels.cells)
        last = np.zeros(self.size, np.int64)
        positions = np.arange(mesh.start, mesh.end)
        for dofs in self.dofs.T.astype(np.intp):
            np.minimum.at(first, dofs, positions)
            np.maximum.at(last, dofs, positions)
        return self.combine(first, np.minimum), self.combine(last, np.maximum)

    def has_inner_dofs(self, level: int, among: np.ndarray | slice = slice(None)) -> bool:
        """Whether each cell of a level has one of these local dofs to itself. Collective."""
        first, last = (positions[among] for positions in self.spans)
        offsets = self.mesh.levels.offsets(level)
        cells = np.searchsorted(offsets, first, side="right") - 1
        inside = last < offsets[cells + 1]
        return bool(total(self.comm, np.bincount(cells[inside], minlength=len(offsets) - 1)).all())

    def combine(self, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        """Reduce a row for each local dof over the ranks that share it, in place. Collective."""
        if self.comm.size == 1:
            return values
        nodes = self._nodes
        count = self.components
        ghosts = (count * (nodes.ghosts[:, None]) + np.arange(count)).ravel()
        owners = np.repeat(nodes.owners, count)
        (dofs, sent), reply = route(self.comm, owners, ghosts, values[self.owned :])
        dofs = dofs - count * nodes.local_range[0]
        operation.at(values, dofs, sent)
        values[self.owned :] = reply(values[dofs])
        return values

    def function(self, values: np.ndarray, name: str) -> fem.Function:
        """The one with a given value at each local dof. Collective."""
        function = self.mesh.new_function(self.function_space, name)
        function.x.array[:] = values
        function.x.scatter_forward()
        return function
