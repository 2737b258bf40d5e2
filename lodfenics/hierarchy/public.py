"""The `Hierarchy` class."""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from lodfenics.fields.base import Sites
from lodfenics.hierarchy import realisations
from lodfenics.hierarchy.coarse import UNTAGGED_BOUNDARY, arrange
from lodfenics.hierarchy.gather import gather, tagged_vertices
from lodfenics.hierarchy.grid import Grid, require_room
from lodfenics.support import lifetime
from lodfenics.support.arguments import integer
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import on_root


class Hierarchy:
    """A fine mesh, and nested partitions of it from level 0 down to `depth`.

    Construction is collective, and the result does not depend on the number of ranks.

    Args:
        mesh: A DOLFINx `Mesh`, or a `MeshData` as `read_mesh` returns it.
        refinements: How often `mesh` is refined uniformly to give the fine mesh.
        coarsen: If true, level 0 is the whole domain, and groups of input cells form the levels
            down to the input mesh. If false, level 0 is the input mesh, as in the paper.
    """

    def __init__(
        self, mesh: dolfinx.mesh.Mesh | MeshData, *, refinements: int = 0, coarsen: bool = True
    ) -> None:
        data = MeshData(mesh, None, None, None, None, {}) if _is_mesh(mesh) else mesh
        if not isinstance(data, MeshData) or not _is_mesh(data.mesh):
            raise TypeError(
                f"mesh must be a DOLFINx Mesh or MeshData, not {type(mesh).__name__}. "
                "read_mesh(path) makes one from a file."
            )
        lifetime.guard(data.mesh)
        refinements = integer("refinements", refinements, 0)
        if not isinstance(coarsen, bool | np.bool_):
            raise TypeError(f"coarsen must be True or False, not {coarsen!r}.")
        comm = data.mesh.comm
        topology = data.mesh.topology
        whole: Any = gather(data)
        cell = topology.cell_name()
        require_room(comm, cell, topology.index_map(topology.dim).size_global, refinements)
        coarse, former = on_root(comm, lambda: arrange(whole, refinements, coarsen))
        groups = {name: (int(g[0]), int(g[1])) for name, g in (data.physical_groups or {}).items()}
        self._grid = Grid(comm, cell, coarse, refinements, groups)
        self._grid.marks = tagged_vertices(data)
        self._origin: realisations.Origin | None = realisations.Origin(
            data.mesh, former[self._grid.inputs].copy()
        )

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The fine mesh. It has no ghost cells."""
        return self._grid.mesh

    @property
    def depth(self) -> int:
        """The finest level that `compress` accepts."""
        return self._grid.levels.depth

    def ancestors(self, level: int) -> np.ndarray:
        """For each owned fine cell, the global index of its cell on a level."""
        result = np.empty(len(self._grid.dofs), np.int64)
        result[self._grid.cell_index] = self._grid.ancestors(checked_level(self, level))
        return result

    def parents(self, level: int) -> np.ndarray:
        """For each cell of a level from 1 on, the index of its parent."""
        if checked_level(self, level) == 0:
            raise ValueError("The cells of level 0 have no parents.")
        return self._grid.parents(level)

    def measures(self, level: int) -> np.ndarray:
        """Length, area or volume of each cell of a level. Collective."""
        return self._grid.haar(checked_level(self, level))[-1].measures.copy()

    def haar_function(self, level: int, index: int) -> fem.Function:
        """One of a level's L2-orthonormal Haar functions, in DG0. Collective."""
        details = self._grid.haar(checked_level(self, level))[-1].details
        values = details[[checked_index(index, details.shape[0], level)]].toarray()[0]
        return self._grid.cell_function(values[self._grid.ancestors(level)], "haar")

    @property
    def physical_groups(self) -> dict[str, PhysicalGroup]:
        """Dimension and tag of each physical name of the input mesh."""
        return {name: PhysicalGroup(*group) for name, group in self._grid.groups.items()}

    @cached_property
    def cell_tags(self) -> dolfinx.mesh.MeshTags:
        """The input mesh's cell tags on the fine mesh. A cell is listed once per group.

        Where groups overlap, `lodfenics.meshfile.split_tags` gives tags that DOLFINx can write.
        """
        grid = self._grid
        zones = [(grid.cell_index[self.sites.zone(tag)], tag) for tag in grid.zone_tags]
        rows = [np.column_stack([cells, np.full(len(cells), tag)]) for cells, tag in zones]
        return self._tags(grid.kind.dim, np.concatenate([np.zeros((0, 2), int), *rows]))

    @cached_property
    def facet_tags(self) -> dolfinx.mesh.MeshTags:
        """The input mesh's facet tags on the fine mesh, likewise. Collective on first use."""
        grid = self._grid
        dim = self._grid.kind.dim
        self.mesh.topology.create_connectivity(dim, dim - 1)
        self.mesh.topology.create_connectivity(dim - 1, dim)
        sides = self.mesh.topology.connectivity(dim, dim - 1).array
        cell, side, tag, _ = grid.facets[grid.facets[:, 3] != UNTAGGED_BOUNDARY].T
        facets = sides.reshape(-1, len(grid.kind.facets))[grid.cell_index[cell], side]
        return self._tags(dim - 1, np.column_stack([facets, tag]))

    def _tags(self, dim: int, rows: np.ndarray) -> dolfinx.mesh.MeshTags:
        entities, tags = np.unique(rows, axis=0).T.astype(np.int32, order="C")
        return dolfinx.mesh.meshtags(self.mesh, dim, entities, tags)

    @cached_property
    def sites(self) -> Sites:
        """This rank's fine cells as random fields see them."""
        return realisations.sites(self._grid, self._origin)

    def __repr__(self) -> str:
        levels = self._grid.levels
        sizes = ", ".join(str(levels.size(level)) for level in range(self.depth + 1))
        return f"<Hierarchy of {levels.cells} fine {self._grid.cell} cells; by level: {sizes}>"


def _is_mesh(mesh: object) -> bool:
    return isinstance(mesh, dolfinx.mesh.Mesh)


def grid_of(hierarchy: Hierarchy) -> Grid:
    """The data behind a user's hierarchy."""
    if not isinstance(hierarchy, Hierarchy):
        raise TypeError(
            f"Expected a Hierarchy, not {type(hierarchy).__name__}. Hierarchy(mesh) makes one."
        )
    return hierarchy._grid


def origin_of(hierarchy: Hierarchy) -> realisations.Origin | None:
    """The user's mesh behind a hierarchy. One that was loaded from a file has none."""
    return hierarchy._origin


def around(grid: Grid) -> Hierarchy:
    """The hierarchy of a grid that was read from a file."""
    hierarchy = Hierarchy.__new__(Hierarchy)
    hierarchy._grid = grid
    hierarchy._origin = None
    return hierarchy


def checked_level(hierarchy: Hierarchy, level: Any) -> int:
    """A user's level, if the hierarchy has it."""
    missing = integer("level", level, 0) - hierarchy.depth
    if missing <= 0:
        return int(level)
    grid = grid_of(hierarchy)
    finer = Argument("refinements", grid.levels.refinements + missing)
    raise ValueError(
        Message(
            Argument("level", level),
            f" is beyond the hierarchy's depth, {hierarchy.depth}: finer cells would have no ",
            "vertex inside for a bubble function. Lower the level",
            Message(", or refine the mesh with about ", finer) if grid.can_refine(missing) else "",
            ".",
        )
    )


def checked_index(index: Any, count: int, level: int) -> int:
    """A user's index into the functions of a level."""
    if integer("index", index, 0) >= count:
        raise ValueError(f"Level {level} has {count} functions, so there is no index {index}.")
    return int(index)
