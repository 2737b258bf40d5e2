"""The groups through which water enters, and the named points, on one rank's fine cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.space.space import Space
from lodfenics.space.transfer import Transfer
from lodfenics.support.parallel import anywhere, smallest, total

type Name = str | int

MOST_GROUPS = 64  # Each has up to two load cases, and a front's work grows with their square.


class Kind(StrEnum):
    """Of a group."""

    DIRICHLET = "dirichlet"
    FLUX = "flux"
    ROBIN = "robin"
    REACTION = "reaction"
    POINT = "point"


@dataclass(frozen=True)
class Group:
    """Its data are `base` times `unit`, plus `shape`. Only the arrays differ between the ranks.

    A Dirichlet group's arrays are values at the cells' dofs, and the others' element vectors.

    Attributes:
        name: None for a point, for the pin of a closed domain, and for groups that were merged.
        kind: What it prescribes.
        base: The head or the flux if it is constant. Else the lowest head, or for a flux 0.
        cells: Distinct local cells.
        unit: For the head or the flux 1, shape (cells, k).
        shape: For the rest of the data, or None if they are constant.
        matrices: Of the term c u v that a Robin group or a reaction adds, shape (cells, k, k).
        rim: Where later Dirichlet groups have taken some of its dofs, weights on its dofs beside
            those. The flow through the rim is about that which the later groups get in its place.
    """

    name: Name | None
    kind: Kind
    base: float
    cells: np.ndarray
    unit: np.ndarray
    shape: np.ndarray | None = None
    matrices: np.ndarray | None = None
    rim: np.ndarray | None = None

    @property
    def has_head(self) -> bool:
        """Whether its data are values of u."""
        return self.kind not in (Kind.FLUX, Kind.POINT)

    @property
    def data(self) -> np.ndarray:
        """All of them."""
        return self.base * self.unit + (0.0 if self.shape is None else self.shape)


class Anchors(NamedTuple):
    """What ties u to given heads, and so decides the contrast that rounding allows.

    Attributes:
        vertices: Which local vertices have a Dirichlet value, or exchange water with a head.
        conductance: That of all such exchange together, or infinity if any Dirichlet dof helps.
    """

    vertices: np.ndarray
    conductance: float = np.inf

    @classmethod
    def everywhere(cls, mesh: FineMesh) -> "Anchors":
        """These allow any contrast."""
        return cls(np.ones(len(mesh.points), bool))


def dirichlet_group(space: Space, name: Name | None, held: np.ndarray, values: np.ndarray) -> Group:
    """From a mask of the local dofs and a value for each. Collective."""
    lowest = smallest(space.comm, float(values[held].min(initial=np.inf)))
    base = lowest if lowest < np.inf else 0.0  # Later groups may have taken all of its dofs.
    rest = np.where(held, values - base, 0.0)
    cells = np.flatnonzero(held[space.dofs].any(axis=1))
    corners = space.dofs[cells]
    shape = rest[corners] if anywhere(space.comm, rest.any()) else None
    return Group(name, Kind.DIRICHLET, base, cells, held[corners].astype(float), shape)


def merged_groups(
    space: Space, fixed: np.ndarray, values: np.ndarray, inflow: np.ndarray
) -> list[Group]:
    """Nameless groups for all Dirichlet values and for all fluxes together. Collective."""
    groups = [dirichlet_group(space, None, fixed, values)]
    cells = np.flatnonzero(inflow.any(axis=1))
    if anywhere(space.comm, len(cells) > 0):
        groups.append(Group(None, Kind.FLUX, 0.0, cells, 0 * inflow[cells], inflow[cells]))
    return groups


@dataclass(frozen=True, eq=False)
class Boundary:
    """All groups, and their sums.

    In diffusion, the solutions for the head 1 on one group and 0 on the others add up to 1. So one
    group with a head is *implied*: its head is the datum, and it needs no load case.

    Attributes:
        groups: In the user's order, and the points last.
        implied: That group's index, or None for an equation without this property.
        closed: Whether it is only a pin, which stands for the condition that u has the mean 0.
        by_neighbours: Whether the flow that a group's own head drives through it is taken from the
            other groups' side. For that, the implied group has a load case all the same, which
            the operators and checkpoints of release 0.2 lack.
    """

    space: Space
    groups: Sequence[Group]
    implied: int | None = None
    closed: bool = False
    by_neighbours: bool = False

    @classmethod
    def implying(cls, space: Space, groups: Sequence[Group], *, closed: bool = False) -> "Boundary":
        """Imply the widest reaction, or else the lowest head. Collective."""
        sizes = total(space.comm, np.array([len(group.cells) for group in groups])).tolist()

        def rank(index: int) -> tuple[bool, int, float]:
            group = groups[index]
            width = sizes[index] if group.kind == Kind.REACTION else 0
            return not (group.has_head and sizes[index]), -width, group.base

        heads = sum(group.has_head and size > 0 for group, size in zip(groups, sizes, strict=True))
        implied = min(range(len(groups)), key=rank)
        return cls(space, groups, implied, closed, by_neighbours=heads > 1)

    @cached_property
    def fixed(self) -> np.ndarray:
        """Which local dofs have a Dirichlet value."""
        return self._touched_by(self.of_kind(Kind.DIRICHLET))

    def _touched_by(self, groups: Sequence[Group]) -> np.ndarray:
        result = np.zeros(self.space.size, bool)
        for group in groups:
            result[self.space.dofs[group.cells][group.unit > 0]] = True
        return result

    def values(self) -> np.ndarray:
        """The Dirichlet value at each local dof, and 0 for the others."""
        result = np.zeros(self.space.size)
        for group in self.of_kind(Kind.DIRICHLET):
            held = group.unit > 0
            result[self.space.dofs[group.cells][held]] = group.data[held]
        return result

    def of_kind(self, *kinds: Kind) -> list[Group]:
        """The groups of these kinds."""
        return [group for group in self.groups if group.kind in kinds]

    @property
    def exchanges(self) -> list[Group]:
        """The groups that have `matrices`."""
        return self.of_kind(Kind.ROBIN, Kind.REACTION)

    def anchors(self) -> Anchors:
        """Collective."""
        space = self.space
        vertices = np.zeros(len(space.mesh.points), bool)
        vertices[space.vertices[self.fixed | self._touched_by(self.exchanges)]] = True
        if anywhere(space.comm, self.fixed.any()):
            return Anchors(vertices)
        conductance = float(sum(each.unit.sum() for each in self.exchanges))
        return Anchors(vertices, total(space.comm, conductance))

    def inflow(self) -> np.ndarray:
        """The element vectors of all fluxes together, shape (cells, k)."""
        result = np.zeros(self.space.dofs.shape)
        for group in self.of_kind(Kind.FLUX):
            result[group.cells] += group.data
        return result

    def coarsened(self, transfer: Transfer) -> "Boundary":
        """The same on a coarser refinement. Collective on the fine mesh's ranks."""
        groups = [_coarsened(transfer, group) for group in self.groups]
        return replace(self, space=transfer.coarse, groups=groups)


def _coarsened(transfer: Transfer, group: Group) -> Group:
    """Dirichlet values are taken at the coarse vertices, and integrals stay exact."""

    def moved(vectors: np.ndarray) -> np.ndarray:
        if group.kind != Kind.DIRICHLET:
            return transfer.restricted(group.cells, vectors)
        nodal = np.zeros(transfer.fine.size)
        nodal[transfer.fine.dofs[group.cells]] = vectors
        return transfer.on_dofs(nodal)[transfer.coarse.dofs]

    unit = moved(group.unit)
    shape = None if group.shape is None else moved(group.shape)
    cells = np.flatnonzero(unit.any(axis=1) | (shape is not None and shape.any(axis=1)))
    result = replace(group, cells=cells, unit=unit[cells], rim=None)
    if shape is not None:
        result = replace(result, shape=shape[cells])
    if group.matrices is not None:
        result = replace(result, matrices=transfer.restricted(group.cells, group.matrices)[cells])
    return result
