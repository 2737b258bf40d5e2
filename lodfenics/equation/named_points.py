"""The wells and piezometers at which an operator is exact."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lodfenics.equation.boundary import Group, Kind
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.points import as_points, read_in_mesh
from lodfenics.space.sources import Wells, point_loads
from lodfenics.support import memory
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import ranks_on_machine, together

_MOST_POINTS = 2048  # The fit finds the eigenvalues of a dense matrix with a row for each.

# A sample has a number for each pair of points. A run with error estimates holds 22 such vectors,
# and the fit takes about ten more.
_BYTES_PER_PAIR = 32 * 8

# A point on a Dirichlet facet has weights of rounding on the free dofs. To meet its head with
# those, the correction would magnify the samples' rounding to a percent of the heads beside it.
_NO_WEIGHT = 1e-12


@dataclass(frozen=True)
class NamedPoints:
    """The same on all ranks.

    Attributes:
        places: Shape (n, 3).
        labels: A table's columns of names and indices, by their headings.
    """

    places: np.ndarray
    labels: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def checked(cls, mesh: FineMesh, given: Any) -> "NamedPoints":
        """From a user's `points`. Collective."""
        gdim = mesh.gdim
        if isinstance(given, cls):
            found = given
        elif isinstance(given, str | os.PathLike):
            table = read_in_mesh(mesh.domain, given, ())
            found = cls(as_points(table.points, gdim, "points"), table.labels)
        elif given is None or (isinstance(given, list | tuple | np.ndarray) and len(given) == 0):
            found = cls(np.zeros((0, 3)))
        else:
            found = cls(
                as_points(given.points if isinstance(given, Wells) else given, gdim, "points")
            )
        count = len(found.places)
        remedy = "Name those that matter most: wells and probes may stand anywhere else too."
        if count > _MOST_POINTS:
            raise ValueError(
                Message(
                    Argument("points"),
                    f" has {count} points, beyond the limit of {_MOST_POINTS}. {remedy}",
                )
            )
        sharing = ranks_on_machine(mesh.comm)
        with together(mesh.comm):
            memory.require(_BYTES_PER_PAIR * count**2, f"{count:,} named points", remedy, sharing)
        return found

    def groups(self, mesh: FineMesh) -> list[Group]:
        """One for each point, with the load of a well there. Collective."""
        if len(self.places) == 0:
            return []
        point, cells, vectors = point_loads(mesh, self.places, "The point")
        vectors[np.abs(vectors) < _NO_WEIGHT] = 0.0
        masks = (point == index for index in range(len(self.places)))
        return [Group(None, Kind.POINT, 0.0, cells[mask], vectors[mask]) for mask in masks]

    def describe(self, gdim: int) -> dict[str, Any]:
        """As JSON values."""
        return {"points": self.places[:, :gdim].tolist() or None, "labels": self.labels or None}
