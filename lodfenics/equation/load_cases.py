"""The *load cases*: the columns of boundary data, each of which has a response of its own.

A case is a *lift*, with values on the Dirichlet dofs, or a *load*. The solution for f = 0 is the
datum plus each case's response times its *amount*. A case also has an *output* for any solution
less the datum: for a lift the inflow through its dofs, weighted by its values, and for a load their
product. So a point's output is the value there.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lodfenics.equation.boundary import Boundary, Group, Kind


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
    """Values for all groups: the implied group's head, and an amount of each load case."""

    datum: float
    amounts: np.ndarray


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
            if index != boundary.implied and not is_merged_flux:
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

    def data(self, replaced: Mapping[int, float] | None = None) -> Data:
        """The stated ones, but for constants that replace those of some groups, by index."""
        replaced = replaced or {}
        bases = [replaced.get(index, each.base) for index, each in enumerate(self.boundary.groups)]
        datum = 0.0
        if self.boundary.implied is not None:
            datum = bases[self.boundary.implied]
        amounts = []
        for case in self.columns:
            if not case.is_unit:
                amounts.append(0.0 if case.group in replaced else 1.0)
            elif self.group_of(case).has_head:
                amounts.append(bases[case.group] - datum)
            else:
                amounts.append(bases[case.group])
        return Data(datum, np.array(amounts))

    def data_for(self, values: Any) -> Data:
        """For a user's `values`."""
        if not isinstance(values, Mapping):
            raise TypeError(
                f'values must be a dict from group to number, such as {{"river": 2.5}}, not '
                f"{type(values).__name__}."
            )
        for name, value in values.items():
            if isinstance(value, bool) or not isinstance(value, Real):
                raise TypeError(f"values[{name!r}] must be a number, not {value!r}.")
            if not np.isfinite(float(value)):
                raise ValueError(f"values[{name!r}] must be finite, not {value}.")
        return self.data({self.index_of(name): float(value) for name, value in values.items()})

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
