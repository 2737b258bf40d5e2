"""Evaluate a user's `Diffusion` on the fine mesh. All is collective."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lodfenics.diffusion import given, keys
from lodfenics.diffusion.given import Support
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
from lodfenics.hierarchy import elements
from lodfenics.hierarchy.coarse import TAGGED_INTERIOR, UNTAGGED_BOUNDARY
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.public import Hierarchy
from lodfenics.space.space import Space
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import anywhere, largest, smallest, together, total


def boundary_of(hierarchy: Hierarchy, space: Space, statement: Diffusion) -> Boundary:
    """For the scalar space on its fine mesh."""
    mesh = space.mesh
    groups = _dirichlet(hierarchy, space, statement)
    fixed = Boundary(space, groups).fixed
    _require_free_vertex(mesh, fixed)
    for key, value in (statement.flux or {}).items():
        groups.append(flux_group(hierarchy, space, key, f"flux[{key!r}]", value, fixed))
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
    groups += [_robin(hierarchy, space, key, *pair, fixed) for key, pair in robin.items()]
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
                ", or name fewer facets or cells in ",
                Argument("dirichlet"),
                ".",
            )
        )


def _dirichlet(hierarchy: Hierarchy, space: Space, statement: Diffusion) -> list[Group]:
    """Where groups meet, the later holds."""
    groups: list[Group] = []
    fixed = np.zeros(space.size, bool)
    for key, value, support in reversed(list(_dirichlet_entries(hierarchy, space, statement))):
        touched = support.touched()
        values = given.at_dofs(support, f"dirichlet[{key!r}]", value)
        group = dirichlet_group(space, keys.name_of(key), touched & ~fixed, values)
        rim = _rim(support, touched & fixed)
        if anywhere(space.comm, rim.any()):
            group = replace(group, rim=rim[space.dofs[group.cells]])
        groups.insert(0, group)
        fixed |= touched
    return groups


def _dirichlet_entries(
    hierarchy: Hierarchy, space: Space, statement: Diffusion
) -> Iterator[tuple[Any, Any, Support]]:
    """Each key, its value, and where it holds."""
    if statement.dirichlet is None and not statement.robin and not statement.closed:
        rows = space.mesh.facets[space.mesh.facets[:, 3] == UNTAGGED_BOUNDARY]
        yield "boundary", 0.0, Support.of_facets(hierarchy, space, rows)
    for key, value in (statement.dirichlet or {}).items():
        yield key, value, keys.held(hierarchy, space, key)


def _rim(support: Support, lost: np.ndarray) -> np.ndarray:
    """`Group.rim` at the local dofs. A lost vertex had half as much of the group as the next."""
    space = support.space
    at_lost = lost[support.dofs]
    if support.has_whole_cells:  # Water enters a zone only on its shore.
        others = np.setdiff1d(np.arange(space.mesh.size), support.cells)
        at_lost &= Support.of_cells(support.hierarchy, space, others).touched()[support.dofs]
    return 0.5 * (support.where(at_lost.any(axis=1)).touched() & ~lost)


def _pin(space: Space) -> Group:
    """The first corner of the first cell, which every refinement has."""
    held = np.zeros(space.size, np.int8)
    if space.mesh.start == 0:
        held[space.dofs[:1, 0]] = 1
    return dirichlet_group(space, None, space.combine(held, np.maximum) > 0, np.zeros(len(held)))


def flux_group(
    hierarchy: Hierarchy, space: Space, key: Any, label: str, value: Any, fixed: np.ndarray
) -> Group:
    """It is refused if all its dofs are `fixed`."""
    support, masses = _free_facets(hierarchy, space, "flux", key, fixed)
    values = given.at_corners(support, label, value)
    lowest, highest = _extremes(space.mesh, values)
    cells, unit = _by_cell(support.cells, masses.sum(axis=2))
    if lowest == highest:
        return Group(keys.name_of(key), Kind.FLUX, lowest, cells, unit)
    return Group(keys.name_of(key), Kind.FLUX, 0.0, cells, unit, _loads(support, masses, values))


def _robin(
    hierarchy: Hierarchy, space: Space, key: Any, conductance: Any, head: Any, fixed: np.ndarray
) -> Group:
    """The conductance is taken at the facets' midpoints, and the head at their vertices."""
    label = f"robin[{key!r}]"
    support, masses = _free_facets(hierarchy, space, "robin", key, fixed)
    conductances = _conductances(support, label, conductance)
    leaks = conductances > 0
    support = support.where(leaks)
    matrices = masses[leaks] * conductances[leaks, None, None]
    heads = given.at_corners(support, f"The head of {label}", head)
    return _exchange(support, keys.name_of(key), Kind.ROBIN, matrices, heads)


def _reaction(hierarchy: Hierarchy, space: Space, zone: Any, conductance: Any, head: Any) -> Group:
    """Both are taken at the cells' midpoints, and ignored outside the zone."""
    label = reaction_label(zone)
    support = keys.leaking(hierarchy, space, zone)
    conductances = _conductances(support, label, conductance)
    leaks = conductances > 0
    support = support.where(leaks)
    matrices = space.integrate(elements.mass, support.cells) * conductances[leaks, None, None]
    heads = given.on_pieces(support, f"The head of {label}", head)
    at_corners = np.broadcast_to(heads[:, None], support.corners.shape)
    return _exchange(support, keys.zone_name(zone), Kind.REACTION, matrices, at_corners)


def _conductances(support: Support, label: str, conductance: Any) -> np.ndarray:
    values = given.on_pieces(support, f"The conductance of {label}", conductance)
    with together(support.space.comm):
        if (values < 0).any():
            where = support.midpoints[values.argmin()].tolist()
            raise ValueError(
                f"The conductance of {label} is negative at x = {where}: it is {values.min():g}."
            )
    return values


def _exchange(
    support: Support, name: Name, kind: Kind, matrices: np.ndarray, heads: np.ndarray
) -> Group:
    """From each piece's element matrix, and the heads at its corners."""
    lowest, highest = _extremes(support.space.mesh, heads)
    shape = None
    if lowest < highest:
        shape = _loads(support, matrices, heads - lowest)
    cells, matrices = _by_cell(support.cells, matrices)
    return Group(name, kind, lowest, cells, matrices.sum(axis=2), shape, matrices)


def _loads(support: Support, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each piece's matrix times the values at its corners, summed for each distinct cell."""
    columns = np.take_along_axis(matrices, support.corners[:, None], axis=2)
    return _by_cell(support.cells, np.einsum("nij,nj->ni", columns, values))[1]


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


def _free_facets(
    hierarchy: Hierarchy, space: Space, argument: str, key: Any, fixed: np.ndarray
) -> tuple[Support, np.ndarray]:
    """A group's facets and their mass matrices, if any of their dofs is free."""
    rows = keys.facet_rows(space.mesh, argument, key)
    support = Support.of_facets(hierarchy, space, rows)
    if not anywhere(space.comm, (~fixed[support.dofs]).any()):
        raise ValueError(
            Message(
                f"{argument}[{key!r}] would have no effect, since these facets have Dirichlet ",
                "values. Name the facets with fixed values in ",
                Argument("dirichlet"),
                ", and leave these out.",
            )
        )
    cells, sides, _, kinds = rows.T
    masses = space.integrate(elements.facet_mass, cells, facets=sides)
    inner = kinds >= TAGGED_INTERIOR  # Such a facet has a row for each of its cells.
    masses[inner] /= kinds[inner, None, None]
    return support, masses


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
