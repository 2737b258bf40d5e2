"""What the keys of a user's conditions stand for: facets, tagged points or zones of cells."""

from numbers import Integral
from typing import Any

import numpy as np

from lodfenics.diffusion.given import Support
from lodfenics.equation.boundary import Name
from lodfenics.hierarchy.coarse import UNTAGGED_BOUNDARY
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.public import Hierarchy, fine_mesh_of
from lodfenics.space.space import Space
from lodfenics.support.messages import warn
from lodfenics.support.parallel import anywhere


def name_of(key: Any) -> Name:
    """How a budget calls a key of `dirichlet`, `flux` or `robin`."""
    return int(key) if isinstance(key, Integral) else str(key)


def zone_name(zone: Any) -> str:
    """How it calls a key of `reaction`."""
    if zone is None:
        return "leakage"
    if isinstance(zone, str):
        return zone
    return f"zone {zone}"  # Its tag may also be that of some facets.


def zones_of(hierarchy: Hierarchy) -> dict[Name, int]:
    """The tag of each zone by its name, by that tag, and by its `zone_name`."""
    zones = hierarchy.sites.zones
    return {zone_name(key): tag for key, tag in zones.items()} | dict(zones)


def leaking(hierarchy: Hierarchy, space: Space, zone: Any) -> Support:
    """The cells for a key of `reaction`, which are all for None."""
    cells = np.arange(space.mesh.size)
    if zone is not None:
        zones = zones_of(hierarchy)
        if zone not in zones:
            known = ", ".join(map(repr, hierarchy.sites.zones)) or "none"
            raise ValueError(f"In reaction: the mesh has no zone {zone!r}. It has {known}.")
        cells = cells[hierarchy.sites.zone(zones[zone])]
    return Support.of_cells(hierarchy, space, cells)


def holds_a_zone(hierarchy: Hierarchy, key: Any) -> bool:
    """Whether a key of `dirichlet` means cells. A tag means facets, else points, else a zone."""
    mesh = fine_mesh_of(hierarchy)
    return key in zones_of(hierarchy) and key not in mesh.facet_tags and key not in mesh.marks


def held(hierarchy: Hierarchy, space: Space, key: Any) -> Support:
    """For a key of `dirichlet`. Collective."""
    mesh = space.mesh
    dim, tag = mesh.groups.get(key, (0, key))
    if dim == 0 and key not in mesh.facet_tags and tag in mesh.marks:
        cells, corners = np.nonzero(np.isin(space.dofs, _vertices_at(space, mesh.marks[tag])))
        return Support(hierarchy, space, cells, corners[:, None])
    if holds_a_zone(hierarchy, key):
        support = leaking(hierarchy, space, key)
        if not anywhere(mesh.comm, len(support.cells) > 0):
            raise ValueError(f"In dirichlet: the zone {key!r} has no cell in the mesh.")
        return support
    # A grid's zones may have the user's own numbers, but its sides have ours.
    is_numbered_zone = key in mesh.zone_tags and (mesh.kind.dim, key) not in mesh.groups.values()
    if is_numbered_zone and len(mesh.array_shape) > 1 and mesh.comm.rank == 0:
        warn(
            f"In dirichlet, {key} is taken as the tag of some facets, but it is also that of a "
            f"zone. Give the facets by their name, or the cells as {zone_name(key)!r}."
        )
    return Support.of_facets(hierarchy, space, facet_rows(mesh, "dirichlet", key))


def _vertices_at(space: Space, places: np.ndarray) -> np.ndarray:
    """Refinement keeps the coordinates of the input mesh's vertices to the last bit."""
    wanted = set(map(tuple, places.tolist()))
    points = space.points
    near = np.flatnonzero(np.isin(points[:, 0], places[:, 0]))
    return np.array([dof for dof in near if tuple(points[dof].tolist()) in wanted], int)


def facet_rows(mesh: FineMesh, argument: str, key: Any) -> np.ndarray:
    """A group's rows of `FineMesh.facets`."""
    tagged = mesh.facets[mesh.facets[:, 3] != UNTAGGED_BOUNDARY]
    return tagged[tagged[:, 2] == _tag(mesh, argument, key)]


def _tag(mesh: FineMesh, argument: str, key: Any) -> int:
    dim = mesh.kind.dim - 1
    names = {n: tag for n, (d, tag) in mesh.groups.items() if d == dim and tag in mesh.facet_tags}
    if key in names:
        return names[key]
    if isinstance(key, Integral) and key in mesh.facet_tags:
        return int(key)
    cause = f"the mesh has no facet group {key!r}"
    if key in mesh.groups and mesh.groups[key][0] != dim:
        cause = f"{key!r} has dimension {mesh.groups[key][0]}, but facets have dimension {dim}"
    known = ", ".join([*map(repr, names), *map(str, mesh.facet_tags)])
    remedy = (
        f"Known names and tags: {known}."
        if known
        else "It has no facet tags at all: they come with a mesh file's groups, or in a MeshData."
    )
    zones = [repr(name) for name, (d, _) in mesh.groups.items() if d == mesh.kind.dim]
    if argument == "dirichlet" and zones:
        remedy += f" Its zones are {', '.join(zones)}."
    raise ValueError(f"In {argument}: {cause}. {remedy}")
