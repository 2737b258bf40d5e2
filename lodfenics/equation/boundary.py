"""Dirichlet values and prescribed fluxes, by physical name or tag."""

from collections.abc import Callable, Mapping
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
from lodfenics.support.parallel import anywhere, together, total

type Conditions = Mapping[str | int, float | Callable[[np.ndarray], Any]]


@dataclass(frozen=True)
class Boundary:
    """Boundary data on one rank.

    Attributes:
        fixed: Which local dofs have a Dirichlet value.
        values: That value for each local dof, and 0 for the others.
        inflow: The flux's element vectors, shape (n, k), or None if all data is zero on all ranks.
    """

    fixed: np.ndarray
    values: np.ndarray
    inflow: np.ndarray | None

    @property
    def driven(self) -> bool:
        """Whether the solution for the source 0 can be other than 0."""
        return self.inflow is not None


def boundary_data(grid: Grid, dirichlet: Conditions | None, flux: Conditions | None) -> Boundary:
    """Evaluate a user's conditions. Where groups meet, the later one holds. Collective."""
    fixed, values = np.zeros(len(grid.points), bool), np.zeros(len(grid.points))
    anchored = np.zeros(grid.part_count)
    selected = _select(grid, "dirichlet", dirichlet)
    if dirichlet is None:
        selected = [("", grid.facets[grid.facets[:, 3] == UNTAGGED_BOUNDARY], 0.0)]
    for name, rows, value in selected:
        touched = np.zeros(len(grid.points), np.int8)
        touched[_facet_dofs(grid, rows)] = 1
        dofs = np.flatnonzero(grid.combine(touched, np.maximum))
        fixed[dofs], values[dofs] = True, _evaluate(grid, name, value, dofs)
        anchored[grid.inherit(grid.parts)[rows[:, 0]]] = 1
    _require_anchors(grid, total(grid.comm, anchored))

    inflow = np.zeros(grid.dofs.shape)
    for name, rows, value in _select(grid, "flux", flux):
        dofs = np.unique(_facet_dofs(grid, rows))
        if not anywhere(grid.comm, bool((~fixed[dofs]).any())):
            raise ValueError(
                Message(
                    f"{name} would have no effect, since these facets have Dirichlet values. Name "
                    "the facets with fixed values in ",
                    Argument("dirichlet"),
                    ", and leave these out.",
                )
            )
        nodal = np.zeros(len(grid.points))
        nodal[dofs] = _evaluate(grid, name, value, dofs)
        cells = grid.dofs[rows[:, 0]]
        masses = elements.integrate(
            elements.facet_mass, grid.cell, grid.points, cells, facets=rows[:, 1]
        )
        masses[rows[:, 3] == TAGGED_INTERIOR] /= 2
        np.add.at(inflow, rows[:, 0], np.einsum("nij,nj->ni", masses, nodal[cells]))
    driven = anywhere(grid.comm, bool(values.any() or inflow.any()))
    return Boundary(fixed, values, inflow if driven else None)


def _select(
    grid: Grid, argument: str, conditions: Conditions | None
) -> list[tuple[str, np.ndarray, Any]]:
    """For each entry its name in messages, its rows of `grid.facets`, and its value."""
    if conditions is None:
        return []
    if not isinstance(conditions, Mapping):
        raise TypeError(
            f"{argument} must be a dict from physical name or tag to value, such as "
            f'{{"left": 1.0}}, not {type(conditions).__name__}.'
        )
    tagged = grid.facets[grid.facets[:, 3] != UNTAGGED_BOUNDARY]
    return [
        (f"{argument}[{key!r}]", tagged[tagged[:, 2] == _tag(grid, argument, key)], value)
        for key, value in conditions.items()
    ]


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


def _evaluate(grid: Grid, name: str, value: Any, dofs: np.ndarray) -> np.ndarray:
    x = np.zeros((3, len(dofs)))
    x[: grid.points.shape[1]] = grid.points[dofs].T
    with together(grid.comm):
        value = value.value if isinstance(value, fem.Constant) else value
        plain = np.asarray(value).dtype.kind in "iuf" and np.ndim(value) == 0
        if isinstance(value, fem.Function) or not (callable(value) or plain):
            raise TypeError(f"{name} must be a number or a callable of x, not {value!r}.")
        values = call(value, x) if callable(value) else np.full(len(dofs), real(value))
        if not np.isfinite(values).all():
            where = grid.points[dofs[np.isfinite(values).argmin()]]
            raise ValueError(f"{name} is not finite at x = {where.tolist()}.")
    return values


def _require_anchors(grid: Grid, anchored: np.ndarray) -> None:
    if anchored.all():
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
