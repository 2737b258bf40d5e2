"""Dirichlet values and prescribed fluxes, by physical name or tag."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem

from lodfenics.hierarchy import elements
from lodfenics.hierarchy.coarse import TAGGED_INTERIOR, UNTAGGED_BOUNDARY
from lodfenics.hierarchy.grid import Grid
from lodfenics.hierarchy.realisations import call, real
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import anywhere, smallest, together, total

type Conditions = Mapping[str | int, float | Callable[[np.ndarray], Any]]


@dataclass(frozen=True)
class Lift:
    """The Dirichlet values of one group, on the local dofs where no later group overrides them."""

    name: str
    dofs: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Flux:
    """The inflow through one group, as element vectors of some local cells, which may repeat."""

    name: str
    cells: np.ndarray
    vectors: np.ndarray


class Boundary:
    """Boundary data on one rank, by group and in sum. Construction is collective.

    Attributes:
        lifts: The Dirichlet groups.
        fluxes: The flux groups.
        fixed: Which local dofs have a Dirichlet value.
        values: That value for each local dof, and 0 for the others.
        lowest: The lowest Dirichlet value on any rank.
    """

    def __init__(self, grid: Grid, lifts: Sequence[Lift], fluxes: Sequence[Flux]) -> None:
        self._shape = grid.dofs.shape
        self.lifts = lifts
        self.fluxes = fluxes
        self.fixed = np.zeros(len(grid.points), bool)
        self.values = np.zeros(len(grid.points))
        for lift in lifts:
            self.fixed[lift.dofs] = True
            self.values[lift.dofs] = lift.values
        self.lowest = smallest(grid.comm, float(self.values[self.fixed].min(initial=np.inf)))

    def inflow(self) -> np.ndarray:
        """The element vectors of all fluxes together, shape (cells, k)."""
        result = np.zeros(self._shape)
        for flux in self.fluxes:
            np.add.at(result, flux.cells, flux.vectors)
        return result


def boundary_data(grid: Grid, dirichlet: Conditions | None, flux: Conditions | None) -> Boundary:
    """Evaluate a user's conditions. Where Dirichlet groups meet, the later holds. Collective."""
    groups = _select(grid, "dirichlet", dirichlet)
    if dirichlet is None:
        groups = [_Group("", "", grid.facets[grid.facets[:, 3] == UNTAGGED_BOUNDARY], 0.0)]
    lifts: list[Lift] = []
    fixed = np.zeros(len(grid.points), bool)
    for group in reversed(groups):
        touched = np.zeros(len(grid.points), np.int8)
        touched[_facet_dofs(grid, group.rows)] = 1
        grid.combine(touched, np.maximum)  # A dof's facet may lie on another rank.
        dofs = np.flatnonzero(touched)
        values = _evaluate(grid, group, dofs)
        holds = ~fixed[dofs]
        lifts.insert(0, Lift(group.name, dofs[holds], values[holds]))
        fixed[dofs] = True
    _require_anchors(grid, groups)
    fluxes = [_flux(grid, group, fixed) for group in _select(grid, "flux", flux)]
    return Boundary(grid, lifts, fluxes)


@dataclass(frozen=True)
class _Group:
    """An entry of a user's conditions: its key, how messages call it, and its rows of facets."""

    name: str
    label: str
    rows: np.ndarray
    value: Any


def _flux(grid: Grid, group: _Group, fixed: np.ndarray) -> Flux:
    dofs = np.unique(_facet_dofs(grid, group.rows))
    if not anywhere(grid.comm, (~fixed[dofs]).any()):
        raise ValueError(
            Message(
                f"{group.label} would have no effect, since these facets have Dirichlet values. ",
                "Name the facets with fixed values in ",
                Argument("dirichlet"),
                ", and leave these out.",
            )
        )
    nodal = np.zeros(len(grid.points))
    nodal[dofs] = _evaluate(grid, group, dofs)
    cells, sides, _, kinds = group.rows.T
    corners = grid.dofs[cells]
    masses = elements.integrate(elements.facet_mass, grid.cell, grid.points, corners, facets=sides)
    masses[kinds == TAGGED_INTERIOR] /= 2  # An inner facet has a row for each of its two cells.
    return Flux(group.name, cells, np.einsum("nij,nj->ni", masses, nodal[corners]))


def _select(grid: Grid, argument: str, conditions: Conditions | None) -> list[_Group]:
    if conditions is None:
        return []
    if not isinstance(conditions, Mapping):
        raise TypeError(
            f"{argument} must be a dict from physical name or tag to value, such as "
            f'{{"left": 1.0}}, not {type(conditions).__name__}.'
        )
    tagged = grid.facets[grid.facets[:, 3] != UNTAGGED_BOUNDARY]
    groups = []
    for key, value in conditions.items():
        rows = tagged[tagged[:, 2] == _tag(grid, argument, key)]
        groups.append(_Group(str(key), f"{argument}[{key!r}]", rows, value))
    return groups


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


def _evaluate(grid: Grid, group: _Group, dofs: np.ndarray) -> np.ndarray:
    name = group.label
    x = np.zeros((3, len(dofs)))
    x[: grid.points.shape[1]] = grid.points[dofs].T
    with together(grid.comm):
        value = group.value.value if isinstance(group.value, fem.Constant) else group.value
        plain = np.asarray(value).dtype.kind in "iuf" and np.ndim(value) == 0
        if isinstance(value, fem.Function) or not (callable(value) or plain):
            raise TypeError(f"{name} must be a number or a callable of x, not {value!r}.")
        values = call(value, x) if callable(value) else np.full(len(dofs), real(value))
        if not np.isfinite(values).all():
            where = grid.points[dofs[np.isfinite(values).argmin()]]
            raise ValueError(f"{name} is not finite at x = {where.tolist()}.")
    return values


def _require_anchors(grid: Grid, groups: Sequence[_Group]) -> None:
    """Refuse a connected part of the mesh without a Dirichlet facet."""
    anchored = np.zeros(grid.part_count)
    for group in groups:
        anchored[grid.inherit(grid.parts)[group.rows[:, 0]]] = 1
    if total(grid.comm, anchored).all():
        return
    with together(grid.comm):
        loose = np.flatnonzero(anchored[grid.inherit(grid.parts)] == 0)
        if len(loose):
            where = grid.where(loose[0])
            raise ValueError(
                Message(
                    f"The problem is singular: the connected part of the mesh around x = {where} "
                    "has no Dirichlet facet. Add one of its facet groups to ",
                    Argument("dirichlet"),
                    ".",
                )
            )
