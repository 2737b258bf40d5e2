"""The fine mesh and its levels, as the numerical code sees them."""

import math
from dataclasses import fields
from functools import cached_property

import numpy as np
from dolfinx import fem

from lodfenics.hierarchy import elements, haar
from lodfenics.hierarchy.cell_types import CellType, cell_type
from lodfenics.hierarchy.coarse import UNTAGGED_BOUNDARY, Coarse
from lodfenics.hierarchy.grouping import Shallow
from lodfenics.hierarchy.levels import Levels
from lodfenics.hierarchy.refine import refine
from lodfenics.support import lifetime
from lodfenics.support.memory import TooLargeError, allowance
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import (
    Comm,
    gather_all,
    gather_on_root,
    largest,
    ranks_on_machine,
    require_communicators,
    smallest,
    together,
    total,
)

_BYTES_PER_CORNER = 170  # Peak of refining, and of DOLFINx's mesh and spaces, per cell and corner.

_ABSURD = 64  # Doublings of the cells. No machine holds so many, and more could overflow a float.

# A Function takes two. The rest lets a program that is refused a result still write the others.
_SPARE_COMMUNICATORS = 12

_RUN = 64  # Consecutive cells in one bounding box. They lie close together, by their order.
_PADDING = 1e-6  # Of such a box: beyond the tolerance within which a point counts as in a cell.
_MOST_PAIRS = 1e7  # Of a box and a point. For more, a tree over all cells is quicker.


def mesh_bytes(kind: CellType, cells: float) -> float:
    """The peak memory of building a fine mesh, on all ranks together."""
    return cells * kind.children.shape[1] * _BYTES_PER_CORNER


def require_room(comm: Comm, cell: str, cells: int, refinements: int) -> None:
    """Refuse a fine mesh that would not fit in memory. Collective."""
    kind = cell_type(cell)
    sharing = ranks_on_machine(comm)
    room = smallest(comm, allowance(sharing)) * comm.size
    most = math.floor(math.log2(max(room, 1) / mesh_bytes(kind, cells)) / kind.dim)
    if refinements <= most:
        return
    count = cells * 2.0 ** min(kind.dim * refinements, _ABSURD)
    amount = "more than" if kind.dim * refinements > _ABSURD else "about"
    remedy = f"Use fewer refinements, at most {most}" if most >= 0 else "Use a coarser mesh"
    raise TooLargeError(
        Message(
            Argument("refinements", refinements),
            f" gives a fine mesh of {amount} {count:.3g} cells, which would need {amount} ",
            f"{mesh_bytes(kind, count) / 1e9:.4g} GB of memory, but only ",
            f"{room / 1e9:,.1f} GB are free. {remedy}, or ranks on more machines.",
        )
    )


class FineMesh:
    """One rank's range of fine cells. Arrays over cells are ordered by position.

    Attributes:
        levels: The partitions and their tree.
        bounds: First position of each rank, and then the number of fine cells.
        domain: The DOLFINx mesh.
        size: The number of these cells.
        cell_index: DOLFINx's local index of each cell.
        corners: The local vertices of each cell, shape (n, corners).
        points: Coordinates of each local vertex, shape (vertices, gdim).
        vertices: Each one's global number, which does not depend on the ranks.
        corner_measures: The integral of each corner's hat function over its cell.
        facets: The rows of `Coarse.facets` for these cells.
        groups: The (dimension, tag) of each physical name.
        marks: The coordinates of the input mesh's tagged vertices, by tag. A file keeps none.
        shallow: What the levels were before they were deepened, if they were. Likewise.
        array_shape: Of the user's arrays with an entry per input cell.
    """

    def __init__(
        self,
        comm: Comm,
        cell: str,
        coarse: Coarse,
        refinements: int,
        groups: dict[str, tuple[int, int]],
    ) -> None:
        """Refine `coarse`, which all ranks pass, and keep only this rank's share. Collective."""
        self.cell = cell
        self.kind = cell_type(cell)
        self.groups = groups
        self.marks: dict[int, np.ndarray] = {}
        self.shallow: Shallow | None = None
        require_communicators(comm, 3 * _SPARE_COMMUNICATORS)  # For the mesh and its spaces
        # Ranks on one machine share its memory.
        self._room = smallest(comm, allowance(ranks_on_machine(comm))) * comm.size
        self.levels = Levels(self.kind, refinements, *coarse.tree.T.copy())
        self.bounds = self.levels.partition(comm.size)
        self.start, self.end = map(int, self.bounds[comm.rank : comm.rank + 2])
        self.domain, self.facets = refine(comm, cell, coarse, refinements, self.start, self.end)
        lifetime.guard(self.domain)
        self.comm: Comm = self.domain.comm
        self.size = self.end - self.start
        self._function_spaces: dict[tuple[int, tuple[int, ...]], fem.FunctionSpace] = {}
        self.cell_index = np.argsort(self.domain.topology.original_cell_index).astype(np.int32)
        geometry = self.domain.geometry
        self.gdim: int = geometry.dim
        self.corners = geometry.dofmaps[0][self.cell_index]
        self.points = geometry.x[:, : self.gdim].copy()
        self.vertices = geometry.input_global_indices.copy()
        with together(comm):
            self.corner_measures = elements.integrate(
                elements.load, cell, self.points, self.corners
            )
        self.measures = self.corner_measures.sum(axis=1)

        self.lower = np.zeros(3)
        self.upper = np.zeros(3)
        self.lower[: self.gdim] = coarse.points.min(axis=0)
        self.upper[: self.gdim] = coarse.points.max(axis=0)
        widths = elements.integrate(elements.load, cell, coarse.points, coarse.cells).sum(axis=1)
        self.spacing = float(np.median(widths) ** (1 / self.kind.dim) / 2**refinements)
        self.zone_tags = np.unique(coarse.zones[:, 1]).tolist()
        tagged = coarse.facets[:, 3] != UNTAGGED_BOUNDARY
        self.facet_tags = np.unique(coarse.facets[tagged, 2]).tolist()
        self.array_shape = tuple(coarse.array_shape.tolist())
        self.part_count = int(coarse.parts.max()) + 1
        self.fingerprint = coarse.fingerprint()

        self.inputs = slice(self.start // self.levels.brood, -(-self.end // self.levels.brood))
        self.file_cells = coarse.file_cells[self.inputs].copy()
        self._shallow_order = coarse.shallow_order[self.inputs].copy()
        self.parts = coarse.parts[self.inputs].copy()
        here = (coarse.zones[:, 0] >= self.inputs.start) & (coarse.zones[:, 0] < self.inputs.stop)
        self.zones = coarse.zones[here] - [self.inputs.start, 0]
        self._slices = [
            np.array_split(getattr(coarse, field.name), comm.size)[comm.rank].copy()
            for field in fields(coarse)
        ]
        self._counts: dict[int, np.ndarray] = {}
        self._haar: list[haar.Level] = []

    def coarse(self) -> Coarse | None:
        """The input mesh on rank 0, and None on the others. Collective."""
        slices = gather_on_root(self.comm, self._slices)
        return None if slices is None else Coarse(*map(np.concatenate, zip(*slices, strict=True)))

    def function_space(self, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """DG0 or P1/Q1. Each is kept, since it takes communicators. Collective on first use."""
        if (degree, shape) not in self._function_spaces:
            if self.comm.size > 1:
                require_communicators(self.comm, _SPARE_COMMUNICATORS)
            element = ("Lagrange" if degree else "DG", degree, shape or None)
            self._function_spaces[degree, shape] = fem.functionspace(self.domain, element)
        return self._function_spaces[degree, shape]

    def can_refine(self, more: int) -> bool:
        """Whether so many further refinements could be sampled on here, and so be advised."""
        cells = self.levels.cells * 2.0 ** min(self.kind.dim * more, _ABSURD)
        # Sampling takes up to four times as much as the mesh.
        return 5 * mesh_bytes(self.kind, cells) < self._room

    @cached_property
    def midpoints(self) -> np.ndarray:
        """Shape (3, n), read-only because users' callables see it."""
        result = np.zeros((3, self.size))
        for corner in self.corners.T:
            result[: self.gdim] += self.points[corner].T
        result /= self.corners.shape[1]
        result.flags.writeable = False
        return result

    def where(self, cell: int | np.integer) -> list[float]:
        """A cell's midpoint, for messages."""
        return [float(f"{x:.9g}") for x in self.points[self.corners[cell]].mean(axis=0)]

    @cached_property
    def _boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper corners of each run of cells."""
        starts = np.arange(0, self.corners.size, _RUN * self.corners.shape[1])
        corners = self.points[self.corners.ravel()]
        lower = np.minimum.reduceat(corners, starts)
        upper = np.maximum.reduceat(corners, starts)
        padding = _PADDING * (upper - lower).max(axis=1, keepdims=True)
        return lower - padding, upper + padding

    def cells_near(self, points: np.ndarray) -> np.ndarray | None:
        """DOLFINx's indices of some cells that include all with a point, or None for all. Local."""
        if not 0 < len(points) * self.size <= _MOST_PAIRS * _RUN:
            return None
        lower, upper = self._boxes
        holds = np.ones((len(points), len(lower)), bool)
        for coordinates, low, high in zip(points.T, lower.T, upper.T, strict=False):
            holds &= (low <= coordinates[:, None]) & (coordinates[:, None] <= high)
        cells = (_RUN * np.flatnonzero(holds.any(axis=0))[:, None] + np.arange(_RUN)).ravel()
        return self.cell_index[cells[cells < self.size]]

    def noise(self, width: int = 1) -> np.ndarray:
        """Fixed pseudo-random numbers in [0, 1), shape (n, width), whatever the ranks."""
        positions = np.arange(self.start, self.end)
        if len(self._shallow_order):  # Checkpoints hold sums over these numbers, in that order.
            brood = self.levels.brood
            positions = self.inherit(self._shallow_order) * brood + positions % brood
        first = int(positions.min(initial=self.start))
        count = int(positions.max(initial=first)) + 1 - first
        bits = np.random.PCG64(0).advance(first * width)
        return np.random.Generator(bits).random((count, width))[positions - first]

    def inherit(self, values: np.ndarray) -> np.ndarray:
        """Per fine cell, the entry of its input cell, given entries for the `inputs`."""
        return values[np.arange(self.start, self.end) // self.levels.brood - self.inputs.start]

    def gathered(self, values: np.ndarray, positions: np.ndarray | None = None) -> np.ndarray:
        """From a row for each local cell, those of all or some cells, on all ranks. Collective."""
        if positions is None:
            positions = np.arange(self.levels.cells)
        here = np.flatnonzero((self.start <= positions) & (positions < self.end))
        shares = gather_all(self.comm, (here, values[positions[here] - self.start]))
        # A rank without cells may not know that the others have matrices.
        filled = [share for share in shares if len(share[0])]
        indices, rows = map(np.concatenate, zip(*filled, strict=True))
        return rows[np.argsort(indices)]

    def counts(self, level: int) -> np.ndarray:
        """How many of this rank's fine cells lie in each cell of a level."""
        if level not in self._counts:
            self._counts[level] = np.diff(np.clip(self.levels.offsets(level), self.start, self.end))
        return self._counts[level]

    def ancestors(self, level: int) -> np.ndarray:
        """The cell of a level that each fine cell lies in."""
        counts = self.counts(level)
        return np.repeat(np.arange(len(counts)), counts)

    def parents(self, level: int) -> np.ndarray:
        """The parent of each cell of a level."""
        offsets = self.levels.offsets
        return np.searchsorted(offsets(level - 1), offsets(level)[:-1], side="right") - 1

    def sum_over(self, level: int, values: np.ndarray) -> np.ndarray:
        """Sum one value per fine cell over each cell of a level. Collective."""
        counts = self.counts(level)
        result = np.zeros(len(counts))
        here = counts > 0
        if len(values):
            result[here] = np.add.reduceat(values, (np.cumsum(counts) - counts)[here])
        return total(self.comm, result)

    def greatest_over(self, level: int, values: np.ndarray) -> np.ndarray:
        """The greatest of the fine values in each cell of a level. Collective."""
        counts = self.counts(level)
        here = counts > 0
        result = np.full(len(counts), -np.inf)
        if len(values):
            result[here] = np.maximum.reduceat(values, (np.cumsum(counts) - counts)[here])
        return largest(self.comm, result)

    def range_over(self, level: int, values: np.ndarray) -> np.ndarray:
        """The same less the least."""
        return self.greatest_over(level, values) + self.greatest_over(level, -values)

    def haar(self, level: int) -> list[haar.Level]:
        """The Haar basis up to a level. Collective on first use."""
        for new in range(len(self._haar), level + 1):
            measures = self.sum_over(new, self.measures)
            self._haar.append(
                haar.next_level(measures, self.parents(new)) if new else haar.first_level(measures)
            )
        return self._haar[: level + 1]

    def cell_function(self, values: np.ndarray, name: str) -> fem.Function:
        """The DG0 function with a given number, vector or matrix per fine cell. Collective."""
        shape = max(gather_all(self.comm, values.shape[1:]))  # A rank without cells may not know.
        function = self.new_function(self.function_space(0, shape), name)
        function.x.array.reshape(-1, *shape)[self.cell_dofs] = values.reshape(-1, *shape)
        return function

    @cached_property
    def cell_dofs(self) -> np.ndarray:
        """The DG0 dof of each cell."""
        return self.function_space(0).dofmap.list[self.cell_index, 0].astype(np.intp)

    def new_function(self, space: fem.FunctionSpace, name: str) -> fem.Function:
        """Refuses where MPI would abort. Collective."""
        if self.comm.size > 1:  # On one rank, a Function takes no communicator.
            require_communicators(self.comm, _SPARE_COMMUNICATORS)
        return fem.Function(space, name=name)
