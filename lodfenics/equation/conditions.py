"""Evaluate a user's `Diffusion` on the fine mesh. All is collective."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem

from lodfenics.equation.boundary import Boundary, Group, Kind, Name, dirichlet_group, merged_groups
from lodfenics.equation.statement import Diffusion, leakages, reaction_label
from lodfenics.fields import Field
from lodfenics.hierarchy import elements, realisations
from lodfenics.hierarchy.coarse import TAGGED_INTERIOR, UNTAGGED_BOUNDARY
from lodfenics.hierarchy.grid import Grid
from lodfenics.hierarchy.public import Hierarchy, grid_of
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import anywhere, largest, smallest, together, total

MOST_GROUPS = 64  # Each has up to two columns, and a front's work grows with their square.


def boundary_of(hierarchy: Hierarchy, statement: Diffusion, points: Sequence[Group]) -> Boundary:
    """With the groups of some named points after the others."""
    grid = grid_of(hierarchy)
    groups = _dirichlet(grid, statement)
    fixed = Boundary(grid, groups, 0, closed=False).fixed
    _require_free_vertex(grid, fixed)
    groups += [_flux(grid, *entry, fixed) for entry in (statement.flux or {}).items()]
    if len(groups) > MOST_GROUPS:
        whole = Boundary(grid, groups, 0, closed=False)
        groups = merged_groups(grid, fixed, whole.values, whole.inflow())
    robin = statement.robin or {}
    reactions = leakages(statement)
    if len(robin) + len(reactions) > MOST_GROUPS:
        raise ValueError(
            f"There are {len(robin) + len(reactions)} groups with a Robin condition or a reaction, "
            f"beyond the limit of {MOST_GROUPS}. Join some: their data may vary in space."
        )
    groups += [_robin(grid, key, *pair, fixed) for key, pair in robin.items()]
    groups += [_reaction(hierarchy, zone, *pair) for zone, pair in reactions.items()]

    anchored = _anchored_parts(grid, groups)
    is_pinned = bool(statement.closed and grid.part_count == 1 and not anchored.any())
    if is_pinned:
        groups.append(_pin(grid))
    elif not anchored.all():
        _refuse_loose_part(grid, anchored, statement)
    return Boundary.of(grid, [*groups, *points], closed=is_pinned)


def _require_free_vertex(grid: Grid, fixed: np.ndarray) -> None:
    if not anywhere(grid.comm, not fixed.all()):
        raise ValueError(
            Message(
                "The mesh is too coarse: every vertex has a Dirichlet value. Use ",
                Argument("refinements", max(grid.kind.bubble, grid.levels.refinements + 1)),
                ", or name fewer facets in ",
                Argument("dirichlet"),
                ".",
            )
        )


def _name(key: Any) -> Name:
    return int(key) if isinstance(key, Integral) else str(key)


def _dirichlet(grid: Grid, statement: Diffusion) -> list[Group]:
    """Where groups meet, the later holds."""
    groups: list[Group] = []
    fixed = np.zeros(len(grid.points), bool)
    for key, value, dofs in reversed(list(_dirichlet_entries(grid, statement))):
        touched = np.zeros(len(grid.points), np.int8)
        touched[dofs] = 1
        grid.combine(touched, np.maximum)  # A dof's facet may lie on another rank.
        values = _at_dofs(grid, f"dirichlet[{key!r}]", value, np.flatnonzero(touched))
        groups.insert(0, dirichlet_group(grid, _name(key), (touched > 0) & ~fixed, values))
        fixed |= touched > 0
    return groups


def _dirichlet_entries(grid: Grid, statement: Diffusion) -> Iterator[tuple[Any, Any, np.ndarray]]:
    """Each key, its value, and the dofs of its local facets or points."""
    if statement.dirichlet is None and not statement.robin and not statement.closed:
        yield (
            "boundary",
            0.0,
            _facet_dofs(grid, grid.facets[grid.facets[:, 3] == UNTAGGED_BOUNDARY]),
        )
    for key, value in (statement.dirichlet or {}).items():
        if (places := _marked(grid, key)) is not None:
            yield key, value, _vertices_at(grid, places)
        else:
            yield key, value, _facet_dofs(grid, _rows(grid, "dirichlet", key))


def _marked(grid: Grid, key: Any) -> np.ndarray | None:
    """The places of a group of points. A tag that facets have too means those."""
    dim, tag = grid.groups.get(key, (0, key))
    return grid.marks.get(tag) if dim == 0 and key not in grid.facet_tags else None


def _vertices_at(grid: Grid, places: np.ndarray) -> np.ndarray:
    """Refinement keeps the coordinates of the input mesh's vertices to the last bit."""
    wanted = set(map(tuple, places.tolist()))
    near = np.flatnonzero(np.isin(grid.points[:, 0], places[:, 0]))
    return np.array([dof for dof in near if tuple(grid.points[dof].tolist()) in wanted], int)


def _pin(grid: Grid) -> Group:
    """The first corner of the first cell, which every refinement has."""
    held = np.zeros(len(grid.points), np.int8)
    if grid.start == 0:
        held[grid.dofs[:1, 0]] = 1
    return dirichlet_group(grid, None, grid.combine(held, np.maximum) > 0, np.zeros(len(held)))


def _flux(grid: Grid, key: Any, value: Any, fixed: np.ndarray) -> Group:
    label = f"flux[{key!r}]"
    rows = _free_rows(grid, "flux", key, fixed)
    corners = grid.dofs[rows[:, 0]]
    dofs = np.unique(_facet_dofs(grid, rows))
    values = _at_dofs(grid, label, value, dofs)
    lowest, highest = _extremes(grid, values[dofs])
    masses = _facet_masses(grid, rows)
    cells, unit = _by_cell(rows[:, 0], masses.sum(axis=2))
    if lowest == highest:
        return Group(_name(key), Kind.FLUX, lowest, cells, unit)
    _, shape = _by_cell(rows[:, 0], np.einsum("nij,nj->ni", masses, values[corners]))
    return Group(_name(key), Kind.FLUX, 0.0, cells, unit, shape)


def _robin(grid: Grid, key: Any, conductance: Any, head: Any, fixed: np.ndarray) -> Group:
    """The conductance is taken at the facets' midpoints, and the head at their vertices."""
    label = f"robin[{key!r}]"
    rows = _free_rows(grid, "robin", key, fixed)
    midpoints = grid.points[_facet_dofs(grid, rows)].mean(axis=1)
    conductances = _at_places(grid, f"The conductance of {label}", conductance, midpoints)
    _require_conductances(grid, label, conductances, midpoints)
    rows = rows[conductances > 0]
    matrices = _facet_masses(grid, rows) * conductances[conductances > 0, None, None]
    dofs = np.unique(_facet_dofs(grid, rows))
    heads = _at_dofs(grid, f"The head of {label}", head, dofs)
    corners = heads[grid.dofs[rows[:, 0]]]
    return _exchange(grid, _name(key), Kind.ROBIN, rows[:, 0], matrices, corners, heads[dofs])


def _reaction(hierarchy: Hierarchy, zone: Any, conductance: Any, head: Any) -> Group:
    """Both are taken at the cells' midpoints, and ignored outside the zone."""
    grid = grid_of(hierarchy)
    label = reaction_label(zone)
    cells = np.arange(len(grid.dofs))
    if zone is not None:
        zones = hierarchy.sites.zones
        if zone not in zones:
            known = ", ".join(map(repr, zones)) or "none"
            raise ValueError(f"In reaction: the mesh has no zone {zone!r}. It has {known}.")
        cells = cells[hierarchy.sites.zone(zones[zone])]
    places = grid.midpoints.T[:, : grid.points.shape[1]]
    conductances = _on_cells(hierarchy, f"The conductance of {label}", conductance)
    _require_conductances(grid, label, conductances[cells], places[cells])
    cells = cells[conductances[cells] > 0]
    heads = _on_cells(hierarchy, f"The head of {label}", head)[cells]
    with together(grid.comm):
        _require_finite(f"The head of {label}", heads, places[cells])
    corners = grid.dofs[cells]
    masses = elements.integrate(elements.mass, grid.cell, grid.points, corners)
    matrices = masses * conductances[cells, None, None]
    # A zone's tag may also be that of some facets.
    name = "leakage" if zone is None else zone if isinstance(zone, str) else f"zone {zone}"
    at_corners = np.broadcast_to(heads[:, None], corners.shape)
    return _exchange(grid, name, Kind.REACTION, cells, matrices, at_corners, heads)


def _exchange(
    grid: Grid,
    name: Name,
    kind: Kind,
    cells: np.ndarray,
    matrices: np.ndarray,
    at_corners: np.ndarray,
    heads: np.ndarray,
) -> Group:
    """From element matrices and heads for cells that may repeat. `heads` are those that count."""
    lowest, highest = _extremes(grid, heads)
    shape = None
    if lowest < highest:
        _, shape = _by_cell(cells, np.einsum("nij,nj->ni", matrices, at_corners - lowest))
    cells, matrices = _by_cell(cells, matrices)
    return Group(name, kind, lowest, cells, matrices.sum(axis=2), shape, matrices)


def _extremes(grid: Grid, values: np.ndarray) -> tuple[float, float]:
    """Over all ranks. Zeros if none has a value."""
    lowest = smallest(grid.comm, float(values.min(initial=np.inf)))
    highest = largest(grid.comm, float(values.max(initial=-np.inf)))
    return (lowest, highest) if lowest <= highest else (0.0, 0.0)


def _by_cell(cells: np.ndarray, tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells, and the sum of each one's element tensors."""
    distinct, index = np.unique(cells, return_inverse=True)
    sums = np.zeros((len(distinct), *tensors.shape[1:]))
    np.add.at(sums, index, tensors)
    return distinct, sums


def _facet_masses(grid: Grid, rows: np.ndarray) -> np.ndarray:
    cells, sides, _, kinds = rows.T
    corners = grid.dofs[cells]
    masses = elements.integrate(elements.facet_mass, grid.cell, grid.points, corners, facets=sides)
    masses[kinds == TAGGED_INTERIOR] /= 2  # An inner facet has a row for each of its two cells.
    return masses


def _free_rows(grid: Grid, argument: str, key: Any, fixed: np.ndarray) -> np.ndarray:
    """`_rows`, if any of their dofs is free."""
    rows = _rows(grid, argument, key)
    if not anywhere(grid.comm, (~fixed[_facet_dofs(grid, rows)]).any()):
        raise ValueError(
            Message(
                f"{argument}[{key!r}] would have no effect, since these facets have Dirichlet ",
                "values. Name the facets with fixed values in ",
                Argument("dirichlet"),
                ", and leave these out.",
            )
        )
    return rows


def _rows(grid: Grid, argument: str, key: Any) -> np.ndarray:
    """A group's rows of `Grid.facets`."""
    tagged = grid.facets[grid.facets[:, 3] != UNTAGGED_BOUNDARY]
    return tagged[tagged[:, 2] == _tag(grid, argument, key)]


def _tag(grid: Grid, argument: str, key: Any) -> int:
    dim = grid.kind.dim - 1
    names = {n: tag for n, (d, tag) in grid.groups.items() if d == dim and tag in grid.facet_tags}
    if key in names:
        return names[key]
    if isinstance(key, Integral) and key in grid.facet_tags:
        return int(key)
    cause = f"the mesh has no facet group {key!r}"
    if key in grid.groups and grid.groups[key][0] != dim:
        cause = f"{key!r} has dimension {grid.groups[key][0]}, but facets have dimension {dim}"
    known = ", ".join([*map(repr, names), *map(str, grid.facet_tags)])
    remedy = (
        f"Known names and tags: {known}."
        if known
        else "It has no facet tags at all: they come with a mesh file's groups, or in a MeshData."
    )
    raise ValueError(f"In {argument}: {cause}. {remedy}")


def _facet_dofs(grid: Grid, rows: np.ndarray) -> np.ndarray:
    return grid.dofs[rows[:, :1], grid.kind.facets[rows[:, 1]]]


def _at_dofs(grid: Grid, label: str, given: Any, dofs: np.ndarray) -> np.ndarray:
    """A value for each local dof, which is 0 but for these."""
    values = np.zeros(len(grid.points))
    values[dofs] = _at_places(grid, label, given, grid.points[dofs])
    return values


def _at_places(grid: Grid, label: str, given: Any, places: np.ndarray) -> np.ndarray:
    x = np.zeros((3, len(places)))
    x[: places.shape[1]] = places.T
    with together(grid.comm):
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


def _require_conductances(grid: Grid, label: str, values: np.ndarray, places: np.ndarray) -> None:
    with together(grid.comm):
        _require_finite(f"The conductance of {label}", values, places)
        if (values < 0).any():
            where = places[values.argmin()].tolist()
            raise ValueError(
                f"The conductance of {label} is negative at x = {where}: it is {values.min():g}."
            )


def _anchored_parts(grid: Grid, groups: Sequence[Group]) -> np.ndarray:
    """Which connected parts of the mesh have a head somewhere."""
    parts = grid.inherit(grid.parts)
    anchored = np.zeros(grid.part_count)
    for group in groups:
        if group.has_head:
            anchored[parts[group.cells]] = 1
    return total(grid.comm, anchored) > 0


def _refuse_loose_part(grid: Grid, anchored: np.ndarray, statement: Diffusion) -> None:
    remedy = Message(
        "Add one of its facet groups to ", Argument("dirichlet"), " or ", Argument("robin"), "."
    )
    if statement.closed:
        remedy = Message("A closed domain must be in one piece, or have a reaction in each.")
    with together(grid.comm):
        loose = np.flatnonzero(~anchored[grid.inherit(grid.parts)])
        if len(loose):
            raise ValueError(
                Message(
                    "The problem is singular: the connected part of the mesh around ",
                    f"x = {grid.where(loose[0])} has no Dirichlet facet. ",
                    remedy,
                )
            )
