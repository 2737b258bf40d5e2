"""The *load cases*: the columns of boundary data, each of which has a response of its own.

A case is a *lift*, with values on the Dirichlet dofs, or a *load*. The solution for f = 0 is the
datum plus each case's response times its *amount*. A case also has an *output* for any solution
less the datum: for a lift the inflow through its dofs, weighted by its values, and for a load their
product. So a point's output is the value there.

At a high contrast, the flow that a group's own head drives through it is a small difference of
large numbers: of c v and c u, or of the terms of a gradient in gravel. The same water leaves
through the other groups, where the response is small and has all its digits. So a boundary that
goes `by_neighbours` takes it from there, and the output of a Robin group's or a reaction's unit is
then its whole outflow c (u - v).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from lodfenics.equation.boundary import Boundary, Group, Kind, Name


class LoadCase(NamedTuple):
    """One of a group's two arrays.

    Attributes:
        group: Its index in the boundary.
        is_unit: Whether `vectors` is the group's `unit`, and not its `shape`.
    """

    group: int
    is_unit: bool
    cells: np.ndarray
    vectors: np.ndarray


class Data(NamedTuple):
    """Values for all groups.

    Attributes:
        datum: The implied group's head.
        amounts: Of each load case.
        fluxes: By group, this rank's load of a flux that no case has. It is added to the source's
            load, so the solvers pass over it, and only a budget tells the two apart.
    """

    datum: float
    amounts: np.ndarray
    fluxes: Mapping[Name, np.ndarray] = MappingProxyType({})


@dataclass(frozen=True)
class LoadCases:
    """The same on all ranks, but for the cells and their vectors. All is local.

    Attributes:
        columns: First the lifts, then the loads, of which the points are the last.
        lifts: How many are lifts.
        points: The positions of the points.
    """

    boundary: Boundary
    columns: list[LoadCase]
    lifts: int
    points: slice

    @classmethod
    def of(cls, boundary: Boundary) -> "LoadCases":
        """All that the groups need."""
        columns = []
        for index, group in enumerate(boundary.groups):
            is_merged_flux = group.kind == Kind.FLUX and group.name is None
            is_left_out = index == boundary.implied and not boundary.by_neighbours
            if not (is_left_out or is_merged_flux):
                columns.append(LoadCase(index, True, group.cells, group.unit))
            if group.shape is not None:
                columns.append(LoadCase(index, False, group.cells, group.shape))
        columns.sort(key=lambda case: boundary.groups[case.group].kind != Kind.DIRICHLET)
        kinds = [boundary.groups[case.group].kind for case in columns]
        points = slice(len(columns) - kinds.count(Kind.POINT), len(columns))
        return cls(boundary, columns, kinds.count(Kind.DIRICHLET), points)

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def point_count(self) -> int:
        """The number of the named points."""
        return self.points.stop - self.points.start

    @property
    def signs(self) -> np.ndarray:
        """1 for a lift and -1 for a load. A source f adds -sign (f, response) to the output."""
        return np.where(np.arange(len(self)) < self.lifts, 1.0, -1.0)

    def group_of(self, case: LoadCase) -> Group:
        """The one that it belongs to."""
        return self.boundary.groups[case.group]

    @cached_property
    def heads(self) -> dict[int, int]:
        """The position of the unit of each group with a head, by the group's index."""
        return {
            case.group: position
            for position, case in enumerate(self.columns)
            if case.is_unit and self.group_of(case).has_head
        }

    def conserved(self, outputs: np.ndarray) -> np.ndarray:
        """The outputs of all responses, shape (cases, cases), with no digits lost in own flows."""
        if not self.boundary.by_neighbours:
            return outputs
        result = outputs.copy()
        signs = self.signs
        rows = list(self.heads.values())
        for column, case in enumerate(self.columns):
            if (own := self.heads.get(case.group)) is not None:
                result[own, column] = 0.0
                result[own, column] = -signs[own] * (signs[rows] @ result[rows, column])
        return result

    def seen_from_heads(self, amounts: np.ndarray) -> np.ndarray:
        """The amounts with each of the `heads` as the datum, shape (..., heads, cases).

        A constant drives no flow, so the inflows stay. But two groups with the same head then add
        nothing to each other's, however well they are joined.
        """
        rows = list(self.heads.values())
        result = np.repeat(amounts[..., None, :], len(rows), axis=-2)
        if self.boundary.by_neighbours:
            result[..., rows] -= amounts[..., rows, None]
        return result

    def outputs_for(self, outputs: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """`outputs @ amounts` with less rounding, for one of each or for stacks of them."""
        result = (outputs @ amounts[..., None])[..., 0]
        rows = list(self.heads.values())
        result[..., rows] = (outputs[..., rows, :] * self.seen_from_heads(amounts)).sum(axis=-1)
        return result

    def data(
        self, replaced: Mapping[int, float] | None = None, scales: Mapping[int, float] | None = None
    ) -> Data:
        """The stated ones, but by group's index a constant, plus a multiple of its shape."""
        scales = scales or {}
        replaced = replaced or {}
        bases = [replaced.get(index, each.base) for index, each in enumerate(self.boundary.groups)]
        datum = 0.0
        if self.boundary.implied is not None:
            datum = bases[self.boundary.implied]
        amounts = []
        for case in self.columns:
            if not case.is_unit:
                amounts.append(scales.get(case.group, 0.0) if case.group in replaced else 1.0)
            elif self.group_of(case).has_head:
                amounts.append(bases[case.group] - datum)
            else:
                amounts.append(bases[case.group])
        return Data(datum, np.array(amounts))

    def index_of(self, name: Any, *, with_head: bool = False) -> int:
        """Of the one group that a user's name stands for."""
        groups = self.boundary.groups
        named = [index for index, group in enumerate(groups) if group.name is not None]
        found = [index for index in named if str(groups[index].name) == str(name)]
        if not found:
            known = ", ".join(repr(groups[index].name) for index in named) or "none"
            raise ValueError(
                f"The operator has no group {name!r} with a condition. It has {known}."
            )
        if with_head:
            found = [index for index in found if groups[index].has_head]
            if not found:
                raise ValueError(f"The group {name!r} has a given flux, which no well can change.")
        if len(found) > 1:
            kinds = " and ".join(groups[index].kind for index in found)
            raise ValueError(f"The group {name!r} has two conditions, {kinds}. Name them apart.")
        return found[0]
