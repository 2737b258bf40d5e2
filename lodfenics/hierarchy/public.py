"""The `Hierarchy` class."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from lodfenics.fields.base import Sites
from lodfenics.hierarchy import realisations
from lodfenics.hierarchy.coarse import UNTAGGED_BOUNDARY, numbered
from lodfenics.hierarchy.fine_mesh import FineMesh, require_room
from lodfenics.hierarchy.gather import tagged_vertices
from lodfenics.hierarchy.grouping import Arranged, arrange
from lodfenics.hierarchy.nested import arrange_nest, gather_nest
from lodfenics.hierarchy.places import Names, checked_places, with_places
from lodfenics.meshfile.distribute import listing_of
from lodfenics.meshfile.grids import GridListing
from lodfenics.support import lifetime
from lodfenics.support.arguments import integer
from lodfenics.support.messages import Argument, Message, warn
from lodfenics.support.parallel import on_root, together

type AnyMesh = dolfinx.mesh.Mesh | MeshData


class Hierarchy:
    """A fine mesh, and nested partitions of it from level 0 down to `depth`.

    Construction is collective, and the result does not depend on the number of ranks.

    Args:
        mesh: A DOLFINx `Mesh`, or a `MeshData` as `read_mesh` and `grid_mesh` return it. Or a
            list of nested ones, from the coarsest on, which become levels. Tags and arrays per
            cell are then those of the first.
        refinements: How often `mesh` is refined uniformly to give the fine mesh.
        coarsen: If true, level 0 is the whole domain, and unions of input cells form the levels
            down to the input mesh. If false, level 0 is the input mesh, as in the paper.
        groups: Names for the facets of the input mesh on which a function of `x` is true.
        parents: For each mesh of a list but the first, the `parent_cell` that
            `dolfinx.mesh.refine` returned with it. A uniform refinement needs none.
    """

    def __init__(
        self,
        mesh: AnyMesh | Sequence[AnyMesh],
        *,
        refinements: int = 0,
        coarsen: bool = True,
        groups: Mapping[str, Callable[[np.ndarray], Any]] | None = None,
        parents: Sequence[np.ndarray | None] | None = None,
    ) -> None:
        # A MeshData is a tuple too.
        is_list = isinstance(mesh, list | tuple) and not isinstance(mesh, MeshData)
        given = [_with_tags(each) for each in (mesh if is_list and mesh else [mesh])]
        refinements = integer("refinements", refinements, 0)
        if not isinstance(coarsen, bool | np.bool_):
            raise TypeError(f"coarsen must be True or False, not {coarsen!r}.")
        last = given[-1].mesh
        comm = last.comm
        named = {
            name: (int(dim), int(tag))
            for data in given
            for name, (dim, tag) in (data.physical_groups or {}).items()
        }
        with together(comm):
            places = checked_places(groups, named)
        meshes, parent_cells = gather_nest(given, parents)
        cell = last.topology.cell_name()
        require_room(
            comm, cell, last.topology.index_map(last.topology.dim).size_global, refinements
        )

        def arranged() -> tuple[Arranged, Names]:
            whole, names = with_places(meshes[-1], named, places, refinements > 0)
            if parent_cells:
                return arrange_nest(meshes, parent_cells, numbered(whole), coarsen), names
            return arrange(numbered(whole), refinements, coarsen), names

        levels, names = on_root(comm, arranged)
        self._mesh = fine = FineMesh(comm, cell, levels.coarse, refinements, names)
        fine.shallow = levels.shallow
        for data in given:
            fine.marks |= tagged_vertices(data)
        self._origin: realisations.Origin | None = realisations.Origin(
            last, levels.former[fine.inputs].copy()
        )
        listing = listing_of(given[0].mesh)
        doubts = listing.doubts if isinstance(listing, GridListing) else {}
        self._doubts = {side: text for side, text in doubts.items() if side not in places}

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The fine mesh. It has no ghost cells."""
        return self._mesh.domain

    @property
    def depth(self) -> int:
        """The finest level that both methods accept. `"exact"` can go on to the fine cells."""
        return self._mesh.levels.depth

    def ancestors(self, level: int) -> np.ndarray:
        """For each owned fine cell, the global index of its cell on a level.

        Args:
            level: From 0 to that of the fine cells.
        """
        result = np.empty(self._mesh.size, np.int64)
        result[self._mesh.cell_index] = self._mesh.ancestors(checked_level(self, level))
        return result

    def parents(self, level: int) -> np.ndarray:
        """For each cell of a level, the index of its parent.

        Args:
            level: From 1 to that of the fine cells.
        """
        if checked_level(self, level) == 0:
            raise ValueError("The cells of level 0 have no parents.")
        return self._mesh.parents(level)

    def measures(self, level: int) -> np.ndarray:
        """Length, area or volume of each cell of a level. Collective.

        Args:
            level: From 0 to that of the fine cells.
        """
        return self._mesh.haar(checked_level(self, level))[-1].measures.copy()

    def haar_function(self, level: int, index: int) -> fem.Function:
        """One of a level's L2-orthonormal Haar functions, in DG0. Collective.

        Args:
            level: From 0 to that of the fine cells.
            index: Its place among that level's functions, from 0 on.
        """
        details = self._mesh.haar(checked_level(self, level))[-1].details
        values = details[[checked_index(index, details.shape[0], level)]].toarray()[0]
        return self._mesh.cell_function(values[self._mesh.ancestors(level)], "haar")

    @property
    def physical_groups(self) -> dict[str, PhysicalGroup]:
        """Dimension and tag of each physical name of the input mesh."""
        return {name: PhysicalGroup(*group) for name, group in self._mesh.groups.items()}

    @cached_property
    def cell_tags(self) -> dolfinx.mesh.MeshTags:
        """The input mesh's cell tags on the fine mesh. A cell is listed once per group.

        Where groups overlap, `lodfenics.meshfile.split_tags` gives tags that DOLFINx can write.
        """
        mesh = self._mesh
        zones = [(mesh.cell_index[self.sites.zone(tag)], tag) for tag in mesh.zone_tags]
        rows = [np.column_stack([cells, np.full(len(cells), tag)]) for cells, tag in zones]
        return self._tags(mesh.kind.dim, np.concatenate([np.zeros((0, 2), int), *rows]))

    @cached_property
    def facet_tags(self) -> dolfinx.mesh.MeshTags:
        """The input mesh's facet tags on the fine mesh, likewise. Collective on first use."""
        mesh = self._mesh
        dim = self._mesh.kind.dim
        self.mesh.topology.create_connectivity(dim, dim - 1)
        self.mesh.topology.create_connectivity(dim - 1, dim)
        sides = self.mesh.topology.connectivity(dim, dim - 1).array
        cell, side, tag, _ = mesh.facets[mesh.facets[:, 3] != UNTAGGED_BOUNDARY].T
        facets = sides.reshape(-1, len(mesh.kind.facets))[mesh.cell_index[cell], side]
        return self._tags(dim - 1, np.column_stack([facets, tag]))

    def _tags(self, dim: int, rows: np.ndarray) -> dolfinx.mesh.MeshTags:
        entities, tags = np.unique(rows, axis=0).T.astype(np.int32, order="C")
        return dolfinx.mesh.meshtags(self.mesh, dim, entities, tags)

    @cached_property
    def sites(self) -> Sites:
        """This rank's fine cells as random fields see them."""
        return realisations.sites(self._mesh, self._origin)

    def __repr__(self) -> str:
        levels = self._mesh.levels
        sizes = ", ".join(str(levels.size(level)) for level in range(self.depth + 1))
        return f"<Hierarchy of {levels.cells} fine {self._mesh.cell} cells; by level: {sizes}>"


def _with_tags(mesh: Any) -> MeshData:
    """One of the user's meshes, with no tags if it has none."""
    is_bare = isinstance(mesh, dolfinx.mesh.Mesh)
    data = MeshData(mesh, None, None, None, None, {}) if is_bare else mesh
    if not isinstance(data, MeshData) or not isinstance(data.mesh, dolfinx.mesh.Mesh):
        raise TypeError(
            f"mesh must be a DOLFINx Mesh or MeshData, not {type(mesh).__name__}. "
            "read_mesh(path) makes one from a file."
        )
    lifetime.guard(data.mesh)
    return data


def fine_mesh_of(hierarchy: Hierarchy) -> FineMesh:
    """The data behind a user's hierarchy."""
    if not isinstance(hierarchy, Hierarchy):
        raise TypeError(
            f"Expected a Hierarchy, not {type(hierarchy).__name__}. Hierarchy(mesh) makes one."
        )
    return hierarchy._mesh


def origin_of(hierarchy: Hierarchy) -> realisations.Origin | None:
    """The user's mesh behind a hierarchy. One that was loaded from a file has none."""
    return hierarchy._origin


def check_sides(hierarchy: Hierarchy, keys: Iterable[Any]) -> None:
    """Warn if conditions name a grid's side that may lack facets which the user means. Local."""
    mesh = fine_mesh_of(hierarchy)
    named = set(keys)
    for side, doubt in hierarchy._doubts.items():
        if side not in mesh.groups:
            if side in named:
                raise ValueError(f"The grid has no facet in {side!r}. {doubt}")
        elif named & {side, mesh.groups[side][1]} and mesh.comm.rank == 0:
            warn(doubt)


def around(mesh: FineMesh) -> Hierarchy:
    """The hierarchy of a fine mesh that was read from a file."""
    hierarchy = Hierarchy.__new__(Hierarchy)
    hierarchy._mesh = mesh
    hierarchy._origin = None
    hierarchy._doubts = {}
    return hierarchy


def checked_level(hierarchy: Hierarchy, level: Any, method: str = "exact") -> int:
    """A user's level, if the hierarchy has it for a method."""
    mesh = fine_mesh_of(hierarchy)
    finest = mesh.levels.finest
    wanted = integer("level", level, 0)
    if wanted <= (finest if method == "exact" else hierarchy.depth):
        return wanted
    parts = [
        f" is beyond the hierarchy's depth, {hierarchy.depth}: finer cells would have no vertex "
        "inside for a bubble function"
    ]
    if wanted > finest:
        parts.append(f", and level {finest} has the fine cells themselves")
    parts.append(". Lower the level")
    if mesh.can_refine(missing := wanted - hierarchy.depth):
        finer = Argument("refinements", mesh.levels.refinements + missing)
        parts.append(Message(", or refine the mesh with about ", finer))
    if wanted <= finest:
        exact = Argument("method", "exact")
        parts.append(Message(", or use ", exact, f", which goes to level {finest}"))
    raise ValueError(Message(Argument("level", level), *parts, "."))


def checked_index(index: Any, count: int, level: int) -> int:
    """A user's index into the functions of a level."""
    if integer("index", index, 0) >= count:
        raise ValueError(f"Level {level} has {count} functions, so there is no index {index}.")
    return int(index)
