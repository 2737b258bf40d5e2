"""Evaluate a user's `Diffusion` on the fine mesh. All is collective."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem

from lodfenics.diffusion.statement import Diffusion, leakages, reaction_label
from lodfenics.equation.boundary import (
    MOST_GROUPS,
    Boundary,
    Group,
    Kind,
    Name,
    dirichlet_group,
    merged_groups,
)
from lodfenics.fields import Field
from lodfenics.hierarchy import elements, realisations
from lodfenics.hierarchy.coarse import TAGGED_INTERIOR, UNTAGGED_BOUNDARY
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.public import Hierarchy
from lodfenics.space.space import Space
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import anywhere, largest, smallest, together, total


def boundary_of(hierarchy: Hierarchy, space: Space, statement: Diffusion) -> Boundary:
    """For the scalar space on its fine mesh."""
    mesh = space.mesh
    groups = _dirichlet(space, statement)
    fixed = Boundary(space, groups).fixed
    _require_free_vertex(mesh, fixed)
    groups += [_flux(space, *entry, fixed) for entry in (statement.flux or {}).items()]
    if len(groups) > MOST_GROUPS:
        whole = Boundary(space, groups)
        groups = merged_groups(space, fixed, whole.values(), whole.inflow())
    robin = statement.robin or {}
    reactions = leakages(statement)
    if len(robin) + len(reactions) > MOST_GROUPS:
        raise ValueError(
            f"There are {len(robin) + len(reactions)} groups with a Robin condition or a reaction, "
            f"beyond the limit of {MOST_GROUPS}. Join some: their data may vary in space."
        )
    groups += [_robin(space, key, *pair, fixed) for key, pair in robin.items()]
    groups += [_reaction(hierarchy, space, zone, *pair) for zone, pair in reactions.items()]

    anchored = _anchored_parts(mesh, groups)
    is_pinned = bool(statement.closed and mesh.part_count == 1 and not anchored.any())
    if is_pinned:
        groups.append(_pin(space))
    elif not anchored.all():
        _refuse_loose_part(mesh, anchored, statement)
    return Boundary.implying(space, groups, closed=is_pinned)


def _require_free_vertex(mesh: FineMesh, fixed: np.ndarray) -> None:
    if not anywhere(mesh.comm, not fixed.all()):
        raise ValueError(
            Message(
                "The mesh is too coarse: every vertex has a Dirichlet value. Use ",
                Argument("refinements", max(mesh.kind.bubble, mesh.levels.refinements + 1)),
                ", or name fewer facets in ",
                Argument("dirichlet"),
                ".",
            )
        )


def _name(key: Any) -> Name:
    return int(key) if isinstance(key, Integral) else str(key)


def _dirichlet(space: Space, statement: Diffusion) -> list[Group]:
    """Where groups meet, the later holds."""
    groups: list[Group] = []
    fixed = np.zeros(space.size, bool)
    for key, value, dofs in reversed(list(_dirichlet_entries(space, statement))):
        touched = np.zeros(space.size, np.int8)
        touched[dofs] = 1
        space.combine(touched, np.maximum)  # A dof's facet may lie on another rank.
        values = _at_dofs(space, f"dirichlet[{key!r}]", value, np.flatnonzero(touched))
        groups.insert(0, dirichlet_group(space, _name(key), (touched > 0) & ~fixed, values))
        fixed |= touched > 0
    return groups


def _dirichlet_entries(space: Space, statement: Diffusion) -> Iterator[tuple[Any, Any, np.ndarray]]:
    """Each key, its value, and the dofs of its local facets or points."""
    if statement.dirichlet is None and not statement.robin and not statement.closed:
        yield (
            "boundary",
            0.0,
            _facet_dofs(space, space.mesh.facets[space.mesh.facets[:, 3] == UNTAGGED_BOUNDARY]),
        )
    for key, value in (statement.dirichlet or {}).items():
        if (places := _marked(space.mesh, key)) is not None:
            yield key, value, _vertices_at(space, places)
        else:
            yield key, value, _facet_dofs(space, _rows(space.mesh, "dirichlet", key))


def _marked(mesh: FineMesh, key: Any) -> np.ndarray | None:
    """The places of a group of points. A tag that facets have too means those."""
    dim, tag = mesh.groups.get(key, (0, key))
    return mesh.marks.get(tag) if dim == 0 and key not in mesh.facet_tags else None


def _vertices_at(space: Space, places: np.ndarray) -> np.ndarray:
    """Refinement keeps the coordinates of the input mesh's vertices to the last bit."""
    wanted = set(map(tuple, places.tolist()))
    points = space.points
    near = np.flatnonzero(np.isin(points[:, 0], places[:, 0]))
    return np.array([dof for dof in near if tuple(points[dof].tolist()) in wanted], int)


def _pin(space: Space) -> Group:
    """The first corner of the first cell, which every refinement has."""
    held = np.zeros(space.size, np.int8)
    if space.mesh.start == 0:
        held[space.dofs[:1, 0]] = 1
    return dirichlet_group(space, None, space.combine(held, np.maximum) > 0, np.zeros(len(held)))


def _flux(space: Space, key: Any, value: Any, fixed: np.ndarray) -> Group:
    label = f"flux[{key!r}]"
    rows = _free_rows(space, "flux", key, fixed)
    corners = space.dofs[rows[:, 0]]
    dofs = np.unique(_facet_dofs(space, rows))
    values = _at_dofs(space, label, value, dofs)
    lowest, highest = _extremes(space.mesh, values[dofs])
    masses = _facet_masses(space, rows)
    cells, unit = _by_cell(rows[:, 0], masses.sum(axis=2))
    if lowest == highest:
        return Group(_name(key), Kind.FLUX, lowest, cells, unit)
    _, shape = _by_cell(rows[:, 0], np.einsum("nij,nj->ni", masses, values[corners]))
    return Group(_name(key), Kind.FLUX, 0.0, cells, unit, shape)


def _robin(space: Space, key: Any, conductance: Any, head: Any, fixed: np.ndarray) -> Group:
    """The conductance is taken at the facets' midpoints, and the head at their vertices."""
    label = f"robin[{key!r}]"
    rows = _free_rows(space, "robin", key, fixed)
    midpoints = space.points[_facet_dofs(space, rows)].mean(axis=1)
    conductances = _at_places(space.mesh, f"The conductance of {label}", conductance, midpoints)
    _require_conductances(space.mesh, label, conductances, midpoints)
    rows = rows[conductances > 0]
    matrices = _facet_masses(space, rows) * conductances[conductances > 0, None, None]
    dofs = np.unique(_facet_dofs(space, rows))
    heads = _at_dofs(space, f"The head of {label}", head, dofs)
    corners = heads[space.dofs[rows[:, 0]]]
    return _exchange(space.mesh, _name(key), Kind.ROBIN, rows[:, 0], matrices, corners, heads[dofs])


def _reaction(hierarchy: Hierarchy, space: Space, zone: Any, conductance: Any, head: Any) -> Group:
    """Both are taken at the cells' midpoints, and ignored outside the zone."""
    mesh = space.mesh
    label = reaction_label(zone)
    cells = np.arange(mesh.size)
    if zone is not None:
        zones = hierarchy.sites.zones
        if zone not in zones:
            known = ", ".join(map(repr, zones)) or "none"
            raise ValueError(f"In reaction: the mesh has no zone {zone!r}. It has {known}.")
        cells = cells[hierarchy.sites.zone(zones[zone])]
    places = mesh.midpoints.T[:, : mesh.gdim]
    conductances = _on_cells(hierarchy, f"The conductance of {label}", conductance)
    _require_conductances(mesh, label, conductances[cells], places[cells])
    cells = cells[conductances[cells] > 0]
    heads = _on_cells(hierarchy, f"The head of {label}", head)[cells]
    with together(mesh.comm):
        _require_finite(f"The head of {label}", heads, places[cells])
    masses = space.integrate(elements.mass, cells)
    matrices = masses * conductances[cells, None, None]
    at_corners = np.broadcast_to(heads[:, None], masses.shape[:2])
    return _exchange(mesh, _zone_name(zone), Kind.REACTION, cells, matrices, at_corners, heads)


def _zone_name(zone: Any) -> str:
    if zone is None:
        return "leakage"
    if isinstance(zone, str):
        return zone
    return f"zone {zone}"  # Its tag may also be that of some facets.


def _exchange(
    mesh: FineMesh,
    name: Name,
    kind: Kind,
    cells: np.ndarray,
    matrices: np.ndarray,
    at_corners: np.ndarray,
    heads: np.ndarray,
) -> Group:
    """From element matrices and heads for cells that may repeat. `heads` are those that count."""
    lowest, highest = _extremes(mesh, heads)
    shape = None
    if lowest < highest:
        _, shape = _by_cell(cells, np.einsum("nij,nj->ni", matrices, at_corners - lowest))
    cells, matrices = _by_cell(cells, matrices)
    return Group(name, kind, lowest, cells, matrices.sum(axis=2), shape, matrices)


def _extremes(mesh: FineMesh, values: np.ndarray) -> tuple[float, float]:
    """Over all ranks. Zeros if none has a value."""
    lowest = smallest(mesh.comm, float(values.min(initial=np.inf)))
    highest = largest(mesh.comm, float(values.max(initial=-np.inf)))
    return (lowest, highest) if lowest <= highest else (0.0, 0.0)


def _by_cell(cells: np.ndarray, tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells, and the sum of each one's element tensors."""
    distinct, index = np.unique(cells, return_inverse=True)
    sums = np.zeros((len(distinct), *tensors.shape[1:]))
    np.add.at(sums, index, tensors)
    return distinct, sums


def _facet_masses(space: Space, rows: np.ndarray) -> np.ndarray:
    cells, sides, _, kinds = rows.T
    masses = space.integrate(elements.facet_mass, cells, facets=sides)
    inner = kinds >= TAGGED_INTERIOR  # Such a facet has a row for each of its cells.
    masses[inner] /= kinds[inner, None, None]
    return masses


def _free_rows(space: Space, argument: str, key: Any, fixed: np.ndarray) -> np.ndarray:
    """`_rows`, if any of their dofs is free."""
    rows = _rows(space.mesh, argument, key)
    if not anywhere(space.comm, (~fixed[_facet_dofs(space, rows)]).any()):
        raise ValueError(
            Message(
                f"{argument}[{key!r}] would have no effect, since these facets have Dirichlet ",
                "values. Name the facets with fixed values in ",
                Argument("dirichlet"),
                ", and leave these out.",
            )
        )
    return rows


def _rows(mesh: FineMesh, argument: str, key: Any) -> np.ndarray:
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
    raise ValueError(f"In {argument}: {cause}. {remedy}")


def _facet_dofs(space: Space, rows: np.ndarray) -> np.ndarray:
    return space.dofs[rows[:, :1], space.mesh.kind.facets[rows[:, 1]]]


def _at_dofs(space: Space, label: str, given: Any, dofs: np.ndarray) -> np.ndarray:
    """A value for each local dof, which is 0 but for these."""
    values = np.zeros(space.size)
    values[dofs] = _at_places(space.mesh, label, given, space.points[dofs])
    return values


def _at_places(mesh: FineMesh, label: str, given: Any, places: np.ndarray) -> np.ndarray:
    x = np.zeros((3, len(places)))
    x[: places.shape[1]] = places.T
    with together(mesh.comm):
        value = given.value if isinstance(given, fem.Constant) else given
        plain = np.asarray(value).dtype.kind in "iuf" and np.ndim(value) == 0
        if isinstance(value, fem.Function) or not (callable(value) or plain):
            raise TypeError(f"{label} must be a number or a callable of x, not {value!r}.")
        if callable(value):
            values = realisations.call(value, x)
        else:
            values = np.full(len(places), realisations.real(value))
        _require_finite(label, values, places)
    return values


def _on_cells(hierarchy: Hierarchy, label: str, given: Any) -> np.ndarray:
    if isinstance(given, Field) and not given.is_fixed:
        raise TypeError(f"{label} is not random, so it takes no such field. A dict gives zones.")
    with together(hierarchy.mesh.comm):
        try:
            values = hierarchy.sites.evaluate(given)
        except (ValueError, TypeError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{label} cannot be read: {error}") from error
        if values.ndim > 1:
            raise ValueError(f"{label} must be a scalar, but gives a matrix on each cell.")
    return values


def _require_finite(label: str, values: np.ndarray, places: np.ndarray) -> None:
    """Local."""
    if not np.isfinite(values).all():
        where = places[np.isfinite(values).argmin()].tolist()
        raise ValueError(f"{label} is not finite at x = {where}.")


def _require_conductances(
    mesh: FineMesh, label: str, values: np.ndarray, places: np.ndarray
) -> None:
    with together(mesh.comm):
        _require_finite(f"The conductance of {label}", values, places)
        if (values < 0).any():
            where = places[values.argmin()].tolist()
            raise ValueError(
                f"The conductance of {label} is negative at x = {where}: it is {values.min():g}."
            )


def _anchored_parts(mesh: FineMesh, groups: Sequence[Group]) -> np.ndarray:
    """Which connected parts of the mesh have a head somewhere."""
    parts = mesh.inherit(mesh.parts)
    anchored = np.zeros(mesh.part_count)
    for group in groups:
        if group.has_head:
            anchored[parts[group.cells]] = 1
    return total(mesh.comm, anchored) > 0


def _refuse_loose_part(mesh: FineMesh, anchored: np.ndarray, statement: Diffusion) -> None:
    remedy = Message(
        "Add one of its facet groups to ", Argument("dirichlet"), " or ", Argument("robin"), "."
    )
    if statement.closed:
        remedy = Message("A closed domain must be in one piece, or have a reaction in each.")
    with together(mesh.comm):
        loose = np.flatnonzero(~anchored[mesh.inherit(mesh.parts)])
        if len(loose):
            raise ValueError(
                Message(
                    "The problem is singular: the connected part of the mesh around ",
                    f"x = {mesh.where(loose[0])} has no Dirichlet facet. ",
                    remedy,
                )
            )
